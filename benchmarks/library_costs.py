"""What Keras' own optimisers would add to a step, beside the fused ones of `engine/fused.py`."""

import statistics
import time
from collections.abc import Callable

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import choose_compute
from coil_tf.engine.critics import value_model
from coil_tf.engine.fused import FusedAdam, FusedMomentum
from coil_tf.engine.loop import Loop
from coil_tf.engine.optimisers import Descent
from coil_tf.experiments.tables import markdown_table

STEPS, REPEATS, INPUTS = 500, 7, 17


def timer(optimiser: keras.optimizers.Optimizer, hidden: list[int]) -> Callable[[], float]:
    random = np.random.default_rng(0)
    model = value_model(INPUTS, hidden, random, choose_compute("cpu").precision)
    descent = Descent(optimiser, model.weights)
    rows = Batch(tf.random.normal([10_000, INPUTS], seed=0), tf.random.normal([10_000], seed=1))

    def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        return descent.minimise(lambda: tf.reduce_mean(tf.square(model(batch.observations) - batch.actions)), rate)

    loop = Loop(step, 256)

    def milliseconds() -> float:
        started = time.perf_counter()
        loop(rows, STEPS, random, 1e-3)
        return (time.perf_counter() - started) / STEPS * 1000

    milliseconds()  # traces it
    return milliseconds


def main() -> None:
    cases = {
        "Adam, 256 × 256": (keras.optimizers.Adam(), FusedAdam(0.9), [256, 256]),
        "momentum, AWR's 128 × 64": (keras.optimizers.SGD(momentum=0.9), FusedMomentum(0.9), [128, 64]),
    }
    rows = []
    for name, (library, fused, hidden) in cases.items():
        timers = timer(library, hidden), timer(fused, hidden)
        turns = [[measure() for measure in timers] for _ in range(REPEATS)]
        theirs, ours = (statistics.median(side) for side in zip(*turns, strict=True))
        rows.append([name, f"{theirs:.3f}", f"{ours:.3f}", f"{theirs / ours:.2f}"])
    print(markdown_table(["a step of", "Keras' own, ms", "fused, ms", "ratio"], rows))


if __name__ == "__main__":
    main()

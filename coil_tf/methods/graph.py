"""Work that runs as one graph call: many gradient steps, with their random numbers, or a function of many rows."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coil_tf.backend import tf

Step = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tf.Tensor]  # (batch, seed, rate) -> loss


@dataclass(frozen=True)
class Compute:
    precision: str = "float32"
    xla: bool = False  # for GPUs; on a CPU it is slower than oneDNN


def uniform(shape: Sequence[int], seed: tf.Tensor, stream: int, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
    """Made from raw bits, which XLA draws as the plain kernels do; their floats differ."""
    bits = tf.random.stateless_uniform(shape, seed + np.array([stream, 0]), None, None, tf.uint32, alg="philox")
    return low + (high - low) / 2**23 * tf.cast(tf.bitwise.bitwise_and(bits, 2**23 - 1), tf.float32)


def normal(shape: Sequence[int], seed: tf.Tensor, stream: int) -> tf.Tensor:
    return tf.random.stateless_normal(shape, seed + np.array([stream, 0]), alg="philox")


class Loop:
    """Draws batches from a table on the device and takes a `step` on each, then runs `after`. Traced once."""

    def __init__(
        self, step: Step, width: int, batch_size: int, compute: Compute, after: Callable[[], None] | None = None
    ) -> None:
        self._xla = compute.xla

        def run(table: tf.Tensor, sizes: tf.Tensor, schedule: tf.Tensor) -> tf.Tensor:
            (rows, steps, key), (rate, phase, phase_per_step) = tf.unstack(sizes), tf.unstack(schedule)

            def body(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                seed = tf.stack([key, index])
                drawn = tf.cast(uniform([batch_size], seed, 0) * tf.cast(rows, tf.float32), tf.int64)
                annealed = rate * 0.5 * (1 + tf.cos(phase + phase_per_step * tf.cast(index, tf.float32)))
                return index + 1, total + step(tf.gather(table, tf.minimum(drawn, rows - 1)), seed, annealed)

            start = (tf.constant(0, tf.int64), 0.0)
            total = tf.while_loop(lambda index, _: index < steps, body, start, parallel_iterations=1)[1]
            if after:
                after()
            return total / tf.cast(steps, tf.float32)

        signature = [tf.TensorSpec([None, width]), tf.TensorSpec([3], tf.int64), tf.TensorSpec([3])]
        self.function = tf.function(run, signature, autograph=False, jit_compile=compute.xla)

    def __call__(
        self, table: tf.Tensor, steps: int, random: np.random.Generator, rate: float, first: int = 0, until: int = 0
    ) -> float:
        """The mean loss. With `until`, these are steps from `first` of a cosine that takes the rate to 0 there."""
        rows, per_step = len(table), math.pi / until if until else 0.0
        if self._xla:  # XLA compiles anew for each shape, so there are few shapes
            table = tf.pad(table, [[0, 4 ** math.ceil(math.log(max(rows, 2**14), 4)) - rows], [0, 0]])
        sizes = np.array([rows, steps, random.integers(2**62)], np.int64)
        return float(self.function(table, sizes, np.array([rate, first * per_step, per_step], np.float32)))


class RowFunction:
    """Applies a function to any number of rows, in chunks of one size.

    A row's value then never depends on the rows beside it, which keeps pruned picking exact to the last bit.
    """

    CHUNK = 1024

    def __init__(self, function: Callable[[tf.Tensor], tf.Tensor], width: int | None) -> None:
        """Without `width`, the function takes row numbers in place of rows."""
        shape, dtype = ([], tf.int64) if width is None else ([width], tf.float32)

        def run(rows: tf.Tensor) -> tf.Tensor:
            count = tf.shape(rows)[0]
            padded = tf.concat([rows, tf.zeros([-count % self.CHUNK, *shape], dtype)], 0)  # GPUs cannot Pad int64
            chunks = tf.reshape(padded, [-1, self.CHUNK, *shape])
            values = tf.map_fn(function, chunks, fn_output_signature=tf.float32, parallel_iterations=1)
            return tf.reshape(values, [-1])[:count]

        self.function = tf.function(run, [tf.TensorSpec([None, *shape], dtype)], autograph=False)

    @functools.cached_property
    def _traced(self) -> Callable[[tf.Tensor], tf.Tensor]:
        """Picking makes many small calls, and this skips `tf.function`'s look-up on each."""
        return self.function.get_concrete_function()

    def __call__(self, rows: tf.Tensor | np.ndarray) -> np.ndarray:
        return np.asarray(self._traced(tf.convert_to_tensor(rows)))

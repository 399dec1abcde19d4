"""What a user's own Keras parts reach on `demo`, and whether runs without them pay for them.

python benchmarks/keras_parts.py returns [--norm batch] [--method bc] [--seed N]
python benchmarks/keras_parts.py default-path OTHER_CHECKOUT
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import coil_tf
from coil_tf.base.backend import keras

ROOT = Path(__file__).parents[1]
# It runs in both checkouts, so it uses nothing that the older lacks.
TIME_THE_DEFAULT = """
import hashlib, json, tempfile, time
import coil_tf
from coil_tf.training import fit

dataset, seconds = coil_tf.load_dataset("demo"), []
for stages in (1, 12):  # the first only warms up
    with tempfile.TemporaryDirectory() as out:
        started = time.process_time()
        run = coil_tf.Run(fit(dataset, {"recipe": "curriculum", "max_stages": stages}, out))
        seconds.append(time.process_time() - started)
        digest = hashlib.sha256(b"".join(weight.tobytes() for weight in run.actor.weights)).hexdigest()
print(json.dumps([seconds[-1], digest]))
"""


def residual_encoder(norm: str) -> Any:
    layers, inputs = keras.layers, keras.Input([11])
    x = layers.Dense(128)(inputs)
    for _ in range(2):
        inner = (layers.BatchNormalization if norm == "batch" else layers.LayerNormalization)()(x)
        x = x + layers.Dense(128)(layers.Dense(128, "relu")(inner))
    return keras.Model(inputs, layers.ReLU()(x))


def measure_returns(norm: str, method: str, seed: int) -> None:
    keras.utils.set_random_seed(seed)
    started, options = time.process_time(), {"method": method, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        parts = {"encoder": residual_encoder(norm), "loss": keras.losses.Huber(), "optimizer": keras.optimizers.AdamW()}
        logger = keras.callbacks.CSVLogger(Path(folder) / "log.csv")
        run = coil_tf.train("demo", out=Path(folder) / "run", callbacks=[logger], **parts, **options)  # type: ignore[arg-type]
        assert run.evaluation and run.result and run.verdict
        kept = [candidate["name"] for candidate in run.result["candidates"] if candidate["kept"]]
        print(f"return {run.evaluation['mean_return']:,.0f}, kept {kept}, verdict {run.verdict['level']}")
    print(f"{time.process_time() - started:.0f} CPU seconds")


def time_default_path(other: Path, rounds: int = 3) -> None:
    seconds: dict[Path, list[float]] = {other.resolve(): [], ROOT: []}
    digests = set()
    for checkout in list(seconds) * rounds:
        variables = os.environ | {"PYTHONPATH": str(checkout)}
        output = subprocess.check_output([sys.executable, "-c", TIME_THE_DEFAULT], cwd=checkout, env=variables)
        spent, digest = json.loads(output)
        seconds[checkout].append(round(spent, 2))
        digests.add(digest)
    theirs, ours = seconds.values()
    print(f"CPU seconds: {ours} here, {theirs} there; ratio {statistics.median(ours) / statistics.median(theirs):.2f}")
    print("The weights are the same." if len(digests) == 1 else "The weights differ.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("returns", "default-path"))
    parser.add_argument("other", nargs="?", type=Path, default=ROOT)
    parser.add_argument("--norm", choices=("layer", "batch"), default="layer")
    parser.add_argument("--method", default="coil")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if given.what == "returns":
        measure_returns(given.norm, given.method, given.seed)
    else:
        time_default_path(given.other)

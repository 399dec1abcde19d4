"""Speed and memory, each as a ratio of two figures measured side by side on the cores that this process may use.

Run it on a quiet machine. `--d3rlpy-python` is the interpreter of an environment that has d3rlpy.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from catalogue import load

import coil_tf
from coil_tf.base.files import Json
from coil_tf.base.machine import cores
from coil_tf.experiments.tables import markdown_table
from coil_tf.training import fit

Row = list[str]
REPEATS = 3
COIL_TF = [sys.executable, "-m", "coil_tf_cli"]
# Linux hands a parent's peak memory down to its child's rusage, but not to /proc's VmHWM.
WITH_PEAK = (
    "import atexit, sys; atexit.register(lambda: print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))"
)
IMPORTS = "import coil_tf.training, coil_tf.policies.model, coil_tf.deploy.saved_model, coil_tf.reports.page"
D3RLPY = """
import sys, time, d3rlpy, h5py
with h5py.File(sys.argv[1]) as file:
    columns = [file[name][:] for name in ("observations", "actions", "rewards", "terminals", "timeouts")]
data = d3rlpy.dataset.MDPDataset(*columns)
network = d3rlpy.models.VectorEncoderFactory([256, 256])
bc = d3rlpy.algos.BCConfig(batch_size=256, encoder_factory=network).create(device="cpu:0")
for steps in (100, 1000):
    started = time.perf_counter()
    bc.fit(data, steps, steps, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
print(steps / (time.perf_counter() - started))
"""


def ratio(what: str, first: float, second: float) -> Row:
    figures = (f"{value:,.0f}" if value >= 20 else f"{value:.1f}" for value in (first, second))
    return [what, " / ".join(figures), f"{first / second:.2f}"]


def trained(dataset: coil_tf.Dataset, **options: object) -> tuple[Json, list[Json]]:
    with tempfile.TemporaryDirectory() as scratch:
        run = coil_tf.Run(fit(dataset, options, scratch))
        return run.result or {}, run.stages


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def process(code: str, *arguments: object) -> tuple[float, float, list[str]]:
    """Seconds, peak megabytes and output of a Python process."""
    started = time.perf_counter()
    command = [sys.executable, "-c", f"{WITH_PEAK}\n{code}", *map(str, arguments)]
    *lines, peak = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return time.perf_counter() - started, int(peak) / 1000, lines


def command(*arguments: object) -> tuple[float, float, Json]:
    taken, peak, lines = process("from coil_tf_cli.main import main; main()", *arguments, "--json")
    return taken, peak, json.loads(lines[0])


def steps_a_second(dataset: coil_tf.Dataset, precision: str) -> float:
    """A real run, with its logs and checkpoints, after a warm-up as d3rlpy gets one."""
    marks: list[tuple[int, float]] = []
    with tempfile.TemporaryDirectory() as scratch:
        options = {"method": "bc", "steps": 5000, "precision": precision}
        fit(dataset, options, scratch, callbacks=[lambda now: marks.append((now.gradient_steps, time.perf_counter()))])
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])


def steps(folder: Path, d3rlpy_python: str | None) -> Iterator[Row]:
    dataset = load(folder, "walker2d-final")
    sizes = [dataset.spec.observation_size * 256, 256 * 256, 256 * dataset.spec.action_size]
    flop = 2 * 256 * (3 * sum(sizes) - sizes[0])  # forwards, and backwards to the weights and the hidden layers
    square = np.random.default_rng(0).random((256, 256), np.float32)
    product = np.empty_like(square)
    rates: dict[str, list[float]] = {"auto": [], "float32": [], "matmul": [], "d3rlpy": []}
    for _ in range(REPEATS):
        for precision in ("auto", "float32"):
            rates[precision].append(steps_a_second(dataset, precision))
        rates["matmul"].append(
            4000 * 2 * 256**3 / seconds(lambda: [np.matmul(square, square, product) for _ in range(4000)])
        )
        if d3rlpy_python:
            rival = [d3rlpy_python, "-c", D3RLPY, str(folder / "walker2d-final.hdf5")]
            rates["d3rlpy"].append(float(subprocess.run(rival, check=True, capture_output=True).stdout.split()[-1]))
    median = {name: statistics.median(values) for name, values in rates.items() if values}
    for precision, name in (("auto", "default precision"), ("float32", "float32")):
        ours, theirs, matmul = median[precision], median.get("d3rlpy"), median["matmul"]
        if theirs:
            yield ratio(f"BC steps a second, {name}, against d3rlpy", ours, theirs)
        yield ratio(f"BC's GFLOP/s, {name}, against NumPy's float32 matmul", ours * flop / 1e9, matmul / 1e9)


def picking(folder: Path) -> Iterator[Row]:
    dataset, alone = load(folder, "walker2d-final"), {"recipe": "curriculum"}
    for pace, options in (("by default", alone), ("with `--n 10`", alone | {"n": 10})):
        (full, full_stages), (pruned, stages) = (trained(dataset, scoring=s, **options) for s in ("full", "pruned"))
        what = (
            f"{pace} ({len(stages)} stages), full against pruned; {'same' if stages == full_stages else 'OTHER'} picks"
        )
        yield ratio(f"Seconds picking {what}", full["picking_seconds"], pruned["picking_seconds"])
        yield ratio(f"Million rows scored {what}", full["rows_scored"] / 1e6, pruned["rows_scored"] / 1e6)


def on_cores(count: int, *arguments: object) -> float:
    """Seconds of a command that may use so many."""
    allowed, words = sorted(os.sched_getaffinity(0))[:count], [*COIL_TF, *map(str, arguments)]
    pin = partial(os.sched_setaffinity, 0, allowed)
    return seconds(lambda: subprocess.run(words, check=True, capture_output=True, preexec_fn=pin))


def second_core(folder: Path, names: list[str]) -> Iterator[Row]:
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            data, runs = load(folder, name).path, [Path(scratch) / f"{count}" for count in (1, 2)]
            one, two = (on_cores(int(run.name), "train", data, "--out", run, "--no-eval") for run in runs)
            weights = (coil_tf.load_policy(run).weights for run in runs)
            same = "same" if all(map(np.array_equal, *weights)) else "OTHER"
        yield ratio(f"Seconds of `train` on `{name}`, one core against two; {same} weights", one, two)


def write_copies(source: Path, target: Path, copies: int) -> None:
    """The log over and over, each time with a little noise so that no two episodes tie."""
    random = np.random.default_rng(0)
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        for name in old:
            column = old[name][:]
            copy = new.create_dataset(name, (copies * len(column), *column.shape[1:]), column.dtype)
            for start in range(0, len(copy), len(column)):
                noise = random.normal(1, 0.01, column.shape) if column.dtype.kind == "f" else 1
                copy[start : start + len(column)] = column * noise


def scale(folder: Path) -> Iterator[Row]:
    figures, imports = [], process(IMPORTS)[1]
    for copies in (2, 20):
        with tempfile.TemporaryDirectory() as name:
            log, data, run = (Path(name) / part for part in ("log.hdf5", "data", "run"))
            write_copies(folder / "hopper-final.hdf5", log, copies)
            converted = command("convert", "d4rl", log, "--env", "Hopper-v5", "--out", data)
            training = command("train", data, "--out", run, "--memory-budget", "256MB", "--no-eval")
            figures.append((converted[0], training[0], converted[1], training[1] - imports))
    names = ("Seconds of `convert`", "Seconds of `train`", "Peak MB of `convert`", "Peak MB of `train`, less imports")
    for what, small, large in zip(names, *figures, strict=True):
        yield ratio(f"{what}, 10 million steps against 1 million", large, small)


def table(folder: Path) -> Iterator[Row]:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.csv

    dataset = load(folder, "hopper-final")
    rows = np.tile(dataset.rows.read(np.arange(dataset.steps)), (2, 1))[: 10**6]
    names = [*(f"obs_{i}" for i in range(11)), *(f"action_{i}" for i in range(3)), "reward"]
    episodes = np.repeat(np.arange(2 * len(dataset)), np.tile(dataset.lengths, 2))[: 10**6]
    with tempfile.TemporaryDirectory() as scratch:
        path, out = Path(scratch) / "log.csv", Path(scratch) / "data"
        pyarrow.csv.write_csv(pa.table([episodes, *rows.T.copy()], ["episode", *names]), path)
        pairs = [
            (seconds(lambda: coil_tf.convert(path, out=out, overwrite=True)), seconds(lambda: pd.read_csv(path)))
            for _ in range(5)
        ]
    ours, theirs = np.median(pairs, axis=0)
    yield ratio("Seconds converting a million-row CSV, against `pandas.read_csv`", ours, theirs)


def start_up() -> Iterator[Row]:
    def until_progress() -> float:
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            with subprocess.Popen([*COIL_TF, "train", "demo", "--out", out], stderr=subprocess.PIPE, text=True) as run:
                next(line for line in run.stderr or () if line.startswith("Learning"))
                taken = time.perf_counter() - started
                run.kill()
        return taken

    ours, bare = np.median([(until_progress(), process("import tensorflow")[0]) for _ in range(REPEATS)], axis=0)
    yield ratio("Seconds to the first progress line of `train demo`, against `import tensorflow`", ours, bare)


def workers() -> Iterator[Row]:
    def sweep(count: int) -> float:
        with tempfile.TemporaryDirectory() as out:
            return on_cores(count, "sweep", "demo", "--method", "bc", "--seeds", 8, "--workers", count, "--out", out)

    yield ratio("Seconds of a sweep, one worker on one core against two on two", sweep(1), sweep(2))


def main() -> None:
    parts: dict[str, Callable[[], Iterator[Row]]] = {
        "steps": lambda: steps(arguments.folder, arguments.d3rlpy_python),
        "picking": lambda: picking(arguments.folder),
        "second-core": lambda: second_core(arguments.folder, arguments.datasets),
        "scale": lambda: scale(arguments.folder),
        "table": lambda: table(arguments.folder),
        "start-up": start_up,
        "workers": workers,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 for each log")
    parser.add_argument("--datasets", nargs="+", default=["walker2d-replay", "dmsd"], help="for second-core")
    parser.add_argument("--d3rlpy-python")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    print(f"On {cores()} cores.\n\n{markdown_table(['what', 'figures', 'ratio'], [])}", end="")
    with tempfile.TemporaryDirectory() as home:
        os.environ["COIL_TF_HOME"] = home
        for name in arguments.only:
            for row in parts[name]():
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()

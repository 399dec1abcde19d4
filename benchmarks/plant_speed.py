"""Years of minutes from a plant: converting them beside `pandas.read_csv`, and predicting for them.

Each figure is a whole process, imports included. It needs pandas, Linux, and about 2 GB in the temporary folder.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import coil_tf
from coil_tf.experiments.tables import markdown_table
from coil_tf.policies import storage
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.inputs import Inputs

MINUTES_A_YEAR = 525_600
REPEATS = 2  # side by side, the least of so many counts
SENSORS = 25  # with the time, a mode, two actions and a cost, 30 columns
DIRTY_SENSORS, DIRTY_SHARE = 3, 0.003
SPELLINGS = {"iso": "%Y-%m-%d %H:%M:%S", "day-first": "%d/%m/%Y %H:%M"}
# Linux hands a parent's peak memory down to its child's rusage, but not to /proc's VmHWM.
MEASURED = """
import atexit, sys, time
peak = lambda: open('/proc/self/status').read().split('VmHWM:')[1].split()[0]
atexit.register(lambda: print(f'[{time.process_time()}, {peak()}]'))
"""
COIL_TF = "from coil_tf_cli.main import main; main()"
PANDAS = "import pandas; pandas.read_csv(sys.argv[1], parse_dates=['Timestamp'], date_format=sys.argv[2])"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def measured(code: str, *arguments: object, package: Path | None = None) -> Cost:
    """`package` is a folder to import from first."""
    code = f"sys.path.insert(0, {str(package)!r}); {code}" if package else code
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", MEASURED + code, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    cpu_seconds, kilobytes = json.loads(done.stdout.splitlines()[-1])
    return Cost(time.perf_counter() - started, cpu_seconds, kilobytes / 1000)


def plant_rows(minutes: np.ndarray, spelling: str, random: np.random.Generator) -> pa.Table:
    count, day = len(minutes), np.sin(2 * np.pi * minutes / 1440)
    times = pa.array(np.datetime64("2020-01-01", "s") + 60 * minutes)
    columns = {"Timestamp": pc.strftime(times, spelling)}
    for sensor in range(SENSORS):
        values = pa.array((20 + sensor + 5 * day + random.normal(0, 1, count)).round(2)).cast(pa.string())
        lost = random.random(count) < (DIRTY_SHARE if sensor < DIRTY_SENSORS else 0)
        columns[f"Sensor {sensor} [°C]"] = pc.if_else(lost, "Bad", values)
    columns["Mode"] = pa.array(["auto", "manual", "eco"]).take(minutes // 1440 % 3)
    columns["Valve [%]"] = (50 + 30 * day + random.normal(0, 3, count)).round(1)
    columns["Boost"] = pc.if_else(random.random(count) < 0.2, "ON", "OFF")
    columns["Cost [€]"] = random.uniform(0, 1, count).round(4)
    return pa.table(columns)


def write_log(path: Path, rows: int, spelling: str) -> None:
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, 2**16):
            table = plant_rows(np.arange(start, min(start + 2**16, rows)), spelling, random)
            if not start:
                file.write((",".join(table.column_names) + "\n").encode())
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))


def write_policy(dataset: Path, path: Path) -> None:
    """Of the default size. Its weights are random, which changes nothing about its speed."""
    spec, random = coil_tf.load_dataset(dataset).spec, np.random.default_rng(0)
    ones = np.ones(spec.observation_size, np.float32)
    design = Design(Inputs(spec, 30 * ones, ones / 10, "day"), Encoder((256, 256)), Mixed(spec, (0.0,)))
    shapes = [shape for layer in design.layers for shape in layer.shapes]
    weights = tuple(random.normal(0, 0.1, shape).astype(np.float32) for shape in shapes)
    with mock.patch.object(storage, "VERSION", 2):  # it has nothing newer, and release 0.2 must open it too
        storage.save_actor(Actor(design, weights), path)


def side_by_side(checkout: Path, logs: list[Path], scratch: Path) -> None:
    """This tree's costs over another's. The growth is that of the peak memory from the first log to the last."""
    (other := scratch / "other").mkdir()
    for name, folder in (("coil_tf", "coil_tf"), ("coil_tf_cli", "cli")):
        (other / name).symlink_to(checkout.resolve() / folder)
    dataset, policy, actions = (scratch / name for name in ("dataset", "policy.npz", "actions.csv"))
    commands = {
        "convert": lambda log: ("convert", "auto", log, "--action", "Valve,Boost", "--out", dataset, "--overwrite"),
        "predict": lambda log: ("predict", policy, log, "--out", actions),
    }
    lines = []
    for name, command in commands.items():
        turns = [
            [[measured(COIL_TF, *command(log), package=side) for side in (other, None)] for log in logs]
            for _ in range(REPEATS)
        ]
        pairs = [[Cost(*cost) for cost in pair] for pair in np.min(turns, axis=0)]
        (first_before, first), (before, now) = pairs[0], pairs[-1]
        ratios = [f"{own / theirs:.2f}" for own, theirs in zip(now, before, strict=True)]
        growth = f"{now.megabytes - first.megabytes:.0f} against {before.megabytes - first_before.megabytes:.0f}"
        lines.append([name, *ratios, growth])
        write_policy(dataset, policy)
    print(markdown_table([f"Over {checkout}", "Seconds", "CPU seconds", "Peak memory", "Growth, MB"], lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=5)
    parser.add_argument("--times", choices=list(SPELLINGS), default="iso")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="Compare with another tree, and not pandas.")
    arguments = parser.parse_args()
    spelling, rows = SPELLINGS[arguments.times], arguments.years * MINUTES_A_YEAR
    with tempfile.TemporaryDirectory() as scratch:
        year, years, policy = (Path(scratch, name) for name in ("year.csv", "years.csv", "policy.npz"))
        write_log(year, MINUTES_A_YEAR, spelling)
        write_log(years, rows, spelling)
        if arguments.against:
            return side_by_side(arguments.against, [year, years], Path(scratch))
        pandas = measured(PANDAS, years, spelling)
        short, convert = (
            measured(COIL_TF, "convert", "auto", log, "--action", "Valve,Boost", "--out", log.with_suffix(""))
            for log in (year, years)
        )
        write_policy(year.with_suffix(""), policy)
        predict = measured(COIL_TF, "predict", policy, years, "--out", Path(scratch, "actions.csv"))
    costs = {"pandas.read_csv": pandas, "convert": convert, "convert, one year": short, "predict": predict}
    lines = [
        [name, f"{cost.seconds:.1f}", f"{cost.cpu_seconds:.1f}", f"{cost.megabytes:.0f}"]
        for name, cost in costs.items()
    ]
    print(markdown_table([f"{rows:,} rows", "Seconds", "CPU seconds", "Peak MB"], lines))
    print(f"convert: {convert.seconds / pandas.seconds:.2f} times pandas' seconds (at most 3)")
    print(f"convert: {convert.cpu_seconds / pandas.cpu_seconds:.2f} times pandas' CPU seconds")
    print(f"convert: {convert.megabytes / short.megabytes:.2f} times one year's peak memory")
    print(f"predict: {rows / predict.seconds:,.0f} rows a second (at least 100,000)")
    print(f"predict: {rows / predict.cpu_seconds:,.0f} rows a CPU second")


if __name__ == "__main__":
    main()

"""What `predict RUN -` costs for a row beside its controller, and whether its memory stays flat.

    python benchmarks/stream.py [--rows 1000000]

Times are CPU times, measured in turns in one process. Memory is that of the real command, fed through a pipe.
"""

import argparse
import csv
import datetime
import io
import json
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import psutil

from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Category, Extras, Field
from coil_tf.logs.options import ReadOptions
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.storage import save_actor
from coil_tf.prediction.stream import answer_stream
from coil_tf.schema.clock import MINUTE, Clock
from coil_tf.schema.schema import Schema

SENSORS = ("Room", "Supply", "Outside", "Price", "Setpoint")
TIMED_ROWS, TURNS, MACHINES = 1000, 7, 4


def plant_policy() -> Actor:
    """Return a policy of the default size with random weights. It sees five sensors, a word and the time."""
    schema = Schema(series=("Line",), clock=Clock(("Time",), step=15 * MINUTE, pause=60 * MINUTE))
    extras = Extras((Category("Tariff", ("day", "night")),), "Time")
    fields, flags = tuple(Field(name, 1) for name in SENSORS), {"Boost": ("OFF", "ON")}
    spec = Spec(fields, ("Valve", "Boost"), (0, 0), (100, 1), (), extras, {"Boost": (0, 1)}, flags, schema)
    ones, random = np.ones(len(SENSORS), np.float32), np.random.default_rng(0)
    design = Design(Inputs(spec, 20 * ones, ones / 5, "day"), Encoder((256, 256)), Mixed(spec, (0.0,)))
    shapes = [shape for layer in design.layers for shape in layer.shapes]
    return Actor(design, tuple(random.normal(0, 0.1, shape).astype(np.float32) for shape in shapes))


def rows(count: int) -> Iterator[dict[str, Any]]:
    """Several machines in turn. One of them is new every time, as where episodes end without notice."""
    random, start = np.random.default_rng(0), datetime.datetime(2026, 1, 1)
    for index in range(count):
        step, machine = divmod(index, MACHINES)
        row = {"Time": str(start + datetime.timedelta(minutes=15 * step)), "Line": f"L{machine or index}"}
        readings = dict(zip(SENSORS, random.uniform(10, 30, len(SENSORS)).round(2).tolist(), strict=True))
        yield row | readings | {"Tariff": "day", "Valve": 40.5, "Boost": "OFF"}


def lines(form: str, count: int) -> Iterator[str]:
    for index, row in enumerate(rows(count)):
        if form == "csv" and not index:
            yield ",".join(row) + "\n"
        yield (json.dumps(row) if form == "json" else ",".join(map(str, row.values()))) + "\n"


def time_a_row(actor: Actor, form: str) -> None:
    text, parsed, controller = "".join(lines(form, TIMED_ROWS)), list(rows(TIMED_ROWS)), actor.controller()

    def parse() -> object:
        if form == "json":
            return [json.loads(line) for line in text.splitlines()]
        return [row | {name: float(row[name]) for name in SENSORS} for row in csv.DictReader(io.StringIO(text))]

    jobs: dict[str, Callable[[], object]] = {
        "controller": lambda: [controller(row) for row in parsed],
        "parsing": parse,
        "stream": lambda: answer_stream(actor, io.BytesIO(text.encode()), io.BytesIO(), ReadOptions()),
    }
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for name, job in list(jobs.items()) * TURNS:
        started = time.process_time()
        job()
        seconds[name].append(time.process_time() - started)
    own, parsing, stream = (1e6 * float(np.median(times)) / TIMED_ROWS for times in seconds.values())
    print(
        f"{form}: the stream takes {stream:.0f} µs a row, the controller {own:.0f} and parsing {parsing:.0f}: "
        f"{(stream - parsing) / own:.2f} times the controller, plus parsing"
    )


def measure_memory(actor: Actor, count: int) -> None:
    def feed(pipe: IO[str]) -> None:
        with pipe:
            pipe.writelines(lines("csv", count))

    with tempfile.TemporaryDirectory() as folder:
        save_actor(actor, policy := Path(folder, "policy.npz"))
        command = [sys.executable, "-m", "coil_tf_cli", "predict", str(policy), "-"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            threading.Thread(target=feed, args=(process.stdin,)).start()
            for answered, _ in enumerate(process.stdout or ()):
                if answered in (count // 100, count // 10, count // 2, count * 99 // 100):
                    print(f"after {answered:>9,} rows: {psutil.Process(process.pid).memory_info().rss / 1e6:.1f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="For the memory; 0 leaves it out.")
    count, actor = parser.parse_args().rows, plant_policy()
    logging.disable(logging.WARNING)
    for form in ("csv", "json"):
        time_a_row(actor, form)
    if count:
        measure_memory(actor, count)


if __name__ == "__main__":
    main()

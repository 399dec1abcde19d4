"""This checkout beside an earlier commit, taking turns in one run: a cloning step, and a whole `train demo`.

It also compares the default recipe's returns, a seed a repeat: on the demo, and on each log of --quality.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from coil_tf.base.files import Json
from coil_tf.experiments.tables import markdown_table

ROOT = Path(__file__).resolve().parents[1]
CHUNKS = 40
# After each 250 steps it says how long they took, and waits for its next turn.
STEP = f"""
import json, sys, time, coil_tf
started = 0.0
def wait(now):
    global started
    print((time.perf_counter() - started) / 250 * 1000, flush=True)
    input()
    started = time.perf_counter()
coil_tf.train("demo", method="bc", steps={250 * (CHUNKS + 2)}, callbacks=[wait], **json.loads(sys.argv[1]))
"""
STEP_OPTIONS: dict[str, Json] = {
    "the default": {},
    "float32": {"precision": "float32"},
    "by likelihood": {"loss": "likelihood"},
    "the paper recipe": {"recipe": "paper"},
}


def unpack(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@contextmanager
def python(tree: Path, *arguments: object) -> Iterator[tuple[IO[str], IO[str]]]:
    """The input and output of a process with the packages of `tree`, in a folder and a home of its own."""
    with tempfile.TemporaryDirectory() as scratch:
        variables = os.environ | {"PYTHONPATH": str(tree), "COIL_TF_HOME": scratch}
        pipes: Json = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen([sys.executable, *map(str, arguments)], env=variables, cwd=scratch, **pipes) as process:
            assert process.stdin and process.stdout
            try:
                yield process.stdin, process.stdout
            finally:
                process.kill()


def step_milliseconds(trees: Sequence[Path], options: Json) -> list[list[float]]:
    """Short turns, because a shared machine changes its pace within seconds."""

    def turn(requests: IO[str], answers: IO[str]) -> float:
        print(file=requests, flush=True)
        return float(answers.readline())

    with ExitStack() as stack:
        processes = [stack.enter_context(python(tree, "-c", STEP, json.dumps(options))) for tree in trees]
        for _, answers in processes:
            answers.readline()  # the first chunk includes tracing
        return [[turn(*process) for process in processes] for _ in range(CHUNKS)]


def train(tree: Path, *arguments: object) -> tuple[float, float]:
    """Seconds, and the mean return."""
    started = time.perf_counter()
    with python(tree, "-m", "cli", "train", *arguments, "--json") as (_, answers):
        result = json.loads(answers.read())
    return time.perf_counter() - started, result["evaluation"]["mean_return"]


def show_ratio(what: str, pairs: list[list[float]]) -> None:
    now, then = (statistics.median(side) for side in zip(*pairs, strict=True))
    print(f"| {what} | {now:.3g} | {then:.3g} | {now / then:.2f} |", flush=True)


def show_returns(name: str, pairs: list[list[tuple[float, float]]]) -> None:
    now, then = ([mean_return for _, mean_return in side] for side in zip(*pairs, strict=True))
    cells = ["; ".join(f"{value:,.0f}" for value in side) for side in (now, then)]
    print(f"| returns on {name} | {cells[0]} | {cells[1]} | {sum(now) / sum(then):.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quality", nargs=2, action="append", default=[], metavar=("LOG", "ENV"))
    arguments = parser.parse_args()
    repeats = range(arguments.repeats)
    print(markdown_table(["what", "now", arguments.commit, "ratio"], []), end="")
    with tempfile.TemporaryDirectory() as scratch:
        trees = ROOT, unpack(arguments.commit, Path(scratch) / "release")
        for name, options in STEP_OPTIONS.items():
            show_ratio(f"a cloning step, {name}, ms", step_milliseconds(trees, options))
        runs = [[train(tree, "demo", "--seed", seed) for tree in trees] for seed in repeats]
        show_ratio("a whole `train demo`, s", [[seconds for seconds, _ in pair] for pair in runs])
        show_returns("demo", runs)
        for log, env in arguments.quality:
            source = Path(log).resolve()
            runs = [[train(tree, source, "--env", env, "--seed", seed) for tree in trees] for seed in repeats]
            show_returns(source.stem, runs)


if __name__ == "__main__":
    main()

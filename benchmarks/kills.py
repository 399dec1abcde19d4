"""Kill `train`, `convert` and `export` with SIGKILL at random moments, and check that nothing is lost or half-written.

Every second kill waits for a file to be half-written. Commands run in forks of this process, which has imported
TensorFlow but never run it, so that the kills land in the work and not in the imports.
"""

import argparse
import dataclasses
import os
import random
import shlex
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import coil_tf
import coil_tf.deploy.saved_model
import coil_tf.training
from coil_tf import hyperparameters
from coil_tf.data.convert import DEMO
from coil_tf.data.dataset import files_of, is_dataset
from coil_tf.engine import session
from coil_tf_cli.main import run

dice = random.Random(0)
TRAIN = shlex.split("--n 8 --stage-steps 20 --pretrain-steps 500 --finish-steps 500 --hidden 32 --no-eval --seed 1")


def forked(work: Callable[[], int], within: float | None = None, partial: str | None = None) -> tuple[bool, bool]:
    """Whether the work was killed, and whether a `partial` file was there. Without `within` it runs to its end."""
    sys.stdout.flush()
    if not (child := os.fork()):
        status = 1
        try:
            for stream in (1, 2):
                os.dup2(os.open("output.txt", os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
            status = work()
        finally:
            os._exit(status)
    deadline = time.monotonic() + dice.uniform(0, within) if within else np.inf
    stale = {(file, file.stat().st_mtime_ns) for file in Path().glob(partial)} if partial else set()
    while (ended := os.waitpid(child, os.WNOHANG))[0] == 0:
        if time.monotonic() > deadline and (not partial or fresh(partial, stale)):
            os.kill(child, signal.SIGKILL)
        time.sleep(0.0005)
    status = os.waitstatus_to_exitcode(ended[1])
    assert status in (0, -signal.SIGKILL), Path("output.txt").read_text()[-1000:]
    return bool(status), bool(status and partial and fresh(partial, stale))


def fresh(pattern: str, stale: set[tuple[Path, int]]) -> bool:
    try:
        return any((file, file.stat().st_mtime_ns) not in stale for file in Path().glob(pattern))
    except FileNotFoundError:
        return False


def trial(name: str, kills: int, words: list[str], partial: str, check: Callable[[bool], None]) -> None:
    """`check(finished)` looks at what each attempt left."""
    started = time.monotonic()
    forked(lambda: run(words))
    duration, done, mid_write = time.monotonic() - started, 0, 0
    check(True)
    while done < kills:
        killed, half_written = forked(lambda: run(words), 0.6 * duration, partial if done % 2 == 0 else None)
        done, mid_write = done + killed, mid_write + half_written
        check(not killed)
    forked(lambda: run(words))
    check(True)
    print(f"{name}: {done} kills, at least {mid_write} of them in mid-write; nothing lost or half-written")


def check_training(finished: bool) -> None:
    if finished and not Path("unbroken").exists():
        os.rename("run", "unbroken")
    elif finished:
        for name in ("stages.jsonl", "losses.jsonl"):
            assert Path("run", name).read_bytes() == Path("unbroken", name).read_bytes(), name
        weights = (coil_tf.load_policy(folder).weights for folder in ("run", "unbroken"))
        assert all(np.array_equal(*pair) for pair in zip(*weights, strict=True))
        assert Path("run/saved_model/1/saved_model.pb").exists() and Path("run/report.html").exists()
        shutil.rmtree("run")


def check_dataset(finished: bool) -> None:
    assert is_dataset(Path("data")) or not (finished or Path("data").exists())
    if Path("data").exists():
        assert [f.read_bytes() for f in files_of(coil_tf.Dataset("data"))[1:]] == [
            f.read_bytes() for f in files_of(coil_tf.load_dataset("demo"))[1:]
        ]
        shutil.rmtree("data")


def check_exports(finished: bool) -> None:
    def load_newest() -> int:
        from coil_tf.base.backend import tf

        action = tf.saved_model.load(str(versions[-1])).signatures["serving_default"](tf.ones([1, 11]))["action"]
        return int(not np.allclose(action, coil_tf.load_policy("unbroken")(np.ones((1, 11))), atol=1e-4))

    versions = sorted(Path("models").glob("[0-9]*"), key=lambda folder: int(folder.name))
    assert len({tuple(sorted(file.relative_to(folder) for file in folder.rglob("*"))) for folder in versions}) == 1
    forked(load_newest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    kills = parser.parse_args().kills
    session.LEAST_SECONDS_BETWEEN_CHECKPOINTS, session.CHECKPOINT_SHARE = 0, np.inf  # a checkpoint at every update
    short = dataclasses.replace(hyperparameters.DEFAULT, step_range=(300, 300), twin_steps=400, width=16)
    hyperparameters.DEFAULT = short  # every phase is there
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        os.environ["COIL_TF_HOME"] = "home"
        forked(lambda: run(["inspect", "demo"]))
        trial(
            "train",
            kills,
            ["train", "demo", "--out", "run", "--resume", *TRAIN],
            "run/checkpoints/.*.partial",
            check_training,
        )
        trial("convert", kills, ["convert", "auto", str(DEMO), "--out", "data"], ".data.partial", check_dataset)
        trial("export", kills, ["export", "unbroken", "--out", "models"], "models/.*.partial", check_exports)


if __name__ == "__main__":
    main()

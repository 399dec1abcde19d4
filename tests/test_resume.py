import dataclasses
import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, linear_arrays, linear_dataset, same_weights, use_hyperparameters, write_hdf5

import coil_tf
from coil_tf import CoilError, Run
from coil_tf.engine import session
from coil_tf.logs.readers import d4rl
from coil_tf.methods import bail
from coil_tf.runs.folder import writing_run
from coil_tf.runs.journal import read_log
from coil_tf.training import fit

STAGES = {"n": 2, "alpha": 1.0, "stage_steps": 5, "seed": 1}
COIL = STAGES | {"recipe": "curriculum", "pretrain_steps": 300, "finish_steps": 300}
METHODS = {
    "coil": COIL,
    "the authors' pace": COIL | {"recipe": "paper", "n": 1, "alpha": 0.5, "pretrain_steps": 0, "finish_steps": 0},
    "rivals": STAGES | {"advantage": True, "max_stages": 1, "hidden": [8], "finish_steps": 5},
    "flow": COIL | {"history": 2, "head": "flow", "chunk": 4, "hidden": [8], "pretrain_steps": 0, "max_stages": 1},
    "bc": {"method": "bc", "steps": 600},
    "return-ordered-bc": {"method": "return-ordered-bc", "stage_steps": 5},
    "buffer-shrinking-bc": {"method": "buffer-shrinking-bc", "stage_steps": 5},
    "awr": {"method": "awr", "steps": 2500},
    "bail": {"method": "bail", "steps": 600},
    "cql": {"method": "cql", "steps": 270, "batch_size": 2, "hidden": [8]},
    "iql": {"method": "iql", "steps": 300},
}


class Crash(Exception):
    pass


def crash_after(updates):
    seen = []

    def watch(now):
        seen.append(now)
        if len(seen) > updates:
            raise Crash

    return watch


@pytest.fixture(autouse=True)
def a_checkpoint_at_every_update(monkeypatch):
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(session, "CHECKPOINT_SHARE", np.inf)


def assert_same(first, second):
    assert same_weights(first, second) and first.stages == second.stages
    assert read_log(first.path, "losses") == read_log(second.path, "losses")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.in_full] * (n == "rivals")) for n in METHODS])
def test_every_method_and_phase_resumes_bit_for_bit(monkeypatch, name):
    use_hyperparameters(monkeypatch, step_range=(260, 260), width=8)
    monkeypatch.setattr(bail, "EPOCHS", 4)
    dataset, options = linear_dataset(), {"batch_size": 16} | METHODS[name]
    unbroken = Run(fit(dataset, options, "unbroken"))
    with pytest.raises(Crash):
        fit(dataset, options, "broken", callbacks=[crash_after(1)])
    while not Run("broken").result:
        try:
            fit(dataset, options, "broken", callbacks=[crash_after(2)], resuming=True)
        except Crash:
            continue
    assert_same(Run("broken"), unbroken)


@pytest.fixture
def stopped():
    """A run in `run` that died after some stages, and the same run unbroken."""
    dataset = linear_dataset().save("data")
    with pytest.raises(Crash):
        coil_tf.train(dataset, out="run", callbacks=[crash_after(5)], **COIL)
    return Run(fit(dataset, COIL, "unbroken"))


@pytest.mark.parametrize("damaged", [0, 1, 2])
def test_resume_needs_no_options_and_gets_past_damaged_checkpoints(cli, stopped, damaged):
    for file in sorted(Path("run/checkpoints").iterdir(), reverse=True)[:damaged]:
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 1
        file.write_bytes(content)
    said = cli("train", "--resume", "--out", "run").err
    assert said.count("going back to the one before") == damaged and ("Resuming after" in said) == (damaged < 2)
    assert_same(Run("run"), stopped)


def test_resume_refuses_another_setting_or_other_data(cli, stopped):
    assert "--alpha 1.0, not 0.5" in cli.refuses("train", "--resume", "--out", "run", "--alpha", "0.5")
    linear_dataset(seed=1).save("data", overwrite=True)
    assert "other data" in cli.refuses("train", "--resume", "--out", "run")
    cli(
        "train",
        write_hdf5("log.h5", **linear_arrays()),
        "--resume",
        "--out",
        "run",
        "--n",
        "2",
        "--memory-budget",
        "1kB",
    )
    assert_same(Run("run"), stopped)


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, stopped, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = {file: file.read_bytes() for file in Path("run/checkpoints").iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_the_disk)
        assert "No space left on device); free some space" in cli.refuses("train", "--resume", "--out", "run")
    assert {file: file.read_bytes() for file in Path("run/checkpoints").iterdir()} == before
    assert_same(coil_tf.train(resume=True, out="run"), stopped)


def test_two_writers_cannot_share_a_run(stopped):
    with writing_run(Path("run")), pytest.raises(CoilError, match="another process"):
        coil_tf.train(resume=True, out="run")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_says_how_to_go_on(cli, monkeypatch, number):
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 1e9)
    update = session.Session.update

    def signalled(self, *arguments):
        if self.counters.updates == 3:
            signal.raise_signal(number)
        update(self, *arguments)

    linear_dataset().save("data")
    with monkeypatch.context() as patch:
        patch.setattr(session.Session, "update", signalled)
        outcome = cli.outcome(
            "train", "data", "--out", "my run", "--method", "bc", "--steps", "1250", "--batch-size", "8"
        )
    assert outcome.status == 128 + number and "coil-tf train --resume --out 'my run'" in outcome.err
    assert "Resuming after 1,000 gradient steps" in cli("train", "--resume").err


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs SIGKILL and fork")
def test_sigkill_at_random_moments_loses_nothing():
    done = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "kills.py", "--kills", "4"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("4 kills") == 3


def test_a_run_goes_on_with_its_own_dataset_where_its_file_now_reads_differently(cli, monkeypatch):
    log = write_hdf5("log.h5", **linear_arrays())
    with pytest.raises(Crash):
        coil_tf.train(log, out="run", callbacks=[crash_after(5)], **COIL)
    read = d4rl.read
    monkeypatch.setattr(d4rl, "REVISION", 99)
    monkeypatch.setattr(d4rl, "read", lambda *arguments: dataclasses.replace(read(*arguments), action_names=("a", "b")))
    assert coil_tf.load_dataset(log).checksum != Run("run").data["checksum"]
    assert "Resuming after" in cli("train", log, "--resume", "--out", "run").err

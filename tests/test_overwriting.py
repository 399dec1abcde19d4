"""`train --overwrite` and `--resume`, when the disk is full or the process is killed early."""

import errno
import os
import shutil
from pathlib import Path

import pytest
from helpers import linear_dataset

from coil_tf import CoilError, Run, train
from coil_tf.engine import planning
from coil_tf.runs.resuming import earlier_run
from coil_tf.training import fit

BC = {"method": "bc", "steps": 1, "hidden": [4], "history": 1, "head": "gaussian", "chunk": 1}


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def old(pendulum_run):
    """The files of a finished run in `run`, with an earlier copy and a note of the user's."""
    for copy in ("run", "run/earlier/steps-5"):
        shutil.copytree(pendulum_run.path, copy)
    Path("run/notes.txt").write_text("mine")
    return files_in("run")


def fill_the_disk(monkeypatch, after_files):
    written, fsync = [], os.fsync

    def fail(descriptor):
        written.append(descriptor)
        if len(written) > after_files:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail)


@pytest.mark.parametrize("after_files", [0, 1, 2], ids=["start", "record", "checkpoint"])
def test_a_full_disk_leaves_the_old_run_as_it_was(old, monkeypatch, after_files):
    dataset = linear_dataset()
    fill_the_disk(monkeypatch, after_files)
    with pytest.raises(CoilError, match="No space left on device"):
        fit(dataset, BC, "run", overwrite=True)
    assert files_in("run") == old


def test_a_file_that_cannot_be_moved_leaves_the_old_run_as_it_was(old, monkeypatch):
    dataset, replace = linear_dataset(), Path.replace

    def refuse(path, target):
        if path.name == "policy.npz":
            raise PermissionError(errno.EACCES, "in use by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(CoilError, match="in use"):
        fit(dataset, BC, "run", overwrite=True)
    assert files_in("run") == old


def test_the_old_run_is_kept_until_the_new_one_has_finished(old):
    def fail_in_the_second_update(now):
        if now.gradient_steps > 250:
            raise CoilError("the disk is full")

    dataset, options = linear_dataset(), BC | {"steps": 251}
    with pytest.raises(CoilError):
        fit(dataset, options, "run", overwrite=True, callbacks=[fail_in_the_second_update])
    assert files_in("run/.replaced") | {Path("notes.txt"): b"mine"} == old
    fit(dataset, options, "run", resuming=True)
    assert Run("run").result["gradient_steps"] == 251
    assert not Path("run/.replaced").exists() and Path("run/notes.txt").exists()


def stop_while_planning(monkeypatch, error, **options):
    def stop(*_, **__):
        raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(planning, "plan", stop)
        train(linear_dataset(), out="run", **options)


def test_a_run_that_was_killed_before_it_had_a_record_is_not_resumed_on_other_data(cli, monkeypatch):
    stop_while_planning(monkeypatch, SystemExit())
    assert "run the first command again" in cli.refuses("train", "--resume", "--out", "run")
    assert not Path("run").exists()


def test_the_old_run_is_not_taken_for_an_overwrite_that_was_killed_early(cli, old, monkeypatch):
    stop_while_planning(monkeypatch, CoilError("a wrong option"), overwrite=True)
    assert files_in("run") == old
    stop_while_planning(monkeypatch, SystemExit(), overwrite=True)
    assert "still holds the old run" in cli.refuses("train", "--resume", "--out", "run")
    fit(linear_dataset(), BC, "run", overwrite=True)
    assert earlier_run("run", resume=True, overwrite=False).settings["method"] == "bc"

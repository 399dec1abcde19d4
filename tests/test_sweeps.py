"""A sweep's folders, its report, and its workers' devices."""

import os
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import linear_dataset
from test_report import Page

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.engine.checkpoints import load_checkpoint
from coil_tf.experiments import local_workers, report, sweep
from coil_tf.experiments.cells import Cell, run_cell
from coil_tf.runs.journal import read_log

BC = {"method": "bc", "hidden": [4], "batch_size": 4, "history": 1, "head": "gaussian", "chunk": 1}


@pytest.fixture
def data():
    return linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")


@pytest.fixture
def trained(monkeypatch):
    """The labels of the cells that were run, in this process."""
    labels = []

    def run_here(cells, out, _):
        for cell in cells:
            labels.append(cell.label)
            run_cell(cell, cell.folder(out))
            yield cell, None

    monkeypatch.setattr(sweep, "run_locally", run_here)
    return labels


def test_runs_have_readable_names_and_a_report_and_are_found_under_older_ones(data, trained):
    def run(label):
        return coil_tf.sweep(data, [BC | {"label": label}], {"steps": [2, 4]}, 1, episodes=1)

    label = r"<b>$\oops$/.."
    done = run(label)
    first, second = sorted(Path("sweep/runs").iterdir())
    assert first.name.startswith(f"{data.name}_b-oops-..-steps=2_seed0_")
    page = Page("sweep/report.html")
    assert "b" not in page.tags and f"{label} steps=4" in page.texts["td"] and f"runs/{first.name}" in page.texts["td"]
    assert [caption.split(" (")[0] for caption in page.texts["figcaption"]] == ["Return by method", "Return by steps"]
    assert len(page.links) == 2 and all(link.startswith("data:image/png") for link in page.links)

    loaded = sweep.with_simulators([data], None)[0]
    first.rename(first.with_name(Cell(loaded, "", BC | {"steps": 2}, 0, 1).key))  # as earlier releases named it
    assert [row["mean"] for row in run("renamed").rows] == [row["mean"] for row in done.rows]
    assert len(trained) == 2 and second.exists()


def test_a_long_name_is_cut_and_stays_distinct(data):
    folders = [Cell(data, "工" * 300, BC | {"steps": steps}, 0, 1).folder(Path("sweep")) for steps in (1, 2)]
    for folder in folders:
        folder.mkdir(parents=True)
    assert len(list(Path("sweep/runs").iterdir())) == 2 and all(len(folder.name) < 90 for folder in folders)


@pytest.mark.parametrize("other, words", [
    ({"low": 1.0, "high": 8.5}, "overlaps that of bc"),
    ({"low": 1.0, "high": 7.5}, "overlaps no other"),
    ({"low": None, "high": None}, "One seed cannot tell"),
])  # fmt: skip
def test_the_report_says_whether_the_seeds_tell_methods_apart(other, words):
    rows = [{"method": "bc", "mean": 5.0, **other}, {"method": "coil", "mean": 9.0, "low": 8.0, "high": 10.0}]
    sentence = report.describe_leader(rows)
    assert sentence.startswith("coil has the highest") and words in sentence


def test_a_sweep_whose_every_run_failed_has_a_report_that_says_why():
    sweep.write_results(Path("sweep"), [], ["log, bc, seed 0: it diverged"])
    assert Page("sweep/report.html").texts["li"] == ["log, bc, seed 0: it diverged"]


@pytest.mark.parametrize("allowed, device, expected", [
    (None, "auto", ["0", "0", "1", "1"]),
    ("3,GPU-5e", "auto", ["3", "3", "GPU-5e", "GPU-5e"]),
    ("3,GPU-5e", "cpu", ["3,GPU-5e"] * 8),
])  # fmt: skip
def test_workers_share_out_the_gpus(data, monkeypatch, allowed, device, expected):
    gpus, started = [SimpleNamespace(name=f"/physical_device:GPU:{number}") for number in (0, 1)], []

    def start(variables):
        started.append(variables["CUDA_VISIBLE_DEVICES"])
        while len(started) < len(expected):  # so that no worker takes a second cell
            time.sleep(0.01)
        raise OSError("this test starts no process")

    monkeypatch.setattr(os, "environ", {"CUDA_VISIBLE_DEVICES": allowed} if allowed else {})
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: gpus)
    monkeypatch.setattr(local_workers.shutil, "which", lambda name: name)
    monkeypatch.setattr(local_workers, "cores", lambda: 8)
    monkeypatch.setattr(local_workers, "free_memory", lambda: 2**40)
    monkeypatch.setattr(local_workers, "_start", start)
    cells = [Cell(data, "bc", BC | {"device": device}, seed, 1) for seed in range(8)]
    assert local_workers.useful_workers(cells) == len(expected)
    sweep.run_cells(cells[: len(expected)], Path("sweep"))
    assert sorted(started) == expected


def test_a_worker_saves_its_last_step_and_stops_without_a_signal(data, monkeypatch):
    """On Windows, any signal that we could send would end it at once."""
    start, workers = local_workers._start, []
    monkeypatch.setattr(local_workers, "_start", lambda variables: workers.append(start(variables)) or workers[-1])
    monkeypatch.setattr(subprocess.Popen, "terminate", None)
    short, endless = (Cell(data, "bc", BC | {"steps": steps}, 0, 1) for steps in (1, 10**8))
    outcomes, run = local_workers.run_locally([short, endless], Path("sweep"), 1), endless.folder(Path("sweep"))
    assert next(outcomes) == (short, None)
    while not list(run.glob("checkpoints/*.npz")):
        time.sleep(0.05)
    first = max(run.glob("checkpoints/*.npz"))
    assert os.getpgid(workers[0].pid) != os.getpgid(0), "Ctrl-C would reach it too, and a second signal does not wait"
    outcomes.close()
    assert workers[0].returncode == 130 and max(run.glob("checkpoints/*.npz")) > first
    assert load_checkpoint(run)[0]["gradient_steps"] == read_log(run, "losses")[-1]["gradient_steps"]

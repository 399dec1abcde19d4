"""The notebooks' cells run in this process, with few gradient steps: a kernel each would import TensorFlow again."""

import importlib.util
import logging
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from helpers import ROOT

import coil_tf
from coil_tf.base import terminal
from coil_tf.evaluation import evaluate

GUIDES = ["d4rl", "plant", "robot"]
NAMES = ["curriculum", *GUIDES]  # test_curriculum_library.py runs the first
CURRICULUM = {"stage_steps": 10, "pretrain_steps": 0, "finish_steps": 750, "recipe": "curriculum"}
CLONING = {"method": "bc", "steps": 500}


class Disconnect(Exception):
    pass


def code_of(name):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbformat.validate(notebook)
    return [re.sub(r"(?m)^%matplotlib .*", "", cell.source) for cell in notebook.cells if cell.cell_type == "code"]


def run_all(name):
    """Its variables, as a new kernel would end with them."""
    variables = {}
    for cell in code_of(name):
        exec(cell.replace("EPISODES = 20", "EPISODES = 2"), variables)
    plt.close("all")
    return variables


@pytest.fixture
def notebook(monkeypatch, caplog):
    """Runs one three times: cut off while it trains, to its end, and again once it is finished."""
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    caplog.set_level(logging.INFO, "coil_tf")  # which puts the level back afterwards
    monkeypatch.setattr(evaluate, "record_video", lambda *_: "No video.")  # test_evaluate.py films
    plt.switch_backend("agg")
    train, steps = coil_tf.train, []

    def watch(progress):
        steps.append(progress.gradient_steps)
        if len(steps) == 2:  # the first update is always saved
            raise Disconnect

    def run(name, few_steps):
        def train_briefly(dataset, callbacks=(), **options):
            budget = CLONING if options.get("method") == "bc" else few_steps
            return train(dataset, callbacks=[*callbacks, watch], **options | budget)

        monkeypatch.setattr(coil_tf, "train", train_briefly)
        with pytest.raises(Disconnect):
            run_all(name)
        run_all(name)
        assert steps[2] == steps[1] > steps[0], "it did not go on from its checkpoint"
        updates = len(steps)
        variables = run_all(name)
        assert len(steps) == updates, "it trained again"
        return variables

    return run


def test_the_plants_policy_is_cheaper_than_its_log(notebook):
    found = notebook("plant", CURRICULUM | {"by_start": True})
    assert len(found["actions"].read_text("utf-8").splitlines()) == 1 + 48
    assert [row["Time"] for row in found["unfamiliar"]] == ["2025-09-22 15:00"]
    assert np.array_equal(found["answer"], found["filled"])
    daily_cost = runpy.run_path(str(ROOT / "scripts" / "make_plant.py"))["daily_cost"]
    assert daily_cost(found["run"].actor, days=10) < 0.85 * -found["run"].data["mean_return"]


def test_the_robot_passes_the_post_and_its_export_takes_the_same_way(notebook):
    found = notebook("robot", CLONING)
    assert (found["run"].settings["head"], found["run"].settings["chunk"]) == ("flow", 16)
    assert found["successes"] >= 18
    assert found["exported_drive"]["observations"] == pytest.approx(found["drives"][0]["observations"], abs=1e-3)
    straight = found["drive"](lambda position: found["GOAL"] - position, np.random.default_rng(0))
    assert not found["succeeded"](straight)


def test_coil_beats_cloning_and_its_picks_rise(notebook):
    found = notebook("d4rl", CURRICULUM)
    assert found["results"]["COIL"].normalized_score > 1.5 * found["results"]["BC"].normalized_score
    assert np.corrcoef(*zip(*found["picks"], strict=True))[0, 1] > 0.4


def test_a_kernel_without_widgets_gets_plain_lines_of_progress(monkeypatch, caplog, recwarn):
    shown = []
    caplog.set_level(logging.INFO, "coil_tf")
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr("rich.jupyter.display", lambda segments, text: shown.append(text))
    with terminal.progress() as show:
        show("Learning", 0)
    assert "Learning" in "".join(shown) and not recwarn


def test_every_notebook_is_run():
    assert sorted(path.stem for path in (ROOT / "notebooks").glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_the_install_cell_takes_a_clone_and_never_the_bare_name(name, monkeypatch):
    calls, cell = [], code_of(name)[0]
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    monkeypatch.setattr(subprocess, "run", lambda words, check: calls.append(words[-1].partition(" @ ")[2]))
    with pytest.raises(SystemExit, match="git clone"):
        exec(cell, {})
    Path("coil-tf").mkdir()
    exec(cell, {})
    beside = Path("coil-tf").resolve()
    monkeypatch.chdir(ROOT / "notebooks")
    exec(cell, {})
    exec(re.sub(r"(?m)^SOURCE = .*", 'SOURCE = "git+file:///clone"', cell), {})
    assert calls == [beside.as_uri(), ROOT.resolve().as_uri(), "git+file:///clone"]


@pytest.mark.parametrize("name", GUIDES)
def test_on_colab_the_work_is_local_and_is_copied_to_drive_seldom(name, monkeypatch):
    def start():
        variables = {}
        for cell in code_of(name)[:2]:
            exec(cell.replace("/content/drive", "drive"), variables)
        return variables["work"], variables["back_up"]

    now, drive = [0], Path("drive/MyDrive")
    monkeypatch.setattr(logging, "basicConfig", lambda **_: None)
    monkeypatch.setattr(logging.getLogger("coil_tf"), "setLevel", lambda level: None)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    for module in ("google.colab", "google.colab.drive"):
        monkeypatch.setitem(
            sys.modules, module, SimpleNamespace(mount=lambda _: drive.mkdir(parents=True, exist_ok=True))
        )
    work, back_up = start()
    work.mkdir()
    for now[0] in (599, 601, 1200):
        (work / "checkpoint").write_text(str(now[0]))
        back_up("progress")
    assert [file.name for file in drive.iterdir()] == [f"{work.name}.zip"] and "drive" not in work.parts
    shutil.rmtree(work)  # a new machine
    start()
    assert (work / "checkpoint").read_text() == "601"

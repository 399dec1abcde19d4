"""`--resume` with a larger budget ends as a run that had it from the start."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import heated_rooms, linear_dataset, same_weights, use_hyperparameters

import coil_tf
from coil_tf import CoilError, Run, training
from coil_tf.engine import session
from coil_tf.runs import extending, folder, resuming
from coil_tf.runs.journal import read_log
from coil_tf.runs.settings import Settings
from coil_tf.training import fit

SMALL = {"hidden": [8], "batch_size": 16, "history": 1, "head": "gaussian", "chunk": 1}
COIL = SMALL | {
    "recipe": "curriculum",
    "n": 1,
    "alpha": 1.0,
    "stage_steps": 5,
    "pretrain_steps": 10,
    "finish_steps": 20,
}


class Crash(Exception):
    pass


def crash(*_):
    raise Crash


@pytest.fixture(autouse=True)
def a_checkpoint_at_every_update(monkeypatch):
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(session, "CHECKPOINT_SHARE", np.inf)


@pytest.fixture(scope="module")
def dataset():
    return linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1")


@pytest.fixture(scope="module")
def straight(dataset, tmp_path_factory):
    return Run(fit(dataset, COIL | {"max_stages": 6, "twin": False}, tmp_path_factory.mktemp("straight")))


def started(dataset, **options):
    return fit(dataset, COIL | {"max_stages": 3, "twin": False}, "run", **options)


def go_on(dataset, **options):
    """As `train` does, up to the export. Returns the phase of each update that it took."""
    seen, given = [], resuming.resumed_options(Run("run"), options)
    fit(dataset, {k: v for k, v in given.items() if v is not None}, "run", callbacks=[seen.append], resuming=True)
    return [now.phase for now in seen]


def assert_same(run, straight):
    assert same_weights(run, straight) and run.stages == straight.stages
    assert read_log(run.path, "losses") == read_log(straight.path, "losses")
    assert (run.settings, run.record["given"]) == (straight.settings, straight.record["given"])
    assert (run.verdict, run.estimate) == (straight.verdict, straight.estimate)


def test_a_finished_run_goes_on_and_all_that_followed_training_is_made_anew(cli, dataset, straight):
    before = Run(started(dataset)).actor
    old = ["evaluation.json", "report.html", "policy.onnx", "saved_model/1/old", "saved_model/2/old"]
    for name in (*old, "notes.txt"):
        Path("run", name).parent.mkdir(parents=True, exist_ok=True)
        Path("run", name).write_text("old")
    said = cli("train", "--resume", "--out", "run", "--max-stages", 6).err
    run, kept = Run("run"), Run("run/earlier/max-stages-3")
    assert "Resuming after 25 gradient steps" in said and str(kept.path) in said
    assert_same(run, straight)
    assert coil_tf.load_policy("run/saved_model")([1, 0, 0]) == run.actor([1, 0, 0]) != before([1, 0, 0])
    assert run.evaluation["returns"] and "--max-stages 6" in Path("run/report.html").read_text("utf-8")
    assert Path("run/policy.onnx").stat().st_size > 3 and Path("run/notes.txt").exists()
    assert kept.actor([1, 0, 0]) == before([1, 0, 0]) and all((kept.path / name).read_text() == "old" for name in old)
    folder.create(run.path, True, dataset, {}, Settings(), [], before)
    assert not kept.path.exists()


def test_a_run_that_was_stopped_in_its_stages_goes_on_from_there(dataset, straight):
    with pytest.raises(Crash):
        started(dataset, callbacks=[lambda now: now.stage == 3 and crash()])
    assert go_on(dataset, max_stages=6) == ["curriculum"] * 4 + ["finish"]
    assert_same(Run("run"), straight)


def test_a_crash_while_the_budget_is_raised_loses_nothing(dataset, straight, monkeypatch):
    started(dataset)
    for module, name, finished in ((extending, "reopen", True), (training, "Session", False)):
        with monkeypatch.context() as patch, pytest.raises(Crash):
            patch.setattr(module, name, crash)
            go_on(dataset, max_stages=6)
        assert bool(Run("run").result) == Path("run/policy.npz").exists() == finished
    assert go_on(dataset) == ["curriculum"] * 3 + ["finish"]
    assert_same(Run("run"), straight)
    assert len(Run("run/earlier/max-stages-3").stages) == 3


@pytest.mark.in_full
def test_the_rivals_and_the_twin_are_learned_anew(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(50, 50), twin_steps=50, optimising_steps=5)
    rooms, options = heated_rooms(40), COIL | {"advantage": True, "twin": True}
    with pytest.raises(Crash):
        fit(rooms, options | {"max_stages": 3}, "run", callbacks=[lambda now: now.phase == "twin" and crash()])
    phases = go_on(rooms, max_stages=6)
    assert phases[:4] == ["curriculum"] * 3 + ["finish"] and {"critics", "rivals", "twin", "judging"} <= set(phases)
    assert_same(Run("run"), Run(fit(rooms, options | {"max_stages": 6}, "straight")))


def test_a_run_of_an_earlier_release_has_no_checkpoint_at_its_last_stage_and_trains_again(dataset, straight):
    (last_stage,) = (started(dataset) / "checkpoints").glob("*last-stage*")
    last_stage.unlink()
    assert go_on(dataset, max_stages=6)[0] == "pre-training"
    assert_same(Run("run"), straight)


def test_more_steps_are_a_new_schedule(dataset):
    fit(dataset, SMALL | {"method": "bc", "steps": 250}, "run")
    assert go_on(dataset, steps=300) == ["cloning"] * 2
    assert_same(Run("run"), Run(fit(dataset, SMALL | {"method": "bc", "steps": 300}, "straight")))
    assert Run("run/earlier/steps-250").result["gradient_steps"] == 250


@pytest.mark.parametrize("options, cause", [
    ({"max_stages": 2}, "has --max-stages 6, which can be raised but not lowered to 2"),
    ({"steps": 9}, "was started without --steps"),
    ({"max_stages": 9, "finish_steps": 99}, "was started with --finish-steps 20, not 99"),
])  # fmt: skip
def test_any_other_change_is_refused_with_its_reason(straight, options, cause):
    shutil.copytree(straight.path, "run")
    with pytest.raises(CoilError, match=f"{cause}; leave the option out"):
        coil_tf.train(resume=True, out="run", **options)
    assert Run("run").record == straight.record


def test_a_failed_export_of_an_earlier_format_costs_only_itself(straight, monkeypatch, caplog):
    shutil.copytree(straight.path, "run")
    for name in ("saved_model/1", "earlier/max-stages-3/policy.tflite"):
        Path("run", name).mkdir(parents=True)
    monkeypatch.setattr("coil_tf.deploy.tflite.write", crash)
    monkeypatch.setattr("coil_tf.reports.page.report", lambda run: None)
    assert coil_tf.train(resume=True, out="run", evaluate=False).result
    assert "policy.tflite was not made anew: Crash" in caplog.text and "--format tflite" in caplog.text

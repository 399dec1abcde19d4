"""Awkward data, and what `train` leaves behind."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK_FLAGS, linear_arrays, linear_dataset, quick_run, same_weights, write_hdf5

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf
from coil_tf.engine.checkpoints import load_checkpoint
from coil_tf.runs.journal import read_log


def fitted(arrays, finish_steps=600, **options):
    run = quick_run(Dataset.from_arrays(**arrays, env=options.pop("env", None)), finish_steps=finish_steps, **options)
    assert np.isfinite([line["loss"] for line in read_log(run.path, "losses")]).all()
    return run.actor


@pytest.mark.parametrize(
    "options", [{"loss": "action"}, {"loss": "likelihood"}, {"std": "learned"}, {"recipe": "paper"}]
)
def test_actions_on_the_bounds_teach_their_sign(options):
    arrays = linear_arrays(length=100)
    arrays["actions"] = np.sign(arrays["actions"])
    assert (np.sign(fitted(arrays, **options)(arrays["observations"])) == arrays["actions"]).mean() > 0.93


def test_actions_past_the_bounds_are_clipped_and_counted(cli):
    arrays = linear_arrays(observation_size=3, low=[-2], high=[2])
    arrays["actions"][::10] = 5 * np.sign(arrays["actions"][::10])
    assert "10% of action values" in cli("convert", "auto", write_hdf5("log.h5", **arrays), "--env", "Pendulum-v1").out
    assert np.abs(fitted(arrays, 100, env="Pendulum-v1")(10 * arrays["observations"])).max() <= 2


def test_each_action_column_keeps_its_own_units():
    arrays = linear_arrays(episodes=40, length=50, low=[0, -0.01], high=[100, 0.01], offset=1000)
    actor = coil_tf.train(Dataset.from_arrays(**arrays), recipe="curriculum", stage_steps=100, finish_steps=1000).actor
    assert actor.spec.high == pytest.approx((100, 0.01), rel=0.01)
    assert (np.abs(actor(arrays["observations"]) - arrays["actions"]).mean(0) < 0.02 * np.array([100, 0.02])).all()


@pytest.mark.parametrize("loss", ["action", "likelihood"])
def test_constant_and_huge_columns_do_no_harm(loss):
    arrays = linear_arrays(length=100)
    arrays["observations"][:, 2], arrays["actions"][:, 1] = 3.0, 0.5
    arrays["observations"][:, 3] = 1e9 + 1e3 * arrays["observations"][:, 3]
    actor = fitted(arrays, loss=loss)
    actions = actor(arrays["observations"])
    assert (actions[:, 1] == 0.5).all() and np.abs(actions - arrays["actions"]).mean() < 0.05
    assert actor(arrays["observations"] + [0, 0, 0.001, 0]) == pytest.approx(actions, abs=1e-5)


def test_a_loss_that_stops_being_finite_ends_the_run(cli):
    linear_dataset().save("data")
    options = ["--preset", "hopper-random", "--stage-steps", "1", "--alpha", "1", "--learning-rate", "1e30"]
    assert "stopped being finite in stage 2" in cli.refuses("train", "data", "--out", "run", *options)
    assert all(np.isfinite(array).all() for array in load_checkpoint(Path("run"))[1].values())
    assert "has not finished" in cli.refuses("export", "run") and not Path("run/saved_model").exists()


def test_a_seed_decides_everything():
    dataset = linear_dataset()
    first, again, other = (quick_run(dataset, seed=seed) for seed in (3, 3, 4))
    assert first.stages == again.stages and same_weights(first, again)
    assert first.stages != other.stages and not same_weights(first, other)


def test_watching_a_run_does_not_change_it():
    dataset, seen = linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1"), []
    options = {"recipe": "curriculum", "stage_steps": 10, "finish_steps": 100, "alpha": 1.0}
    watched = coil_tf.train(dataset, eval_every=2, tensorboard=True, callbacks=[seen.append], **options)
    assert same_weights(watched, quick_run(dataset, **options))
    assert [line["stage"] for line in read_log(watched.path, "curve")] == [2, 4, 6]
    assert [(now.phase, now.gradient_steps) for now in seen[-2:]] == [("curriculum", 60), ("finish", 160)]
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert len(EventAccumulator(str(watched.path / "tensorboard")).Reload().Tensors("threshold")) == 6


def test_the_average_follows_its_formula():
    dataset, options = linear_dataset(), {"finish_steps": 0, "max_stages": 2}
    first, second = (quick_run(dataset, average=0.0, **options | {"max_stages": n}).actor.weights[0] for n in (1, 2))
    averaged = quick_run(dataset, average=0.5, **options).actor.weights[0]
    assert averaged == pytest.approx((first + 2 * second) / 3, abs=1e-6) and np.abs(first - second).max() > 1e-4


def test_train_says_what_it_did_and_a_moved_run_needs_no_dataset(cli):
    linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")
    said = cli("train", "data", *QUICK_FLAGS, "--verbose")
    assert "Training on the CPU" in said.err and "Plan: stages of 2 episodes" in said.err and "pool" in said.err
    assert "reached --max-stages" in said.err and "averaged weights" in said.err
    for phrase in ("Verdict: ", "Return", "data's mean", "runs/arrays-1/saved_model/1"):
        assert phrase in said.out
    before = cli.json("evaluate")
    shutil.rmtree("data")
    os.rename("runs/arrays-1", "moved")
    assert cli.json("evaluate", "moved") == before and cli.json("export", "moved")["path"] == "moved/saved_model/2"
    cli("report", "moved")


def test_a_run_is_replaced_only_when_asked(cli):
    linear_dataset().save("data")
    result = cli.json("train", "data", "--out", "run", *QUICK_FLAGS)
    assert {"run", "stages", "gradient_steps", "rows_scored", "seconds", "picking_seconds"} <= set(result)
    Path("run/notes.txt").write_text("mine")
    assert "--overwrite" in cli.refuses("train", "data", "--out", "run")
    assert "other files" in cli.refuses("train", "data", "--out", "data", "--overwrite")
    cli("train", "data", "--out", "run", "--overwrite", "--method", "bc", "--steps", "5")
    assert coil_tf.load_run("run").stages == [] and Path("run/notes.txt").exists()


def test_init_starts_from_the_earlier_policy_even_on_shifted_data():
    earlier = quick_run(Dataset.from_arrays(**linear_arrays(), action_low=-1, action_high=1))
    arrays = linear_arrays(offset=0.5, seed=1)
    run = quick_run(Dataset.from_arrays(**arrays), init=str(earlier.path), max_stages=0, finish_steps=0)
    assert run.actor(arrays["observations"]) == pytest.approx(earlier.actor(arrays["observations"]))
    with pytest.raises(CoilError, match="4 observation values.*5 observation values"):
        quick_run(linear_dataset(observation_size=5), init=str(earlier.path))


def test_hidden_sets_the_layers_and_init_keeps_them(cli):
    linear_dataset().save("data")
    cli("train", "data", "--out", "run", "--hidden", "16,8,4", *QUICK_FLAGS)
    run = coil_tf.load_run("run")
    assert [weight.shape for weight in run.actor.weights[::2]] == [(4, 16), (16, 8), (8, 4), (4, 2)]
    assert "--hidden 16,8,4" in Path("run/report.html").read_text()
    cli("train", "--resume", "--out", "run", "--hidden", "16,8,4")
    assert "--hidden 16,8,4, not 16" in cli.refuses("train", "--resume", "--out", "run", "--hidden", "16")
    assert quick_run(linear_dataset(), init="run").settings["hidden"] == [16, 8, 4]
    assert "leave out --hidden" in cli.refuses("train", "data", "--init", "run", "--hidden", "32")
    assert "smaller layers" in cli.refuses("train", "data", "--hidden", "60000,60000")


def test_a_failed_export_costs_neither_the_evaluation_nor_the_report(cli, monkeypatch):
    linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")
    with monkeypatch.context() as patch:
        patch.setattr(tf.saved_model, "save", lambda *arguments: 1 / 0)
        message = cli.refuses("train", "data", "--out", "run", *QUICK_FLAGS)
    assert "the export failed" in message and "coil-tf export run" in message
    assert coil_tf.load_run("run").evaluation and Path("run/report.html").exists()
    cli("train", "--resume", "--out", "run")
    assert Path("run/saved_model/1").exists()


def test_init_takes_labels_that_are_new():
    def log(*words):
        return Dataset.from_dataframe({"episode": [0, 0], "obs": [-1.5, 1.5], "action": words, "reward": [1, 2]})

    run = quick_run(log("up", "down"), init=str(quick_run(log("left", "up")).path), finish_steps=400)
    assert run.actor([[-1.5], [1.5]]).tolist() == ["up", "down"]


def test_a_gpu_that_is_not_there_is_refused(cli):
    if tf.config.get_visible_devices("GPU"):
        pytest.skip("there is a GPU")
    assert "finds no GPU" in cli.refuses("train", "--device", "gpu") and not Path("runs").exists()


@pytest.mark.parametrize("rate, finish_rate", [(1e-6, 1e-5), (1e-4, 1e-3), (0.5, 1e-3)])
def test_the_finish_follows_the_learning_rate(rate, finish_rate):
    run = quick_run(linear_dataset(), max_stages=0, finish_steps=1, learning_rate=rate)
    start = coil_tf.load_policy(run.path / "start.npz")
    # Adam's first step moves each weight by the rate.
    assert np.abs(run.actor.weights[-1] - start.weights[-1]) == pytest.approx(finish_rate, rel=0.01)

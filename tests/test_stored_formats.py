"""What a release stored must open in every later one. Never rewrite these files: add a folder beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.validation.reference import load_reference
from coil_tf.verdict.estimate import estimate_return

FOLDERS = sorted(Path(__file__).with_name("stored").iterdir())


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def expected(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("expected.json").read_text())


def test_the_dataset_opens_whole(expected):
    dataset = coil_tf.load_dataset("dataset")
    assert dataset.returns.tolist() == expected["returns"] and dataset.environment.id == "Pendulum-v1"
    assert dataset.episode(0)["observations"].tolist() == expected["observations"]


def test_the_run_and_its_export_act_as_they_did(expected):
    observations, actions = np.float32(expected["observations"]), np.array(expected["actions"])
    for policy in ("run", "run/saved_model"):
        assert coil_tf.load_policy(policy)(observations) == pytest.approx(actions, abs=1e-5)
    for path in ("run/saved_model/1", coil_tf.export("run")):
        model = tf.saved_model.load(str(path))
        assert model.signatures["serving_default"](tf.constant(observations))["action"].numpy() == pytest.approx(
            actions, abs=1e-4
        )
    assert coil_tf.evaluate("run", episodes=1).returns and coil_tf.report("run").exists()


def test_the_unfinished_run_resumes_to_the_same_policy(cli, expected):
    assert "Resuming after" in cli("train", "dataset", "--resume", "--out", "unfinished").err
    resumed = coil_tf.load_run("unfinished")
    assert [stage["picked"] for stage in resumed.stages] == [
        stage["picked"] for stage in coil_tf.load_run("run").stages
    ]
    assert resumed.actor(expected["observations"]) == pytest.approx(np.array(expected["actions"]), abs=0.02)


def test_the_unfinished_collection_resumes_with_its_steps(expected):
    kept = np.fromfile("collection/steps.bin", "<f4").reshape(200, -1)
    dataset = coil_tf.collect("Pendulum-v1", out="collection", resume=True)
    assert dataset.lengths.tolist() == [200, 200]
    assert np.array_equal(dataset.episode(0)["observations"], kept[:, :3])


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_plants_dataset_and_run_open_whole(folder):
    expected, dataset = (
        json.loads((folder / "plant/expected.json").read_text()),
        coil_tf.Dataset(folder / "plant/dataset"),
    )
    assert dataset.costs and dataset.unacted_rows.tolist() == [30] and dataset.spec.extras.size == 4
    for policy in ("run", "run/saved_model"):
        actions = coil_tf.load_policy(folder / "plant" / policy).controller()(expected["rows"])
        assert actions["action_mode"].tolist() == expected["actions"]["action_mode"]
        assert actions["action_valve"] == pytest.approx(expected["actions"]["action_valve"], abs=1e-4)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_dataset_with_pictures_and_a_policy_with_memory_open_whole(folder):
    folder = folder / "demonstrations"
    episode, expected = (
        coil_tf.Dataset(folder / "dataset").episode(0),
        json.loads((folder / "expected.json").read_text()),
    )
    controller = coil_tf.load_policy(folder / "policy.npz").controller()
    actions = controller({"arm": episode["observations"]} | episode["pictures"])
    assert actions == pytest.approx(np.array(expected["actions"]), abs=1e-4)


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_stored_twin_gives_the_estimate_that_it_gave(folder):
    run = coil_tf.load_run(folder / "twin/run")
    again = estimate_return(run.path, run.actor, run.result["findings"], coil_tf.Dataset(folder / "twin/dataset"))
    assert run.verdict["level"] and again.estimate["return"] == pytest.approx(run.estimate["return"], abs=1e-3)


@pytest.mark.parametrize("folder", FOLDERS[4:], ids=lambda folder: folder.name)
def test_a_formulas_terms_and_a_policy_with_limits_and_an_encoder_open_whole(folder):
    folder = folder / "limited"
    expected, dataset = json.loads((folder / "expected.json").read_text()), coil_tf.Dataset(folder / "dataset")
    assert {text: totals.tolist() for text, totals in dataset.terms.items()} == expected["terms"]
    for policy in ("run", "run/saved_model"):
        actions = coil_tf.load_policy(folder / policy).controller()(expected["rows"])
        assert actions == pytest.approx(np.array(expected["actions"]), abs=1e-3)
        assert np.abs(np.diff(actions[:, 0])).max() == pytest.approx(5, abs=1e-3)
    assert load_reference(folder / "run", dataset.spec) is not None

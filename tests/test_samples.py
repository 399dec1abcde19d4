"""Real files, written by other people's code."""

import json

import h5py
import numpy as np
import pytest
from helpers import SAMPLES, needs_samples, quick_run

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.logs.log import End
from coil_tf.policies.distributions import TanhNormal

pytestmark = needs_samples
EXPECTED = json.loads((SAMPLES / "expected.json").read_text()) if SAMPLES.is_dir() else []


@pytest.mark.parametrize("expected", EXPECTED, ids=[entry["path"] for entry in EXPECTED])
def test_each_sample_converts_trains_and_exports(cli, expected):
    found = cli.json("convert", "auto", SAMPLES / expected["path"])
    if expected["format"] == "robomimic":  # the count is of all keys
        expected = expected | {"observation_size": 19}
    for name in ("episodes", "steps", "observation_size", "action_size", "discrete_actions"):
        assert found.get(name) == expected.get(name), name
    assert found["mean_return"] == pytest.approx(expected["mean_return"], abs=1e-3)
    assert expected["env_id"] in (None, found["env_id"])
    named = cli.json("convert", expected["format"], SAMPLES / expected["path"], "--out", "named")
    assert named["steps"] == expected["steps"]
    assert (coil_tf.export(quick_run(coil_tf.load_dataset(), max_stages=2)) / "saved_model.pb").exists()


def test_a_minari_id_is_found_in_the_local_folder(cli, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(SAMPLES / "minari"))
    assert cli.json("convert", "minari", "D4RL/door/human-v2")["reference_scores"] == pytest.approx(
        [-45.807, 2940.578], abs=1e-3
    )


def test_robomimic_keys_can_be_chosen():
    spec = coil_tf.convert(SAMPLES / "robomimic/lift_low_dim.hdf5", observation="*").spec
    assert spec.observation_size == 55 and list(spec.fields) == sorted(spec.fields, key=lambda field: field.name)
    keys = "robot0_eef_pos,robot0_eef_quat,robot0_gripper_qpos,object"
    dataset = coil_tf.convert(SAMPLES / "robomimic/lift_low_dim.hdf5", observation=keys)
    assert dataset.spec.observation_size == 19 and [field.name for field in dataset.spec.fields] == keys.split(",")


def test_imitations_episodes_at_cartpoles_limit_are_time_outs():
    dataset = coil_tf.convert(SAMPLES / "imitation/cartpole_final.npz")
    assert ((dataset.ends == End.TRUNCATED) == (dataset.lengths == 500)).all()


def test_log_probabilities_match_those_that_d4rl_recorded():
    with h5py.File(SAMPLES / "d4rl/hopper_medium-v2.hdf5") as file:
        layer = {
            name: [group["weight"][:].T, group["bias"][:]]
            for name, group in file["metadata/policy"].items()
            if "fc" in name
        }
        hidden = file["observations"][:]
        for kernel, bias in (layer["fc0"], layer["fc1"]):
            hidden = np.maximum(hidden @ kernel + bias, 0)
        mean, log_std = (hidden @ layer[head][0] + layer[head][1] for head in ("last_fc", "last_fc_log_std"))
        ours = TanhNormal(mean, np.clip(log_std, -20, 2), tf.zeros(3), tf.ones(3)).log_prob(file["actions"][:])
        assert np.median(np.abs(ours - file["infos/action_log_probs"][:].ravel())) < 1e-3


@pytest.mark.parametrize(
    "path, env, least",
    [("d3rlpy/pendulum_v1.1.0.h5", "Pendulum-v1", -165), ("csv/acrobot_dataset.csv", "Acrobot-v1", -130)],
)
def test_mixed_samples_give_policies_better_than_their_data(cli, path, env, least):
    cli(
        "train",
        SAMPLES / path,
        "--env",
        env,
        "--no-eval",
        "--recipe",
        "curriculum",
        "--by-start",
        "--finish-steps",
        1500,
    )
    assert cli.json("evaluate", "--episodes", "200")["mean_return"] > least

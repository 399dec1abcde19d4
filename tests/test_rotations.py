"""Quaternions and angles, among the observations and the actions."""

import numpy as np
import pandas as pd
import pytest
from helpers import plan_of, quick_run
from hypothesis import given
from hypothesis import strategies as st
from robots import dataset_of

import coil_tf
from coil_tf.data.rotations import find_angles, find_quaternions
from coil_tf.engine.rotations import find_rotations
from coil_tf.engine.start import starting_actor
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.storage import save_actor

AXIS = np.array([0.6, 0.0, 0.8])


def turned(angles):
    """Quaternions about one axis, with w last and kept positive, as many libraries write them."""
    quaternions = np.column_stack([np.sin(angles / 2)[:, None] * AXIS, np.cos(angles / 2)])
    return quaternions * np.sign(quaternions[:, 3:])


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def spinning(count=16, steps=40):
    """A wrist that turns all the way round. Its next pose is commanded twice, as a quaternion and as an angle."""
    episodes = []
    for start in np.random.default_rng(0).uniform(-np.pi, np.pi, count):
        angles = start + 0.2 * np.arange(steps)
        gripper = (np.sin(angles) > 0).astype(float)
        actions = np.column_stack([gripper, turned(angles + 0.2), wrapped(angles + 0.2)])
        episodes.append({"obs": turned(angles), "act": actions})
    return episodes


@pytest.fixture(scope="module")
def dataset():
    return dataset_of(spinning())


@pytest.fixture(scope="module")
def run(dataset, tmp_path_factory):
    options = {"method": "bc", "steps": 600, "hidden": (64, 64), "learning_rate": 3e-3}
    return quick_run(dataset, tmp_path_factory.mktemp("wrist") / "run", **options)


@pytest.fixture(scope="module")
def planner(dataset):
    return starting_actor(plan_of(dataset, method="bc", head="flow", chunk=4, history=2, hidden=(16,)))


def test_rotations_are_found_from_values(dataset):
    found = find_rotations(dataset)
    assert [own.column for own in (*found.observed, *found.quaternions)] == [0, 1]
    assert found.angles == ((5, 2 * np.pi, -np.pi),)


def test_other_unit_vectors_and_switches_are_no_rotations():
    random, angles = np.random.default_rng(0), np.arange(400) / 10
    small, switch = random.normal(0, 0.01, (400, 3)), (np.sin(angles) > 0)[:, None]
    heading = np.column_stack([np.cos(angles), np.sin(angles), small[:, :2]])
    for values in (heading, np.hstack([small, 2.0 * switch - 1]), np.eye(4)[np.arange(400) // 30 % 4]):
        assert not find_quaternions(values[:-1], values[1:])
    assert not find_angles(360.0 * switch[:-1], 360.0 * switch[1:])


def test_the_policy_is_right_all_the_way_round_for_either_sign(run):
    angles = np.linspace(-np.pi, np.pi, 400)
    actions = run.actor(turned(angles))
    np.testing.assert_array_equal(run.actor(-turned(angles)), actions)
    np.testing.assert_allclose(np.linalg.norm(actions[:, 1:5], axis=1), 1, atol=1e-5)
    assert np.abs((actions[:, 1:5] * turned(angles + 0.2)).sum(1)).min() > 0.995
    assert np.abs(wrapped(actions[:, 5] - angles - 0.2)).max() < 0.15 and np.abs(actions[:, 5]).max() <= np.pi
    assert run.result["checks"]["action_error"] < 0.05
    assert (run.settings["head"], run.settings["history"]) == ("gaussian", 1)


def test_the_keras_policy_has_a_distribution_over_rotations(run):
    observations = turned(np.arange(3.0)).astype(np.float32)
    distribution = run.policy(observations)
    drawn = distribution.sample(2, seed=0)
    np.testing.assert_allclose(np.linalg.norm(drawn[..., 1:5], axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(distribution.mode(), run.actor(observations), atol=1e-4)
    assert np.isfinite(distribution.log_prob(drawn)).all()


@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4), st.floats(-3.14, 3.14))
def test_decoding_undoes_encoding(planner, parts, angle):
    quaternion = np.array(parts) + [0, 0, 1e-3, 0] if np.linalg.norm(parts) > 0.1 else np.eye(4)[0]
    quaternion /= np.linalg.norm(quaternion)
    head, ops = planner.design.head, NumpyOps()
    [decoded] = head.decode(ops, head.encode(ops, np.array([[1, *quaternion, angle]], np.float32)))
    assert abs(decoded[1:5] @ quaternion) == pytest.approx(1, abs=1e-5)
    assert decoded[1:5] @ head.quaternions[0].reference > -1e-5
    assert decoded[[0, 5]] == pytest.approx([1, angle], abs=1e-5)


@pytest.mark.parametrize("format", ["savedmodel", "tflite", "onnx"])
def test_exports_act_as_the_policy(run, planner, format, tmp_path):
    """An export is checked against the policy, and refused if they differ."""
    pytest.importorskip({"savedmodel": "tensorflow", "tflite": "ai_edge_litert", "onnx": "onnxruntime"}[format])
    assert coil_tf.export(planner if format == "onnx" else run, format=format, out=tmp_path / "model").exists()


def test_a_flow_over_rotations_trains_is_stored_and_goes_on(dataset, planner, tmp_path):
    save_actor(planner, tmp_path / "start.npz")
    tuned = quick_run(dataset, method="bc", init=str(tmp_path / "start.npz"), steps=2, learning_rate=1e-9)
    observations = turned(np.arange(5) / 5)
    actions = tuned.actor.controller()(observations)
    np.testing.assert_allclose(actions, planner.controller()(observations), atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(actions[:, 1:5], axis=1), 1, atol=1e-5)


def test_a_rare_flip_in_a_table_is_no_outlier():
    angles = np.pi - 0.8 + 0.01 * (np.arange(1640) % 82)
    frame = pd.DataFrame(turned(angles), columns=[f"obs_q{axis}" for axis in "xyzw"]).round(4)
    dataset = coil_tf.Dataset.from_dataframe(frame.assign(action=angles, episode=np.arange(1640) // 82))
    assert [own.column for own in find_rotations(dataset).observed] == [0]

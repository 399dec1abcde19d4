import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import coil_tf
from coil_tf import CoilError
from coil_tf.backend import tf
from coil_tf.data.spec import Field, Spec
from coil_tf.policies import network
from coil_tf.policies.actor import Actor


def constant_actor(outputs, low=(0.0,), high=(100.0,), log_std=0.0, labels=()):
    spec = Spec((Field("pos", 1), Field("vel", 2)), ("a",) * len(low), low, high, labels)
    weights = tuple(np.float32(w) for w in (np.zeros((3, len(outputs))), outputs))
    return Actor(spec, np.zeros(3, "f"), np.ones(3, "f"), weights, np.full(len(low), log_std, "f"))


def test_log_probability_of_a_worked_example():
    # atanh(0.6) = ln 2, so the density is N(ln 2; 0, 1) / (1 - 0.36).
    expected = -0.5 * math.log(2) ** 2 - 0.5 * math.log(2 * math.pi) - math.log(0.64)
    assert float(network.tanh_normal_log_prob([[0.6]], tf.zeros([1, 1]), tf.zeros([1]))[0]) == pytest.approx(
        expected, abs=1e-5
    )


@given(st.floats(-0.99, 0.99), st.floats(-3, 3), st.floats(-1, 1))
def test_log_probability_is_the_slope_of_the_distribution_function(action, mean, log_std):
    normal, step = stats.norm(mean, math.exp(log_std)), 1e-7
    below, above = np.arctanh([action - step, action + step])
    mass = normal.cdf(above) - normal.cdf(below) if above < mean else normal.sf(below) - normal.sf(above)
    ours = network.tanh_normal_log_prob(*(tf.constant([[value]]) for value in (action, mean, log_std)))
    assert float(ours[0]) == pytest.approx(math.log(mass / (2 * step)), rel=1e-3, abs=1e-3)


@given(st.floats(-2, 2), st.floats(-1, 0), st.floats(-1.5, 1.5))
def test_a_samples_log_probability_is_that_of_its_action(mean, log_std, noise):
    mean, log_std, noise = (tf.constant([[value]]) for value in (mean, log_std, noise))
    action, log_prob = network.tanh_normal_sample(mean, log_std, noise)
    assert float(log_prob[0]) == pytest.approx(float(network.tanh_normal_log_prob(action, mean, log_std)[0]), abs=2e-3)


@pytest.mark.parametrize("outputs, log_std", [([0.4], -0.5), ([0.4, -0.5], 0.0)], ids=["fixed", "learned"])
def test_the_keras_model_returns_a_density_in_the_users_units(outputs, log_std):
    import keras
    import tensorflow_probability as tfp

    actor = constant_actor(outputs, log_std=log_std)
    policy = coil_tf.Policy(actor)
    distribution = policy(np.zeros((1, 3), "f"))
    assert isinstance(policy, keras.Model) and isinstance(distribution, tfp.distributions.Distribution)
    grid = np.linspace(0, 100, 2001, dtype="f")
    density = distribution.prob(grid[:, None, None]).numpy().ravel()
    assert integrate.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
    assert np.isfinite(distribution.log_prob([[0.0], [100.0]])).all()
    assert distribution.mode().numpy() == pytest.approx(50 + 50 * math.tanh(0.4))
    assert policy.act(np.zeros((1, 3))).numpy() == pytest.approx(50 + 50 * math.tanh(0.4))
    for samples in (
        distribution.sample(4000, seed=(0, 1)),
        actor.sample(np.zeros((4000, 3)), np.random.default_rng(0)),
    ):
        before = np.arctanh(np.ravel(samples) / 50 - 1)
        assert (before.mean(), before.std()) == pytest.approx((0.4, math.exp(-0.5)), abs=0.04)


def test_the_keras_model_can_be_trained_further():
    policy = coil_tf.Policy(constant_actor([0.0]))
    with tf.GradientTape() as tape:
        loss = -policy(np.ones((1, 3), "f")).log_prob([[80.0]])
    assert tape.gradient(loss, policy.trainable_variables)[1].numpy() == pytest.approx([-math.log(2)], abs=1e-4)


def test_discrete_actions_come_as_labels():
    actor = constant_actor(np.log([0.2, 0.8]), labels=("close", "open"))
    assert actor([0, 0, 0]) == "open" and actor(np.zeros((2, 3))).tolist() == ["open", "open"]
    assert coil_tf.Policy(actor)(np.zeros((1, 3), "f")).probs_parameter().numpy()[0] == pytest.approx([0.2, 0.8])
    assert (actor.sample(np.zeros((4000, 3)), np.random.default_rng(0)) == "open").mean() == pytest.approx(
        0.8, abs=0.03
    )


def test_named_observations_are_joined_in_the_recorded_order():
    actor = dataclasses.replace(constant_actor([0.0]), weights=(np.float32([[0.1], [0.2], [0.4]]), np.zeros(1, "f")))
    assert actor({"vel": [2, 3], "pos": 1}) == actor({"pos": [1], "vel": [2, 3]}) == actor([1, 2, 3])
    assert actor({"pos": [1, 1], "vel": [[2, 3]] * 2}).shape == (2, 1)
    for wrong, message in (({"pos": 1}, "lacks 'vel'"), ([1, 2], "3 values"), ([1, 2, np.nan], "NaN")):
        with pytest.raises(CoilError, match=message):
            actor(wrong)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.sampled_from([-50.0, 50.0]), st.booleans())
def test_actions_stay_inside_the_bounds_after_rounding(low, width, output, squash):
    actor = dataclasses.replace(constant_actor([output], (low,), (low + width,)), squash=squash)
    assert low <= float(actor([0, 0, 0])[0]) <= low + width

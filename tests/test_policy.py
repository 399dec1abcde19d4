import dataclasses
import json
import math
import os

import numpy as np
import pytest
from helpers import linear_arrays, linear_dataset, python, quick_run
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import coil_tf
from coil_tf import CoilError
from coil_tf.base.backend import keras, tf, tfp
from coil_tf.data.spaces import observed_parts, pictures_in
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Camera, Category, Extras, Field
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.distributions import TanhNormal
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.categorical import Categorical
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.vision import Vision


def constant_actor(outputs, low=(0.0,), high=(100.0,), log_std=0.0, labels=(), squash=True):
    spec = Spec((Field("pos", 1), Field("vel", 2)), ("a",) * len(low), low, high, labels)
    head = Categorical(spec) if labels else Gaussian(spec, (log_std,), len(outputs) > 1, squash)
    weights = tuple(np.float32(w) for w in (np.zeros((3, len(outputs))), outputs))
    return Actor(Design(Inputs(spec, np.zeros(3, "f"), np.ones(3, "f")), Encoder(()), head), weights)


def tanh_normal(mean, log_std):
    return TanhNormal(*(tf.constant([value]) for value in (mean, log_std, 0.0, 1.0)))


def test_log_probability_of_a_worked_example():
    # atanh(0.6) = ln 2, so the density is N(ln 2; 0, 1) / (1 - 0.36).
    expected = -0.5 * math.log(2) ** 2 - 0.5 * math.log(2 * math.pi) - math.log(0.64)
    assert float(tanh_normal(0.0, 0.0).log_prob([0.6])) == pytest.approx(expected, abs=1e-5)


@given(st.floats(-0.99, 0.99), st.floats(-3, 3), st.floats(-1, 1))
def test_log_probability_is_the_slope_of_the_distribution_function(action, mean, log_std):
    normal, step = stats.norm(mean, math.exp(log_std)), 1e-7
    below, above = np.arctanh([action - step, action + step])
    mass = normal.cdf(above) - normal.cdf(below) if above < mean else normal.sf(below) - normal.sf(above)
    ours = tanh_normal(mean, log_std).log_prob([action])
    assert float(ours) == pytest.approx(math.log(mass / (2 * step)), rel=1e-3, abs=1e-3)


@given(st.floats(-2, 2), st.floats(-1, 0), st.floats(-1.5, 1.5))
def test_a_samples_log_probability_is_that_of_its_action(mean, log_std, noise):
    distribution = tanh_normal(mean, log_std)
    action, log_prob = distribution.sample_with(tf.constant([noise]))
    assert float(log_prob) == pytest.approx(float(distribution.log_prob(action)), abs=2e-3)


@pytest.mark.parametrize("outputs, log_std", [([0.4], -0.5), ([0.4, -0.5], 0.0)], ids=["fixed", "learned"])
def test_the_keras_model_returns_a_density_in_the_users_units(outputs, log_std):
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


def random_actor(design):
    random = np.random.default_rng(0)
    return Actor(design, tuple(random.normal(0, 0.1, s).astype("f") for layer in design.layers for s in layer.shapes))


@pytest.mark.parametrize("plans", [False, True])
def test_an_empty_batch_gets_no_actions_and_leaves_the_memory_alone(plans):
    spec = Spec((Field("x", 1),), ("a",), (-1.0,), (1.0,), extras=Extras((Category("door", ("open", "shut")),)))
    head = Flow(spec, chunk=4, width=8, mean=(0.0,) * 4, spread=(1.0,) * 4) if plans else Gaussian(spec, (0.0,))
    inputs = Inputs(spec, np.zeros(1, "f"), np.ones(1, "f"), history=2, change_gain=np.ones(1, "f"))
    controller = random_actor(Design(inputs, Encoder(()), head)).controller()
    controller({"x": 0.5, "door": "ajar"})
    before = controller.state.copy()
    for empty in (np.zeros((0, 1)), {"x": [], "door": []}):
        assert controller(empty).shape == (0, 1)
    assert before.any() and np.array_equal(controller.state, before) and not controller.familiar


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2,)])
@pytest.mark.parametrize("shape", [(16, 20, 3), (3, 16, 20), (16, 20, 4)])
def test_pictures_alone_give_the_batch_its_shape(batch, shape):
    spec = Spec((), ("a",), (-1.0,), (1.0,), cameras=(Camera("front", 16, 20, 3),))
    inputs, vision = Inputs(spec, *np.zeros((2, 0), "f")), Vision(spec.cameras, ((0.0,) * 3,), ((99.0,) * 3,))
    actor, pictures = random_actor(Design(inputs, Encoder(()), Gaussian(spec, (0.0,)), vision)), np.ones(batch + shape)
    assert actor(pictures).shape == actor.controller()({"Front": pictures}).shape == (*batch, 1)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_grid_beside_a_camera_stays_numbers(channels):
    spec = Spec((Field("grid", 256),), ("a",), (-1.0,), (1.0,), cameras=(Camera("front", 16, 16, channels),))
    observation = {"grid": np.zeros((16, 16)), "pixels": np.zeros((16, 16, channels))}
    assert list(observed_parts(spec, observation)) == ["grid"]
    assert pictures_in(spec, observation)["front"] is observation["pixels"]


def test_named_observations_are_joined_in_the_recorded_order():
    actor = dataclasses.replace(constant_actor([0.0]), weights=(np.float32([[0.1], [0.2], [0.4]]), np.zeros(1, "f")))
    assert actor({"vel": [2, 3], "pos": 1}) == actor({"pos": [1], "vel": [2, 3]}) == actor([1, 2, 3])
    assert actor({"pos": [1, 1], "vel": [[2, 3]] * 2}).shape == (2, 1)
    for wrong, message in (({"pos": 1}, "lacks 'vel'"), ([1, 2], "3 values"), ([1, 2, np.nan], "NaN")):
        with pytest.raises(CoilError, match=message):
            actor(wrong)


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.sampled_from([-50.0, 50.0]), st.booleans())
def test_actions_stay_inside_the_bounds_after_rounding(low, width, output, squash):
    actor = constant_actor([output], (low,), (low + width,), squash=squash)
    assert low <= float(actor([0, 0, 0])[0]) <= low + width


def test_the_summary_shows_real_layers(pendulum_run):
    policy, lines = pendulum_run.policy, []
    policy.summary(print_fn=lambda text, **_: lines.append(text), expand_nested=True)
    assert [layer.name for layer in policy.layers] == ["inputs", "encoder", "head"]
    assert all(type(layer) is keras.layers.Dense for part in policy.layers for layer in part.layers)
    text = "".join(lines)
    assert "hidden_1 (Dense)" in text and "(None, 256)" in text and "67,073" in text and "?" not in text


def test_the_config_is_plain_json_and_makes_the_same_model(pendulum_run):
    policy, rows = pendulum_run.policy, np.ones((2, 3), "f")
    config = json.loads(json.dumps(policy.get_config()))
    again = coil_tf.Policy.from_config(config)
    again.set_weights(policy.get_weights())
    assert np.array_equal(again(rows).log_prob([[0.3]]), policy(rows).log_prob([[0.3]]))
    config["design"]["head"]["kind"] = "..os"
    with pytest.raises(LookupError, match="no '..os' among its heads"):
        coil_tf.Policy.from_config(config)


@pytest.mark.parametrize("imports", ["coil_tf, keras", "keras, coil_tf"])
def test_importing_the_package_is_enough_to_load_a_keras_file(pendulum_run, imports):
    pendulum_run.policy.save("policy.keras")
    code = f"import {imports}; print(keras.saving.load_model('policy.keras').to_actor()([1, 2, 3])[0])"
    assert float(python(code).stdout) == pytest.approx(pendulum_run.actor([1, 2, 3])[0], abs=1e-6)


@pytest.mark.parametrize("labels", [(), ("close", "open")])
def test_fit_clones_and_predict_acts(labels):
    policy, rows = coil_tf.Policy(constant_actor([0.0, -1.0], labels=labels)), np.zeros((64, 3))
    policy.compile(keras.optimizers.Adam(0.1))
    policy.fit(rows, np.full(64, 1 if labels else 80), batch_size=2, epochs=2, verbose=0)
    policy.save("fitted.keras")
    action = keras.saving.load_model("fitted.keras").predict(rows, verbose=0)[0]
    assert action == (b"open" if labels else pytest.approx([80], abs=3))


def test_training_trains_the_keras_model_through_its_distribution(monkeypatch):
    seen, log_prob, build = [], TanhNormal._log_prob, coil_tf.Policy.build
    monkeypatch.setattr(TanhNormal, "_log_prob", lambda self, value: seen.append(self) or log_prob(self, value))
    monkeypatch.setattr(coil_tf.Policy, "build", lambda self, shape: seen.append(self) or build(self, shape))
    run = quick_run(linear_dataset(), method="bc", steps=20, loss="likelihood", average=0.0)
    model, distribution = seen
    assert isinstance(distribution, TanhNormal)
    rows = linear_arrays()["observations"]
    assert model.to_actor()(rows) == pytest.approx(run.actor(rows), abs=1e-6) and run.actor(rows).std() > 0.01


def test_the_users_global_keras_settings_change_nothing():
    plain = quick_run(linear_dataset(), method="iql", steps=5, precision="float32")
    keras.mixed_precision.set_global_policy("mixed_float16")
    try:
        mixed = quick_run(linear_dataset(), method="iql", steps=5, precision="float32")
    finally:
        keras.mixed_precision.set_global_policy("float32")
    assert np.array_equal(plain.actor.weights[0], mixed.actor.weights[0])


def test_training_works_beside_a_keras_on_another_back_end():
    pytest.importorskip("jax", reason="JAX is not installed")
    linear_dataset().save("data")
    code = """
import keras, coil_tf, pytest
for method in ("bc", "iql", "bail"):
    run = coil_tf.train("data", method=method, steps=5)
assert run.actor([0.0] * 4).shape == (2,)
with pytest.raises(coil_tf.CoilError, match="KERAS_BACKEND"):
    run.policy
import keras
assert keras.backend.backend() == "jax" and "jax" in type(keras.ops.ones(1)).__module__
"""
    python(code, env=os.environ | {"KERAS_BACKEND": "jax"})

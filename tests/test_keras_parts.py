"""A user's own encoder, loss, optimiser and callbacks."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import heated_rooms, linear_arrays, linear_dataset, python, same_weights, use_hyperparameters

import coil_tf
from coil_tf import CoilError, training
from coil_tf.base.backend import keras, tf
from coil_tf.base.keras_files import check_loadable
from coil_tf.engine import session
from coil_tf.engine.keras_loss import apply_loss
from coil_tf.policies.heads.categorical import Categorical
from coil_tf.policies.heads.gaussian_plan import GaussianPlan
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.heads.rotating import Rotating

layers = keras.layers
CLONING = {"method": "bc", "steps": 250, "batch_size": 32, "history": 1, "head": "gaussian", "chunk": 1}
STAGES = {"recipe": "curriculum", "stage_steps": 5, "batch_size": 32, "hidden": 8, "alpha": 1}


@keras.saving.register_keras_serializable("tests")
class Residual(keras.Model):
    def __init__(self, **options):
        super().__init__(**options)
        self.first, self.norm, self.second = layers.Dense(16), layers.BatchNormalization(), layers.Dense(16, "relu")
        self.dropout = layers.Dropout(0.1)

    def build(self, shape):
        self.first.build(shape)
        self.norm.build((None, 16))
        self.second.build((None, 16))

    def call(self, x, training=False):
        x = self.first(x)
        return x + self.dropout(self.second(self.norm(x, training=training)), training=training)


@keras.saving.register_keras_serializable("tests")
class WithoutConfig(keras.Model):
    def __init__(self, units=8, **options):
        super().__init__(**options)
        self.dense = layers.Dense(units)

    def call(self, x):
        return self.dense(x)


class Unregistered(layers.Layer):
    def call(self, x):
        return x


class Cut(Exception):
    pass


@pytest.fixture
def train(monkeypatch):
    """`coil_tf.train` without the export and the report, which take most of a short run."""
    monkeypatch.setattr(training, "_conclude", lambda run, *_: run)
    return coil_tf.train


@pytest.fixture(scope="module")
def dataset():
    return linear_dataset()


def error_of(actor):
    arrays = linear_arrays(seed=1)
    return np.abs(actor(arrays["observations"]) - arrays["actions"]).mean()


@pytest.mark.in_full
def test_own_parts_serve_every_candidate_and_every_runtime(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(150, 150), optimising_steps=5)
    frozen = layers.Dense(16, "tanh", trainable=False)
    body = [
        frozen,
        layers.BatchNormalization(),
        layers.Dense(16, "gelu"),
        layers.LayerNormalization(),
        layers.Dropout(0.1),
    ]
    encoder, optimizer = keras.Sequential([keras.Input([3]), *body]), keras.optimizers.AdamW(3e-3, weight_decay=0.1)
    before, rooms = encoder.get_weights(), heated_rooms()
    parts = {"encoder": encoder, "loss": keras.losses.Huber(), "optimizer": optimizer}
    run = coil_tf.train(rooms, **parts, callbacks=[keras.callbacks.CSVLogger("log.csv")], max_stages=3, stage_steps=20)

    names = [candidate["name"] for candidate in run.result["candidates"]]
    assert {"curriculum", "clone-all", "best-steps", "twin"} <= set(names)
    for name in names:
        weights = coil_tf.load_policy(run.path / "candidates" / f"{name}.npz").weights
        assert any(np.array_equal(weight, before[0]) for weight in weights), f"{name} changed the frozen layer"
    assert all(map(np.array_equal, before, encoder.get_weights())) and not optimizer.built
    rows = list(csv.DictReader(Path("log.csv").read_text().splitlines()))
    assert [float(row["loss"]) for row in rows] == pytest.approx([stage["loss"] for stage in run.stages])

    trained = keras.saving.load_model(run.path / "encoder.keras").layers[1].layers
    assert np.array_equal(trained[0].kernel, before[0]) and not np.allclose(trained[1].moving_variance, 1)
    observations = rooms.episode(0)["observations"]
    actions = run.actor(observations)
    assert np.asarray(run.policy.act(observations)) == pytest.approx(actions, abs=1e-5)
    assert np.array_equal(pickle.loads(pickle.dumps(run.actor.design)).act(run.actor.ops, observations), actions)
    run.policy.save("policy.keras")
    assert keras.saving.load_model("policy.keras").to_actor()(observations) == pytest.approx(actions)
    assert coil_tf.export(run, "tflite").exists()  # an export is checked against the policy
    with pytest.raises(CoilError, match="runs in TensorFlow only; export it as savedmodel or tflite"):
        coil_tf.export(run, "onnx")

    served = python(SERVE_AND_RELOAD, run.path, json.dumps(observations.tolist())).stdout.splitlines()
    assert np.array(json.loads(served[-1])) == pytest.approx(np.array([actions, actions]), abs=1e-4)


SERVE_AND_RELOAD = """
import json, sys
import tensorflow as tf

observations = json.loads(sys.argv[2])
with tf.compat.v1.Session(graph=tf.Graph()) as session:
    graph = tf.compat.v1.saved_model.load(session, ["serve"], sys.argv[1] + "/saved_model/1")
    signature = graph.signature_def["serving_default"]
    served = session.run(signature.outputs["action"].name, {signature.inputs["observation"].name: observations})
assert "coil_tf" not in sys.modules
import coil_tf
print(json.dumps([served.tolist(), coil_tf.load_policy(sys.argv[1])(observations).tolist()]))
"""


def test_a_resumed_run_ends_as_an_unbroken_one_and_needs_its_classes_registered(train, dataset, monkeypatch):
    def parts():
        optimizer = keras.optimizers.AdamW(keras.optimizers.schedules.CosineDecay(0.01, 300))
        optimizer.exclude_from_weight_decay(var_names=["bias"])
        return {"encoder": Residual(), "loss": keras.losses.Huber(0.5), "optimizer": optimizer}

    def cut(progress):
        if progress.gradient_steps > 250:
            raise Cut

    options, first = CLONING | {"steps": 300}, parts()
    unbroken = train(dataset, **first, **options)
    assert not first["encoder"].built and error_of(unbroken.actor) < 0.1
    with pytest.raises(Cut):
        train(dataset, out="run", callbacks=[cut], **parts(), **options)
    for other in ({"loss": keras.losses.Huber(0.1)}, {"optimizer": "sgd"}, {"encoder": layers.Dense(3)}):
        with pytest.raises(CoilError, match=f"run: was started with another {next(iter(other))}"):
            train(dataset, out="run", resume=True, **other)
    assert same_weights(train(out="run", resume=True), unbroken)
    assert train(dataset, out="run", resume=True, **parts(), **options).result, "the same parts may be passed again"

    more = train(dataset, init="run", **CLONING | {"steps": 1, "learning_rate": 1e-9})
    assert error_of(more.actor) == pytest.approx(error_of(unbroken.actor), abs=0.01)
    with pytest.raises(CoilError, match="has a Keras encoder, which only cloning can train"):
        train(dataset, init="run", method="iql")
    monkeypatch.delitem(keras.saving.get_custom_objects(), "tests>Residual")
    with pytest.raises(CoilError, match=r"policy.npz: the encoder uses tests>Residual, which is not registered"):
        coil_tf.load_policy("run")


def test_a_function_is_the_loss_and_must_be_passed_again_to_resume(train, dataset):
    def towards_a_half(y_true, y_pred):
        return keras.ops.abs(y_pred - 0.5)

    run = train(dataset, loss=towards_a_half, hidden=8, learning_rate=0.02, **CLONING)
    assert run.actor(np.zeros(4)) == pytest.approx([0.5, 0.5], abs=0.03)
    assert train(dataset, out=run.path, resume=True).result, "a finished run needs no loss"
    with pytest.raises(CoilError, match=r"the loss towards_a_half, whose code .* coil_tf.train\(resume=True, loss="):
        train(out=run.path, resume=True, steps=500)


def test_tflite_names_the_operation_that_it_lacks(train, dataset):
    run = train(dataset, encoder=layers.Dense(2, dtype="mixed_bfloat16"), **CLONING | {"steps": 1})
    with pytest.raises(CoilError, match=r"TFLite cannot run this Keras encoder \(it has no tf.MatMul"):
        coil_tf.export(run, "tflite")


def test_a_regulariser_and_a_constraint_take_effect(train, dataset):
    shrunk = layers.Dense(4, kernel_regularizer=keras.regularizers.L2(10.0), bias_constraint="unit_norm")
    kernel, bias = train(dataset, encoder=shrunk, learning_rate=0.02, **CLONING).actor.weights[:2]
    assert np.abs(kernel).max() < 0.1 and np.linalg.norm(bias) == pytest.approx(1, abs=1e-3)


def test_stop_training_ends_the_run_with_the_weights_that_early_stopping_restores(train, dataset):
    weights, rates = [], []
    stopper = keras.callbacks.EarlyStopping("pool_size", mode="max", patience=2, restore_best_weights=True)
    watcher = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: weights.append(watcher.model.get_weights()))
    halter = keras.callbacks.LearningRateScheduler(lambda epoch, rate: rates.append(rate) or 0.5 * (epoch < 2) * rate)
    saver = keras.callbacks.ModelCheckpoint("{epoch}.keras")
    run = train(dataset, callbacks=[stopper, watcher, halter, saver], **STAGES | {"recipe": "default"})
    assert (run.result["stages"], run.result["gradient_steps"]) == (3, 15) and run.verdict
    assert run.result["stopped_because"] == "a callback set stop_training"
    assert all(map(np.array_equal, run.actor.weights, weights[0]))
    assert rates == pytest.approx([1e-4, 5e-5, 2.5e-5])
    assert not np.array_equal(weights[0][0], weights[1][0]) and np.array_equal(weights[1][0], weights[2][0])
    assert np.array_equal(keras.saving.load_model("2.keras").get_weights()[0], weights[1][0])


def test_an_epoch_of_cloning_is_250_steps_and_a_resumed_run_counts_on(train, dataset, monkeypatch):
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 1e9)
    seen = []

    def note(epoch, logs):
        seen.append((epoch, logs["gradient_steps"]))
        if len(seen) == 2:
            raise Cut

    options = CLONING | {"steps": 600, "hidden": 8, "callbacks": [keras.callbacks.LambdaCallback(on_epoch_end=note)]}
    with pytest.raises(Cut):
        train(dataset, out="run", **options)
    train(dataset, out="run", resume=True, **options)
    assert seen == [(0, 250), (1, 500), (1, 500), (2, 600)]


def test_a_cameras_encoder_that_rescales_gets_raw_pixels(train):
    levels = np.random.default_rng(0).integers(256, size=200, dtype=np.uint8)
    pictures = np.broadcast_to(levels[:, None, None, None], (200, 32, 32, 3))
    data = coil_tf.Dataset.from_arrays({"front": pictures}, levels[:, None] / 255, episode_length=20)
    backbone = keras.Sequential([keras.Input([32, 32, 3]), layers.Rescaling(1 / 255), layers.Conv2D(4, 8, 8)])
    backbone.trainable = False
    encoder = keras.Sequential([backbone, layers.GlobalAveragePooling2D(), layers.Dense(8)])
    actor = train(data, encoder=encoder, hidden=16, learning_rate=0.02, **CLONING).actor
    assert np.abs(actor({"front": pictures})[:, 0] - levels / 255).mean() < 0.05
    assert any(np.array_equal(weight, backbone.get_weights()[0]) for weight in actor.weights)
    assert actor.design.vision.spreads == ((1, 1, 1),)
    with pytest.raises(CoilError, match=r"gives the shape \(None, 4, 4, 4\) for the pictures of front, but must give"):
        train(data, encoder=backbone, **CLONING)


def test_a_loss_gets_the_form_that_it_expects():
    spec = linear_dataset().spec
    choice = Categorical(type(spec)(spec.fields, ("a",), labels=(5, 7)))
    logits, chosen = tf.math.log([[0.25, 0.75]]) + 3, tf.constant([[1.0]])
    for kind in (keras.losses.CategoricalCrossentropy, keras.losses.SparseCategoricalCrossentropy):
        for from_logits in (False, True):
            assert float(apply_loss(kind(from_logits), choice, logits, chosen)) == pytest.approx(-np.log(0.75))
    mixed = Mixed(type(spec)(spec.fields, ("a", "b"), (0, -1), (1, 1), choices={"a": (0, 1)}))
    loss = apply_loss(keras.losses.mean_absolute_error, mixed, tf.concat([[[0.0]], logits], 1), tf.constant([[1, 0.5]]))
    assert float(loss) == pytest.approx(0.5 - np.log(0.75))
    plans = tf.constant([[0.1, 0.2, 0.3, 0.4]])
    assert float(apply_loss(keras.losses.Huber(), GaussianPlan(spec, 2), tf.atanh(plans), plans)) < 1e-9


def test_a_loss_takes_two_ways_of_writing_an_angle_for_one():
    spec = linear_dataset().spec
    spec = type(spec)(spec.fields, ("heading",), (-np.pi,), (np.pi,))
    head = Rotating(spec, {"kind": "gaussian"}, ((0, 2 * np.pi, -np.pi),), centres=(0, 0), radii=(1, 1))
    half_turn = tf.constant([[0.0, -20.0]] * 2)  # its sine and cosine, before tanh
    assert float(apply_loss(keras.losses.Huber(), head, half_turn, tf.constant([[-1.0], [1.0]]))) < 1e-9


def sequential(size, *rest):
    return keras.Sequential([keras.Input([size]), *rest])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"encoder": sequential(7, layers.Dense(2))}, r"takes the shape \(7,\), but gets \(4,\): 4 numbers"),
        (lambda: {"encoder": sequential(4, layers.Dense(2)), "history": 2}, r"build it on keras.Input\(\(9,\)\)"),
        (lambda: {"encoder": layers.Conv2D(2, 2)}, r"fails on the shape \(4,\), .*ndim"),
        (lambda: {"encoder": layers.Reshape((2, 2))}, r"gives the shape \(None, 2, 2\)"),
        (lambda: {"encoder": Unregistered()}, "uses Unregistered, which is not registered with Keras"),
        (lambda: {"encoder": layers.Lambda(lambda x: x)}, "holds a lambda, and a run stores no code"),
        (lambda: {"encoder": WithoutConfig(5)}, "a Dense in it comes back with another units.*get_config"),
        (lambda: {"encoder": np.tanh}, "encoder must be a Keras 3 model or layer, not a numpy.ufunc"),
        (lambda: {"encoder": layers.Dense(2), "method": "iql"}, "--method iql cannot take a Keras encoder"),
        (lambda: {"loss": keras.losses.Huber}, r"not the class Huber; pass Huber\(...\)"),
        (lambda: {"loss": lambda y: y}, "the loss fails on actions of shape"),
        (lambda: {"loss": lambda y_true, y_pred: y_true}, "has no gradient"),
        (lambda: {"loss": keras.losses.Huber(), "head": "flow"}, "a flow has a loss of its own"),
        (lambda: {"loss": keras.losses.Huber(), "std": "learned"}, "std learned needs"),
        (lambda: {"optimizer": "adamm"}, "Keras has no optimiser 'adamm'"),
        (lambda: {"optimizer": keras.optimizers.Adam(use_ema=True)}, "set average="),
        (lambda: {"callbacks": ["log.csv"]}, "must be a Keras 3 callback or a function"),
    ],
)
def test_what_cannot_work_is_refused_before_there_is_a_run(dataset, options, message):
    with pytest.raises(CoilError, match=message):
        coil_tf.train(dataset, out="run", **options())
    assert not Path("run").exists()


@pytest.mark.parametrize("kind", ["TFSMLayer", "TorchModuleWrapper"])
def test_a_stored_layer_that_loads_another_program_is_refused(kind):
    layer = {"module": "keras.layers", "class_name": kind, "config": {}, "registered_name": None}
    with pytest.raises(CoilError, match=f"holds a {kind}"):
        check_loadable({"class_name": "Sequential", "config": {"layers": [layer]}}, "the encoder")

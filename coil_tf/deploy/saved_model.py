"""A SavedModel for TF Serving: plain variables and core ops, so it needs neither this package nor TFP."""

import json
import re
import shlex
from pathlib import Path

from coil_tf.base.backend import tf
from coil_tf.base.files import Json, staged_folder, write_bytes, write_json
from coil_tf.base.process import quietly
from coil_tf.base.protobuf import field
from coil_tf.base.records import framed
from coil_tf.deploy.card import input_names
from coil_tf.deploy.verify import probes, verify
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.policies.tensorflow_ops import TensorFlowOps
from coil_tf.runs.run import POLICY

MODEL_NAME = "policy"


def write(actor: Actor, card: Json, base: Path) -> Path:
    with tf.device("CPU"):  # a GPU's TF32 products would fail the check, and its memory may be taken
        return _write(actor, card, base)


def _write(actor: Actor, card: Json, base: Path) -> Path:
    """The next numbered version under `base`. It gets its number only once it is whole and checked."""
    taken = [int(folder.name) for folder in base.glob("*") if re.fullmatch(r"[0-9]+", folder.name)]
    target = base / str(max(taken, default=0) + 1)
    module = tf.Module()
    module.weights = [tf.Variable(weight, trainable=False) for weight in actor.weights]
    with staged_folder(target) as folder:
        try:
            with quietly():
                tf.saved_model.save(module, str(folder), _signatures(actor, module))
                served = tf.saved_model.load(str(folder)).signatures["serving_default"]
        except tf.errors.OpError as error:
            raise OSError(error.message.splitlines()[0]) from error
        verify(actor, lambda observations: served(observation=tf.constant(observations))["action"].numpy(), target)
        extra = folder / "assets.extra"
        write_json(extra / "card.json", card)
        write_bytes(extra / "tf_serving_warmup_requests", framed(_warm_up_request(actor)))
        save_actor(actor, extra / POLICY)
    return target


def _signatures(actor: Actor, module: tf.Module) -> dict[str, object]:
    spec, design = actor.spec, actor.design
    ops = design.bind(TensorFlowOps(seed=0 if _needs_seeds() else None), module.weights)

    def act(observation: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"action": design.act(ops, observation)}

    def sample(observation: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"action": design.head.sample(ops, design.parameters(ops, observation))}

    def by_name(parts: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
        return act(tf.concat([tf.reshape(parts[name], [-1, size]) for name, size in sizes.items()], 1))

    def traced(function: object, inputs: object) -> object:
        return tf.function(function, autograph=False).get_concrete_function(inputs)

    whole = tf.TensorSpec([None, spec.observation_size], name="observation")
    signatures = {
        "serving_default": traced(act, whole),
        "sample": traced(sample, whole),
    }
    sizes = dict(zip(input_names(spec), (part.size for part in spec.fields), strict=True))
    if len(sizes) > 1:
        # A single value may come as [batch] or as [batch, 1].
        shapes = {name: tf.TensorSpec([None, size] if size > 1 else None, name=name) for name, size in sizes.items()}
        signatures["by_name"] = traced(by_name, shapes)
    return signatures


def _needs_seeds() -> bool:
    """With TF_DETERMINISTIC_OPS, a random op must have one. Without, it should not: replicas would draw alike."""
    with tf.Graph().as_default():
        try:
            tf.random.normal([])
        except RuntimeError:
            return True
    return False


def _warm_up_request(actor: Actor) -> bytes:
    """A `PredictionLog` whose `predict_log.request` has a model spec and one input."""
    model_spec = field(1, MODEL_NAME.encode()) + field(3, b"serving_default")
    entry = field(1, b"observation") + field(2, tf.make_tensor_proto(probes(actor, 1)).SerializeToString())
    return field(6, field(1, field(1, model_spec) + field(2, entry)))


def serving_commands(actor: Actor, version: Path) -> list[str]:
    """The commands that serve this model and ask it for an action."""
    request = json.dumps({"instances": [[float(f"{value:.4g}") for value in actor.design.inputs.shift]]})
    base = f"--model_base_path={version.parent.resolve()}"
    return [
        shlex.join(["tensorflow_model_server", "--rest_api_port=8501", f"--model_name={MODEL_NAME}", base]),
        shlex.join(["curl", "-d", request, f"http://localhost:8501/v1/models/{MODEL_NAME}:predict"]),
    ]

"""A SavedModel for TF Serving: plain variables and core ops, so it needs neither this package nor TFP."""

import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json, staged_folder, write_bytes, write_json
from coil_tf.base.process import quietly
from coil_tf.base.protobuf import field
from coil_tf.base.records import framed
from coil_tf.base.shell import command_line
from coil_tf.base.tensorflow_paths import folder_to_write
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.signatures import Signatures
from coil_tf.deploy.verify import Arrays, example_inputs, verify
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.policies.tensorflow_ops import ServingOps
from coil_tf.runs.run import POLICY

logger = logging.getLogger(__name__)

MODEL_NAME, REQUEST = "policy", "request.json"
LONGEST_PRINTED = 1000  # characters of a request
EXAMPLE_TIME = 1_767_268_800  # 2026-01-01 12:00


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
            with quietly(), folder_to_write(folder) as writable:
                tf.saved_model.save(module, str(writable), _signatures(actor, module))
                served = tf.saved_model.load(str(writable)).signatures
        except tf.errors.OpError as error:
            raise OSError(error.message.splitlines()[0]) from error
        checked = [name for name in ("serving_default", "probabilities", "all_inputs", "step") if name in served]
        for name in checked:
            verify(
                actor, _runner(served[name]), target, extras=name == "all_inputs", state=name in ("all_inputs", "step")
            )
        extra = folder / "assets.extra"
        write_json(extra / "card.json", card)
        write_bytes(
            extra / "tf_serving_warmup_requests", b"".join(framed(_warm_up_request(name, actor)) for name in checked)
        )
        write_bytes(extra / REQUEST, _rest_request(actor).encode())
        save_actor(actor, extra / POLICY)
    if writable != folder:
        logger.warning("TensorFlow may not load a model from this path; copy %s to a plainer one to serve it.", base)
    return target


def _signatures(actor: Actor, module: tf.Module) -> dict[str, object]:
    """A second output would change the layout of a REST answer, so `serving_default` gives no probabilities."""
    traced = Signatures(actor.design, module.weights, ServingOps)
    signatures = {"serving_default": traced.action(), "sample": traced.sample()}
    if Interface(actor.design).state_size:
        signatures["step"] = traced.step()
    if len(actor.spec.fields) > 1 and not actor.spec.cameras and not actor.spec.extras.task:
        signatures["by_name"] = traced.by_name()
    if actor.spec.choice_names:
        signatures["probabilities"] = traced.action(plain=False)
    if Interface(actor.design).extras or actor.design.limits:
        signatures["all_inputs"] = traced.all_inputs()
    return signatures


def _runner(signature: Any) -> Callable[[Arrays], Arrays]:
    return lambda feeds: signature(**{name: tf.constant(feed) for name, feed in feeds.items()})


def _inputs_of(signature: str, actor: Actor) -> Arrays:
    """Return one usual row of each input that a signature takes: the log's means, first words, and no memory."""
    interface, feeds = Interface(actor.design), example_inputs(actor, 1)
    if "observation" in feeds:
        feeds["observation"] = actor.design.inputs.typical[None].astype(np.float32)
    feeds |= {name: np.zeros_like(feeds[name]) for name in interface.cameras}
    if signature == "all_inputs":
        examples: dict[str | None, Any] = {
            category.name: category.labels[0] for category in actor.spec.extras.categories
        }
        examples |= {actor.spec.extras.clock: EXAMPLE_TIME}
        for name, extra in interface.extras.items():
            feeds[name] = np.array(
                [examples.get(extra.name, extra.absent)], object if extra.dtype == "string" else extra.dtype
            )
    if signature in ("all_inputs", "step") and interface.state_size:
        feeds["state"] = np.zeros((1, interface.state_size), np.float32)
    return feeds


def _fullest_signature(actor: Actor) -> str:
    """Return the signature that takes all that the policy acts on."""
    interface = Interface(actor.design)
    if interface.extras or actor.design.limits:
        return "all_inputs"
    return "step" if interface.state_size else "serving_default"


def _warm_up_request(signature: str, actor: Actor) -> bytes:
    """Return a `PredictionLog` whose `predict_log.request` has a model spec and the inputs."""
    model_spec = field(1, MODEL_NAME.encode()) + field(3, signature.encode())
    entries = b""
    for name, feed in _inputs_of(signature, actor).items():
        entries += field(2, field(1, name.encode()) + field(2, tf.make_tensor_proto(feed).SerializeToString()))
    return field(6, field(1, field(1, model_spec) + entries))


def _rest_request(actor: Actor) -> str:
    signature = _fullest_signature(actor)
    row = {name: feed.tolist()[0] for name, feed in _inputs_of(signature, actor).items()}
    if "observation" in row:
        row["observation"] = [float(f"{value:.4g}") for value in row["observation"]]
    if list(row) == ["observation"] and signature == "serving_default":
        return json.dumps({"instances": [row["observation"]]})
    return json.dumps({"signature_name": signature, "instances": [row]})


def serving_commands(actor: Actor, version: Path) -> list[str]:
    """Return the commands that serve this model, and that ask it for an action with every input that it has."""
    request = _rest_request(actor)
    if len(request) > LONGEST_PRINTED:
        request = f"@{(version / 'assets.extra' / REQUEST).resolve()}"
    base = f"--model_base_path={version.parent.resolve()}"
    return [
        command_line("tensorflow_model_server", "--rest_api_port=8501", f"--model_name={MODEL_NAME}", base),
        command_line("curl", "-d", request, f"http://localhost:8501/v1/models/{MODEL_NAME}:predict"),
    ]

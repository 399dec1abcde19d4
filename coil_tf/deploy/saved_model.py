"""A SavedModel for TF Serving: plain variables and core ops, so it needs neither this package nor TFP."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from coil_tf.base.backend import tf
from coil_tf.base.files import Json, staged_folder, write_bytes, write_json
from coil_tf.base.process import quietly
from coil_tf.base.protobuf import field
from coil_tf.base.records import framed
from coil_tf.base.shell import command_line
from coil_tf.base.tensorflow_paths import folder_to_write
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.signatures import Signatures
from coil_tf.deploy.verify import Arrays, probes, verify
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.policies.tensorflow_ops import ServingOps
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
            with quietly(), folder_to_write(folder) as writable:
                tf.saved_model.save(module, str(writable), _signatures(actor, module))
                served = tf.saved_model.load(str(writable)).signatures
        except tf.errors.OpError as error:
            raise OSError(error.message.splitlines()[0]) from error
        for name in {"serving_default", "probabilities", "all_inputs", "step"} & set(served):
            verify(
                actor, _runner(served[name]), target, extras=name == "all_inputs", state=name in ("all_inputs", "step")
            )
        extra = folder / "assets.extra"
        write_json(extra / "card.json", card)
        write_bytes(extra / "tf_serving_warmup_requests", framed(_warm_up_request(actor)))
        save_actor(actor, extra / POLICY)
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
        signatures["probabilities"] = traced.action(probabilities=True)
    if Interface(actor.design).extras:
        signatures["all_inputs"] = traced.all_inputs()
    return signatures


def _runner(signature: Any) -> Callable[[Arrays], Arrays]:
    return lambda feeds: signature(**{name: tf.constant(feed) for name, feed in feeds.items()})


def _warm_up_request(actor: Actor) -> bytes:
    """A `PredictionLog` whose `predict_log.request` has a model spec and one input."""
    model_spec = field(1, MODEL_NAME.encode()) + field(3, b"serving_default")
    entries = b""
    for name, feed in probes(actor, 1).items():
        entries += field(2, field(1, name.encode()) + field(2, tf.make_tensor_proto(feed).SerializeToString()))
    return field(6, field(1, field(1, model_spec) + entries))


def serving_commands(actor: Actor, version: Path) -> list[str]:
    """The commands that serve this model and ask it for an action."""
    request = json.dumps({"instances": [[float(f"{value:.4g}") for value in actor.design.inputs.typical]]})
    if task := actor.spec.extras.task:
        row = {"observation": json.loads(request)["instances"][0], Interface(actor.design).task_name: task.labels[0]}
        request = json.dumps({"instances": [row]})
    if actor.spec.cameras:
        request = "@request.json"  # too long to print: {"instances": [{INPUT: ROW, ...}]}, as card.json names them
    base = f"--model_base_path={version.parent.resolve()}"
    return [
        command_line("tensorflow_model_server", "--rest_api_port=8501", f"--model_name={MODEL_NAME}", base),
        command_line("curl", "-d", request, f"http://localhost:8501/v1/models/{MODEL_NAME}:predict"),
    ]

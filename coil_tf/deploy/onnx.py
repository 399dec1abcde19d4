"""An ONNX file of standard operators, with the card in its metadata."""

import json
from pathlib import Path
from typing import Any

from coil_tf.base.errors import import_extra
from coil_tf.base.files import Json, write_bytes
from coil_tf.deploy.onnx_ops import OnnxOps, Value
from coil_tf.deploy.verify import probes, verify
from coil_tf.policies.actor import Actor

OPSET, IR_VERSION = 13, 7  # old enough for embedded runtimes


def write(actor: Actor, card: Json, path: Path) -> Path:
    onnx, runtime = import_extra("onnx", "onnx"), import_extra("onnxruntime", "onnx")
    model = onnx.helper.make_model(
        _graph(onnx, actor),
        producer_name="coil-tf",
        opset_imports=[onnx.helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )
    onnx.helper.set_model_props(model, {"card": json.dumps(card)})
    onnx.checker.check_model(model, full_check=True)
    content = model.SerializeToString()
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    verify(actor, lambda observations: session.run(["action"], {"observation": observations})[0], path)
    write_bytes(path, content)
    return path


def _graph(onnx: Any, actor: Actor) -> Any:
    spec, helper, types = actor.spec, onnx.helper, onnx.TensorProto
    ops = actor.design.bind(OnnxOps(onnx), actor.weights)
    ops.name(actor.design.act(ops, Value(ops, "observation")), "action")
    example = actor(probes(actor, 1))
    kind = {"f": types.FLOAT, "i": types.INT64, "U": types.STRING}[example.dtype.kind]
    action = helper.make_tensor_value_info("action", kind, ["batch", *example.shape[1:]])
    observation = helper.make_tensor_value_info("observation", types.FLOAT, ["batch", spec.observation_size])
    return helper.make_graph(ops.nodes, "policy", [observation], [action], ops.constants)

"""An ONNX file of standard operators, with the card in its metadata."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import import_extra
from coil_tf.base.files import Json, write_bytes
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.onnx_ops import ML_DOMAIN, OnnxOps, Value
from coil_tf.deploy.verify import probes, verify
from coil_tf.policies.actor import Actor
from coil_tf.policies.rows import completed

OPSET, ML_OPSET, IR_VERSION = 13, 2, 7  # old enough for embedded runtimes


def write(actor: Actor, card: Json, path: Path) -> Path:
    onnx, runtime = import_extra("onnx", "onnx"), import_extra("onnxruntime", "onnx")
    graph = _graph(onnx, actor)
    opsets = [onnx.helper.make_opsetid("", OPSET)]
    if any(node.domain == ML_DOMAIN for node in graph.node):
        opsets.append(onnx.helper.make_opsetid(ML_DOMAIN, ML_OPSET))
    model = onnx.helper.make_model(graph, producer_name="coil-tf", opset_imports=opsets, ir_version=IR_VERSION)
    onnx.helper.set_model_props(model, {"card": json.dumps(card)})
    onnx.checker.check_model(model, full_check=True)
    content = model.SerializeToString()
    options = runtime.SessionOptions()
    options.log_severity_level = 3  # it would warn of each input that has a default
    session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    for extras in (False, True):
        verify(actor, lambda feeds: dict(zip(names, session.run(names, feeds), strict=True)), path, extras)
    write_bytes(path, content)
    return path


def _graph(onnx: Any, actor: Actor) -> Any:
    """An extra is an input with a default of one row, which ONNX lets a caller leave out."""
    interface, ops = Interface(actor.design), actor.design.bind(OnnxOps(onnx), actor.weights)

    def described(name: str, example: np.ndarray, rows: str = "batch") -> Any:
        kind = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(object) if example.dtype.kind == "U" else example.dtype)
        return onnx.helper.make_tensor_value_info(name, kind, [rows, *example.shape[1:]])

    observation = probes(actor, 1)["observation"]
    inputs = [described("observation", observation)]
    for name, extra in interface.extras.items():
        default = np.array([extra.absent], object if extra.dtype == "string" else extra.dtype)
        inputs.append(described(name, default, f"batch_or_1_{name}"))
        ops.constants.append(onnx.numpy_helper.from_array(default, name))
    rows = interface.rows(ops, {given.name: Value(ops, given.name) for given in inputs})
    for name, value in interface.outputs(ops, rows).items():
        ops.name(value, name)
    examples = interface.outputs(actor.ops, completed(actor.ops, actor.spec, observation))
    outputs = [described(name, example) for name, example in examples.items()]
    return onnx.helper.make_graph(ops.nodes, "policy", inputs, outputs, ops.constants)

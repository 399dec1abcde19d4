"""An ONNX file of standard operators, with the card in its metadata."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import import_extra
from coil_tf.base.files import Json, write_bytes
from coil_tf.deploy.interface import Interface
from coil_tf.deploy.onnx_ops import ML_DOMAIN, OnnxOps, Value
from coil_tf.deploy.verify import example_inputs, readings_of, verify
from coil_tf.policies.actor import Actor

NEXT_STATE = "next_state"  # an output cannot have an input's name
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
    keys = ["state" if name == NEXT_STATE else name for name in names]
    for everything in (False, True):
        verify(
            actor, lambda feeds: dict(zip(keys, session.run(names, feeds), strict=True)), path, everything, everything
        )
    write_bytes(path, content)
    return path


def _graph(onnx: Any, actor: Actor) -> Any:
    """An extra, and the state, is an input with a default of one row, which ONNX lets a caller leave out."""
    interface, ops = Interface(actor.design), actor.design.bind(OnnxOps(onnx), actor.weights)

    def described(name: str, example: np.ndarray, rows: str = "batch") -> Any:
        kind = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(object) if example.dtype.kind == "U" else example.dtype)
        return onnx.helper.make_tensor_value_info(name, kind, [rows, *example.shape[1:]])

    examples = example_inputs(actor, 1)
    inputs = [described(name, example) for name, example in examples.items()]
    defaults = {
        name: np.array([extra.absent], object if extra.dtype == "string" else extra.dtype)
        for name, extra in interface.extras.items()
    }
    if interface.state_size:
        examples["state"] = defaults["state"] = np.zeros((1, interface.state_size), np.float32)
    for name, default in defaults.items():
        inputs.append(described(name, default, f"batch_or_1_{name}"))
        ops.constants.append(onnx.numpy_helper.from_array(default, name))
    values, outputs = {given.name: Value(ops, given.name) for given in inputs}, []
    answers = interface.outputs(actor.ops, readings_of(actor, examples), examples)
    for key, value in interface.outputs(ops, interface.readings(ops, values), values).items():
        name = NEXT_STATE if key == "state" else key
        ops.name(value, name)
        outputs.append(described(name, answers[key]))
    return onnx.helper.make_graph(ops.nodes, "policy", inputs, outputs, ops.constants)

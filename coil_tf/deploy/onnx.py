"""An ONNX file of standard operators, with the card in its metadata."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.deploy.verify import verify
from coil_tf.errors import import_extra
from coil_tf.files import Json, write_bytes
from coil_tf.policies.actor import LARGEST_INPUT, Actor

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
    nodes, constants = list[Any](), list[Any]()

    def apply(operator: str, *inputs: Any, **attributes: Any) -> str:
        """Inputs are the names of earlier results, or arrays."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                constants.append(onnx.numpy_helper.from_array(np.asarray(value), f"constant_{len(constants)}"))
            names.append(value if isinstance(value, str) else constants[-1].name)
        nodes.append(helper.make_node(operator, names, [f"value_{len(nodes)}"], **attributes))
        return f"value_{len(nodes) - 1}"

    value = apply("Mul", apply("Sub", "observation", actor.shift), actor.gain)
    value = apply("Clip", value, np.float32(-LARGEST_INPUT), np.float32(LARGEST_INPUT))
    for kernel, bias in zip(actor.weights[:-2:2], actor.weights[1:-2:2], strict=True):
        value = apply("Relu", apply("Gemm", value, kernel, bias))
    width = len(spec.labels) or spec.action_size  # leaves out a learned std
    value = apply("Gemm", value, actor.weights[-2][:, :width], actor.weights[-1][:width])
    if spec.discrete:
        worded = isinstance(spec.labels[0], str)
        apply(
            "Gather", np.array(spec.labels, object if worded else np.int64), apply("ArgMax", value, axis=1, keepdims=0)
        )
        action = helper.make_tensor_value_info("action", types.STRING if worded else types.INT64, ["batch"])
    else:
        value = apply(
            "Add", apply("Mul", apply("Tanh", value) if actor.squash else value, spec.action_radius), spec.action_centre
        )
        low, high = spec.float32_bounds()
        apply("Min", apply("Max", value, low), high)
        action = helper.make_tensor_value_info("action", types.FLOAT, ["batch", width])
    nodes[-1].output[0] = "action"
    observation = helper.make_tensor_value_info("observation", types.FLOAT, ["batch", spec.observation_size])
    return helper.make_graph(nodes, "policy", [observation], [action], constants)

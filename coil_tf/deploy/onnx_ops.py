"""A policy's operations as the nodes of an ONNX graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.policies.ops import Array, Ops


@dataclass(frozen=True)
class Value:
    """An input of the graph, or a node's result."""

    ops: "OnnxOps"
    name: str

    def __add__(self, other: Any) -> "Value":
        return self.ops.node("Add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return self.ops.node("Sub", self, other)

    def __mul__(self, other: Any) -> "Value":
        return self.ops.node("Mul", self, other)


class OnnxOps(Ops):
    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> Value:
        names = [value.name if isinstance(value, Value) else self._constant(value) for value in inputs]
        result = Value(self, f"value_{len(self.nodes)}")
        self.nodes.append(self._onnx.helper.make_node(operator, names, [result.name], **attributes))
        return result

    def name(self, value: Value, name: str) -> None:
        self.nodes.append(self._onnx.helper.make_node("Identity", [value.name], [name]))

    def _constant(self, value: Any) -> str:
        array = value if isinstance(value, np.ndarray) else np.array(value, np.float32)
        name = f"constant_{len(self.constants)}"
        self.constants.append(self._onnx.numpy_helper.from_array(array, name))
        return name

    def affine(self, x: Array, kernel: Array, bias: Array) -> Array:
        return self.node("Gemm", x, kernel, bias)

    def relu(self, x: Array) -> Array:
        return self.node("Relu", x)

    def tanh(self, x: Array) -> Array:
        return self.node("Tanh", x)

    def exp(self, x: Array) -> Array:
        return self.node("Exp", x)

    def clip(self, x: Array, low: np.ndarray | float, high: np.ndarray | float) -> Array:
        return self.node("Min", self.node("Max", x, low), high)  # Clip takes only scalars

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return self.node("Slice", x, *(np.array([index], np.int64) for index in (start, stop, 1)))

    def best(self, scores: Array, labels: Sequence[int | str]) -> Array:
        table = np.array(labels, object if isinstance(labels[0], str) else np.int64)
        return self.node("Gather", table, self.node("ArgMax", scores, axis=1, keepdims=0))

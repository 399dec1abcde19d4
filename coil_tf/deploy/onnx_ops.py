"""A policy's operations as the nodes of an ONNX graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.policies.ops import NO_LABEL, NORM_EPSILON, Array, RawOps
from coil_tf.schema.matching import usual_spellings

ML_DOMAIN = "ai.onnx.ml"
ARITHMETIC = {"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow", "absolute": "Abs"}
COMPARISONS = {"less": "Less", "less_equal": "LessOrEqual", "equal": "Equal"}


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


class OnnxOps(RawOps):
    def __init__(self, onnx: Any) -> None:
        self._onnx = onnx
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._known: dict[int, tuple[np.ndarray, str]] = {}

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> Value:
        names = [value.name if isinstance(value, Value) else self._constant(value) for value in inputs]
        result = Value(self, f"value_{len(self.nodes)}")
        self.nodes.append(self._onnx.helper.make_node(operator, names, [result.name], **attributes))
        return result

    def name(self, value: Value, name: str) -> None:
        self.nodes.append(self._onnx.helper.make_node("Identity", [value.name], [name]))

    def _constant(self, value: Any) -> str:
        """A layer that is called several times has its weights in the file once."""
        array = value if isinstance(value, np.ndarray) else np.array(value, np.float32)
        if id(array) not in self._known:
            self._known[id(array)] = array, f"constant_{len(self.constants)}"  # held, so that its id stays its own
            self.constants.append(self._onnx.numpy_helper.from_array(array, self._known[id(array)][1]))
        return self._known[id(array)][1]

    def affine(self, x: Array, kernel: Array, bias: Array) -> Array:
        return self.node("Gemm", x, kernel, bias)

    def relu(self, x: Array) -> Array:
        return self.node("Relu", x)

    def tanh(self, x: Array) -> Array:
        return self.node("Tanh", x)

    def exp(self, x: Array) -> Array:
        return self.node("Exp", x)

    def sin(self, x: Array) -> Array:
        return self.node("Sin", x)

    def softmax(self, x: Array) -> Array:
        return self.node("Softmax", x, axis=-1)

    def zeros(self, like: Array, columns: int) -> Array:
        rows = self.node("Gather", self.node("Shape", like), np.array([0], np.int64))
        return self.node("ConstantOfShape", self.concat([rows, np.array([columns], np.int64)]))

    def concat(self, parts: Sequence[Array]) -> Array:
        return self.node("Concat", *parts, axis=-1)

    def reshape(self, x: Array, *row_shape: int) -> Array:
        return self.node("Reshape", x, np.array([-1, *row_shape], np.int64))

    def index_of(self, words: Array, labels: Sequence[str]) -> Array:
        indices = usual_spellings(labels)
        table = {"keys_strings": list(indices), "values_floats": list(indices.values())}
        return self.reshape(self.node("LabelEncoder", words, domain=ML_DOMAIN, default_float=-1.0, **table), 1)

    def remainder(self, whole_numbers: Array, divisor: int) -> Array:
        remainder = self.node("Mod", whole_numbers, np.array(divisor, np.int64))
        return self.reshape(self.node("Cast", remainder, to=self._onnx.TensorProto.FLOAT), 1)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return self.node("Min", self.node("Max", x, low), high)  # Clip takes only scalars

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return self.node("Slice", x, *(np.array([index], np.int64) for index in (start, stop, 1)))

    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        kind = type(labels[0])
        table = np.array([*labels, NO_LABEL[kind]], {str: object, int: np.int64, float: np.float32}[kind])
        unknown = self.node("IsNaN", self.node("ReduceMean", scores, axes=[1], keepdims=0))
        best = self.node("ArgMax", scores, axis=1, keepdims=0)
        return self.node("Gather", table, self.node("Where", unknown, np.array([len(labels)], np.int64), best))

    def silu(self, x: Array) -> Array:
        return x * self.node("Sigmoid", x)

    def normalised(self, x: Array) -> Array:
        return self.node("Div", x, self.node("Sqrt", self.node("ReduceMean", x * x, axes=[-1]) + NORM_EPSILON))

    def convolve(self, pictures: Array, kernel: Array, bias: Array, stride: int, margin: int) -> Array:
        kernel, shape = kernel.transpose(3, 2, 0, 1), {"strides": [stride] * 2, "pads": [margin] * 4}
        return self._channels_last(self.node("Conv", self.channels_first(pictures), kernel, bias, **shape))

    def pooled(self, pictures: Array, factor: int) -> Array:
        floats = self.node("Cast", pictures, to=self._onnx.TensorProto.FLOAT)
        if factor == 1:
            return floats
        squares = {"kernel_shape": [factor] * 2, "strides": [factor] * 2}
        return self._channels_last(self.node("AveragePool", self.channels_first(floats), **squares))

    def channels_first(self, pictures: Array) -> Array:
        return self.node("Transpose", pictures, perm=[0, 3, 1, 2])

    def elementwise(self, operator: str, *operands: Array) -> Array:
        if operator == "choose":
            return self.node("Where", self.node("Equal", operands[0], 0.0), operands[2], operands[1])
        if operator == "floor_divide":
            return self.node("Floor", self.node("Div", *operands))
        if operator == "remainder":  # ONNX gives a float's remainder the sign of the dividend, and Python the divisor's
            remainder = self.node("Mod", *operands, fmod=1)
            return self.node(
                "Where", self.node("Less", remainder * operands[1], 0.0), remainder + operands[1], remainder
            )
        if operator in COMPARISONS:
            return self.node("Cast", self.node(COMPARISONS[operator], *operands), to=self._onnx.TensorProto.FLOAT)
        return self.node(ARITHMETIC[operator], *operands)

    def _channels_last(self, pictures: Array) -> Array:
        return self.node("Transpose", pictures, perm=[0, 2, 3, 1])

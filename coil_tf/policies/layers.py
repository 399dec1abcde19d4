"""The layers that hold weights: their shapes, their first values, their maths, and the Keras layer for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coil_tf.base.backend import keras
from coil_tf.policies.ops import Array, Ops

HIDDEN_BIAS, OUTPUT_BOUND = 0.1, 1e-3


@dataclass(frozen=True)
class Dense:
    name: str
    inputs: int
    units: int
    relu: bool = False
    gain: float | None = None  # of its first outputs' spread over its inputs'; None goes by `initial`'s rule

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.inputs, self.units), (self.units,)]

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        """A hidden kernel is uniform within `hidden_bound`, or 1/sqrt(inputs). An output layer starts near zero."""
        if self.gain is not None:
            return [random.normal(0, self.gain / self.inputs**0.5, self.shapes[0]), np.zeros(self.units)]
        if not self.relu:
            return [random.uniform(-OUTPUT_BOUND, OUTPUT_BOUND, shape) for shape in self.shapes]
        bound = hidden_bound or self.inputs**-0.5
        return [random.uniform(-bound, bound, self.shapes[0]), np.full(self.units, HIDDEN_BIAS)]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        outputs = ops.affine(x, *weights)
        return ops.relu(outputs) if self.relu else outputs

    def to_keras(self, precision: str = "float32") -> keras.layers.Layer:
        """Built, with zeros for weights. Only its products take `precision`; its weights stay float32."""
        layer = keras.layers.Dense(self.units, **_keras_options(self, precision))
        layer.build((None, self.inputs))
        return layer


@dataclass(frozen=True)
class Convolution:
    """A side that is its stride cuts the picture into patches. Any other keeps the picture's edges in view."""

    name: str
    inputs: int
    units: int
    side: int
    stride: int = 1
    relu: bool = True

    @property
    def margin(self) -> int:
        return 0 if self.side == self.stride else self.side // 2

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.side, self.side, self.inputs, self.units), (self.units,)]

    def length_after(self, length: int) -> int:
        return (length + 2 * self.margin - self.side) // self.stride + 1

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        return [random.normal(0, (2 / self.inputs) ** 0.5 / self.side, self.shapes[0]), np.zeros(self.units)]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        outputs = ops.convolve(x, weights[0], weights[1], self.stride, self.margin)
        return ops.relu(outputs) if self.relu else outputs

    def to_keras(self, precision: str = "float32") -> keras.layers.Layer:
        """Keras' "same" has these margins at a stride of 1 only, so a layer with both is not made."""
        assert self.stride == 1 or not self.margin
        padding = "same" if self.margin else "valid"
        options = {"data_format": "channels_last", **_keras_options(self, precision)}
        layer = keras.layers.Conv2D(self.units, self.side, self.stride, padding, **options)
        layer.build((None, None, None, self.inputs))
        return layer


Layer = Dense | Convolution


def _keras_options(layer: Layer, precision: str) -> dict[str, str | None]:
    return {
        "name": layer.name,
        "activation": "relu" if layer.relu else None,
        "kernel_initializer": "zeros",
        "dtype": "mixed_bfloat16" if precision == "bfloat16" else "float32",
    }


def initial_weights(
    layers: Sequence[Layer], random: np.random.Generator, hidden_bound: float | None = None
) -> tuple[np.ndarray, ...]:
    return tuple(weight.astype(np.float32) for layer in layers for weight in layer.initial(random, hidden_bound))

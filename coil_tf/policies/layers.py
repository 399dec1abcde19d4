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

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.inputs, self.units), (self.units,)]

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        """A hidden kernel is uniform within `hidden_bound`, or 1/sqrt(inputs). An output layer starts near zero."""
        if not self.relu:
            return [random.uniform(-OUTPUT_BOUND, OUTPUT_BOUND, shape) for shape in self.shapes]
        bound = hidden_bound or self.inputs**-0.5
        return [random.uniform(-bound, bound, self.shapes[0]), np.full(self.units, HIDDEN_BIAS)]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        outputs = ops.affine(x, *weights)
        return ops.relu(outputs) if self.relu else outputs

    def to_keras(self, precision: str = "float32") -> keras.layers.Layer:
        """Built, with zeros for weights. Only its products take `precision`; its weights stay float32."""
        dtype = "mixed_bfloat16" if precision == "bfloat16" else "float32"
        activation = "relu" if self.relu else None
        layer = keras.layers.Dense(self.units, activation, kernel_initializer="zeros", dtype=dtype, name=self.name)
        layer.build((None, self.inputs))
        return layer


def initial_weights(
    layers: Sequence[Dense], random: np.random.Generator, hidden_bound: float | None = None
) -> tuple[np.ndarray, ...]:
    return tuple(weight.astype(np.float32) for layer in layers for weight in layer.initial(random, hidden_bound))

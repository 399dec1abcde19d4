"""Small networks of one shape, side by side: each layer of all the members is one batched product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from coil_tf.base.backend import keras, tf


def initial_weights(members: int, sizes: Sequence[int], random: np.random.Generator) -> list[np.ndarray]:
    """Kernels and biases in turn, each with the members first."""
    weights = []
    for inputs, units in pairwise(sizes):
        weights += [random.normal(0, inputs**-0.5, (members, inputs, units)), np.zeros((members, 1, units))]
    return [weight.astype(np.float32) for weight in weights]


def variables(weights: Sequence[np.ndarray]) -> list[keras.Variable]:
    return [keras.Variable(weight, dtype="float32") for weight in weights]


def outputs(weights: Sequence[tf.Tensor], inputs: tf.Tensor, activation: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
    """[members, rows, outputs], for `inputs` [members, rows, inputs]."""
    *hidden, last_kernel, last_bias = weights
    for kernel, bias in zip(hidden[::2], hidden[1::2], strict=True):
        inputs = activation(tf.matmul(inputs, kernel) + bias)
    return tf.matmul(inputs, last_kernel) + last_bias

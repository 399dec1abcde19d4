"""Small networks of one shape. With the members first in each weight, a layer of them all is one batched product."""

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


def one(weights: Sequence[np.ndarray], member: int) -> list[np.ndarray]:
    """A member as a network of its own, whose biases are vectors."""
    return [weight[member, 0] if place % 2 else weight[member] for place, weight in enumerate(weights)]


def variables(weights: Sequence[np.ndarray]) -> list[keras.Variable]:
    return [keras.Variable(weight, dtype="float32") for weight in weights]


def outputs(weights: Sequence[tf.Tensor], inputs: tf.Tensor, activation: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
    """[members, rows, outputs], for `inputs` [members, rows, inputs]; or both without members, for `one`."""
    *hidden, last_kernel, last_bias = weights
    for kernel, bias in zip(hidden[::2], hidden[1::2], strict=True):
        inputs = activation(_affine(inputs, kernel, bias))
    return _affine(inputs, last_kernel, last_bias)


def _affine(inputs: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    products = tf.matmul(inputs, kernel)
    return tf.nn.bias_add(products, bias) if len(bias.shape) == 1 else products + bias  # the first is fused

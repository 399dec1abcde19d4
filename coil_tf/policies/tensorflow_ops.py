"""The operations in TensorFlow: core ones only, so that a served model needs neither this package nor TFP."""

from collections.abc import Sequence

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.policies.ops import Array, RandomOps

SMALLEST_UNIFORM = 1e-20


class TensorFlowOps(RandomOps):
    def __init__(self, seed: int | None = None) -> None:
        self._seed = seed

    def affine(self, x: Array, kernel: Array, bias: Array) -> Array:
        return tf.nn.bias_add(tf.matmul(x, kernel), bias)

    def relu(self, x: Array) -> Array:
        return tf.nn.relu(x)

    def tanh(self, x: Array) -> Array:
        return tf.tanh(x)

    def exp(self, x: Array) -> Array:
        return tf.exp(x)

    def clip(self, x: Array, low: np.ndarray | float, high: np.ndarray | float) -> Array:
        return tf.clip_by_value(x, low, high)

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return x if (start, stop) == (0, x.shape[-1]) else x[:, start:stop]

    def best(self, scores: Array, labels: Sequence[int | str]) -> Array:
        table = tf.constant(labels, tf.string if isinstance(labels[0], str) else tf.int64)
        return tf.gather(table, tf.argmax(scores, -1))

    def normal_like(self, x: Array) -> Array:
        return tf.random.normal(tf.shape(x), seed=self._seed)

    def gumbel_like(self, x: Array) -> Array:
        uniform = tf.random.uniform(tf.shape(x), SMALLEST_UNIFORM, 1.0, seed=self._seed)
        return -tf.math.log(-tf.math.log(uniform))

"""The operations in TensorFlow: core ones only, so that a served model needs neither this package nor TFP."""

from collections.abc import Sequence

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.policies.ops import NORM_EPSILON, Array, RandomOps, RawOps

SMALLEST_UNIFORM = 1e-20


class TensorFlowOps(RandomOps, RawOps):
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

    def sin(self, x: Array) -> Array:
        return tf.sin(x)

    def softmax(self, x: Array) -> Array:
        return tf.nn.softmax(x)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return tf.minimum(tf.maximum(x, low), high)

    def zeros(self, like: Array, columns: int) -> Array:
        return tf.zeros([like.shape[0] or tf.shape(like)[0], columns])

    def concat(self, parts: Sequence[Array]) -> Array:
        return tf.concat(parts, -1)

    def reshape(self, x: Array, *row_shape: int) -> Array:
        return tf.reshape(x, [-1, *row_shape])

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return x if (start, stop) == (0, x.shape[-1]) else x[:, start:stop]

    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        table = tf.constant(labels, {str: tf.string, int: tf.int64, float: tf.float32}[type(labels[0])])
        return tf.gather(table, tf.argmax(scores, -1))

    def index_of(self, words: Array, labels: Sequence[str]) -> Array:
        matches = tf.cast(tf.equal(tf.reshape(words, [-1, 1]), tf.constant([labels])), tf.float32)
        return tf.reduce_sum(matches * np.arange(1, len(labels) + 1, dtype=np.float32), -1, keepdims=True) - 1

    def remainder(self, whole_numbers: Array, divisor: int) -> Array:
        column = tf.reshape(tf.cast(whole_numbers, tf.int64), [-1, 1])
        return tf.cast(column % divisor, tf.float32)

    def silu(self, x: Array) -> Array:
        return x * tf.sigmoid(x)

    def normalised(self, x: Array) -> Array:
        return x * tf.math.rsqrt(tf.reduce_mean(tf.square(x), -1, keepdims=True) + NORM_EPSILON)

    def convolve(self, pictures: Array, kernel: Array, bias: Array, stride: int, margin: int) -> Array:
        padded = tf.pad(pictures, [(0, 0), (margin, margin), (margin, margin), (0, 0)]) if margin else pictures
        return tf.nn.bias_add(tf.nn.conv2d(padded, kernel, stride, "VALID"), bias)

    def pooled(self, pictures: Array, factor: int) -> Array:
        floats = tf.cast(pictures, tf.float32)
        return floats if factor == 1 else tf.nn.avg_pool2d(floats, factor, factor, "VALID")

    def channels_first(self, pictures: Array) -> Array:
        return tf.transpose(pictures, [0, 3, 1, 2])

    def as_float32(self, x: Array) -> Array:
        return tf.cast(x, tf.float32)

    def normal_like(self, x: Array) -> Array:
        return tf.random.normal(tf.shape(x), seed=self._seed)

    def gumbel_like(self, x: Array) -> Array:
        uniform = tf.random.uniform(tf.shape(x), SMALLEST_UNIFORM, 1.0, seed=self._seed)
        return -tf.math.log(-tf.math.log(uniform))

"""Random numbers inside a graph. They follow from a step's seed and a stream, so a resumed run repeats them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from coil_tf.base.backend import tf


def uniform(shape: Sequence[int], seed: tf.Tensor, stream: int, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
    """Made from raw bits, which XLA draws as the plain kernels do; their floats differ."""
    bits = tf.random.stateless_uniform(shape, seed + np.array([stream, 0]), None, None, tf.uint32, alg="philox")
    return low + (high - low) / 2**23 * tf.cast(tf.bitwise.bitwise_and(bits, 2**23 - 1), tf.float32)


def normal(shape: Sequence[int], seed: tf.Tensor, stream: int) -> tf.Tensor:
    return tf.random.stateless_normal(shape, seed + np.array([stream, 0]), alg="philox")


class Draws:
    """Each call takes the next stream."""

    def __init__(self, seed: tf.Tensor, first_stream: int) -> None:
        self._seed, self._streams = seed, itertools.count(first_stream)

    def normal(self, *shape: int) -> tf.Tensor:
        return normal(shape, self._seed, next(self._streams))

    def uniform(self, *shape: int) -> tf.Tensor:
        return uniform(shape, self._seed, next(self._streams))

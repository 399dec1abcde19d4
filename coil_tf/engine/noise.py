"""Random numbers inside a graph. They follow from a step's seed and a stream, so a resumed run repeats them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coil_tf.base.backend import tf


def uniform(shape: Sequence[int], seed: tf.Tensor, stream: int, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
    """Made from raw bits, which XLA draws as the plain kernels do; their floats differ."""
    bits = tf.random.stateless_uniform(shape, seed + np.array([stream, 0]), None, None, tf.uint32, alg="philox")
    return low + (high - low) / 2**23 * tf.cast(tf.bitwise.bitwise_and(bits, 2**23 - 1), tf.float32)


def normal(shape: Sequence[int], seed: tf.Tensor, stream: int) -> tf.Tensor:
    return tf.random.stateless_normal(shape, seed + np.array([stream, 0]), alg="philox")

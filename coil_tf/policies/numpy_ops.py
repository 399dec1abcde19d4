"""The operations in NumPy."""

import functools
from collections.abc import Sequence

import numpy as np

from coil_tf.policies.ops import Array, RandomOps


class NumpyOps(RandomOps):
    def __init__(self, random: np.random.Generator | None = None) -> None:
        self._random = random or np.random.default_rng()

    def affine(self, x: Array, kernel: Array, bias: Array) -> Array:
        return x @ kernel + bias

    def relu(self, x: Array) -> Array:
        return np.maximum(x, 0)

    def tanh(self, x: Array) -> Array:
        return np.tanh(x)

    def exp(self, x: Array) -> Array:
        return np.exp(x)

    def clip(self, x: Array, low: np.ndarray | float, high: np.ndarray | float) -> Array:
        return np.minimum(np.maximum(x, low), high)  # several times as fast as np.clip on one row

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return x[..., start:stop]

    def best(self, scores: Array, labels: Sequence[int | str]) -> Array:
        return _as_array(tuple(labels))[scores.argmax(-1)]

    def normal_like(self, x: Array) -> Array:
        return self._random.standard_normal(x.shape, np.float32)

    def gumbel_like(self, x: Array) -> Array:
        return self._random.gumbel(size=x.shape)


@functools.lru_cache(maxsize=64)
def _as_array(labels: tuple[int | str, ...]) -> np.ndarray:
    return np.array(labels)

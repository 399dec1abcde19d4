"""The operations in NumPy."""

import functools
from collections.abc import Sequence

import numpy as np

from coil_tf.policies.ops import NORM_EPSILON, Array, RandomOps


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

    def sin(self, x: Array) -> Array:
        return np.sin(x)

    def softmax(self, x: Array) -> Array:
        weights = np.exp(x - x.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def zeros(self, like: Array, columns: int) -> Array:
        return np.zeros((len(like), columns), np.float32)

    def concat(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(parts, -1)

    def reshape(self, x: Array, *row_shape: int) -> Array:
        return x.reshape(-1, *row_shape)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return np.minimum(np.maximum(x, low), high)  # several times as fast as np.clip on one row

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return x[..., start:stop]

    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        return _as_array(tuple(labels), isinstance(labels[0], float))[scores.argmax(-1)]

    def silu(self, x: Array) -> Array:
        half = 0.5 * x
        return half + half * np.tanh(half)

    def normalised(self, x: Array) -> Array:
        return x / np.sqrt(np.vecdot(x, x)[:, None] / x.shape[-1] + NORM_EPSILON)

    def convolve(self, pictures: Array, kernel: Array, bias: Array, stride: int, margin: int) -> Array:
        padded = np.pad(pictures, [(0, 0), (margin, margin), (margin, margin), (0, 0)]) if margin else pictures
        patches = np.lib.stride_tricks.sliding_window_view(padded, kernel.shape[:2], (1, 2))[:, ::stride, ::stride]
        return np.tensordot(patches, kernel, ((4, 5, 3), (0, 1, 2))) + bias

    def pooled(self, pictures: Array, factor: int) -> Array:
        if factor == 1:
            return pictures.astype(np.float32)
        squares = np.lib.stride_tricks.sliding_window_view(pictures, (factor, factor), (1, 2))[:, ::factor, ::factor]
        return squares.mean((4, 5), np.float32)

    def channels_first(self, pictures: Array) -> Array:
        return pictures.transpose(0, 3, 1, 2)

    def elementwise(self, operator: str, *operands: Array) -> Array:
        if operator == "choose":
            return np.where(*operands)
        return getattr(np, operator)(*operands).astype(np.float32, copy=False)

    def normal_like(self, x: Array) -> Array:
        return self._random.standard_normal(x.shape, np.float32)

    def gumbel_like(self, x: Array) -> Array:
        return self._random.gumbel(size=x.shape)


@functools.lru_cache(maxsize=64)
def _as_array(labels: tuple[int | float | str, ...], floats: bool) -> np.ndarray:
    return np.array(labels, np.float32 if floats else None)

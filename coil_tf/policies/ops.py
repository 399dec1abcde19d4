"""The operations that a policy is written in, and that each runtime provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Array = Any  # a runtime's float32 tensor, with rows first. It has +, - and *, also with NumPy arrays on the right
NORM_EPSILON = 1e-6
NO_LABEL = {str: "", int: -(2**63), float: float("nan")}  # what an export chooses for an input of NaN


class Ops(ABC):
    """Where an operation has an axis, it is the last."""

    layers: Mapping[str, Callable[[Array], Array]]  # the policy's layers by name, with their weights

    @abstractmethod
    def affine(self, x: Array, kernel: Array, bias: Array) -> Array: ...

    @abstractmethod
    def relu(self, x: Array) -> Array: ...

    @abstractmethod
    def tanh(self, x: Array) -> Array: ...

    @abstractmethod
    def exp(self, x: Array) -> Array: ...

    @abstractmethod
    def sin(self, x: Array) -> Array: ...

    @abstractmethod
    def softmax(self, x: Array) -> Array: ...

    @abstractmethod
    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        """Where `high` lies below `low`, it wins."""

    @abstractmethod
    def zeros(self, like: Array, columns: int) -> Array:
        """With as many rows as `like`."""

    @abstractmethod
    def concat(self, parts: Sequence[Array]) -> Array: ...

    @abstractmethod
    def reshape(self, x: Array, *row_shape: int) -> Array: ...

    @abstractmethod
    def columns(self, x: Array, start: int, stop: int) -> Array: ...

    @abstractmethod
    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        """The label of each row's highest score: int64, float32 or text, as the labels are."""

    @abstractmethod
    def silu(self, x: Array) -> Array: ...

    @abstractmethod
    def normalised(self, x: Array) -> Array:
        """Each row over its root mean square."""

    @abstractmethod
    def convolve(self, pictures: Array, kernel: Array, bias: Array, stride: int, margin: int) -> Array:
        """For [rows, height, width, channels], with a `margin` of zeros on every side."""

    @abstractmethod
    def pooled(self, pictures: Array, factor: int) -> Array:
        """From uint8: the float32 means of squares of that side."""

    @abstractmethod
    def channels_first(self, pictures: Array) -> Array: ...

    def constant(self, value: float) -> Array:
        return np.float32(value)

    def apply(self, operator: str, *operands: Array) -> Array:
        """Compute one of a formula's operators for each value. Operands are broadcast, and may be NumPy arrays."""
        if operator not in ("minimum", "maximum"):
            return self.elementwise(operator, *operands)
        # Runtimes differ on the minimum of NaN and a number. As in NumPy, it is NaN here.
        first, second = operands
        ordered = (first, second) if operator == "minimum" else (second, first)
        unless_nan = self.elementwise("choose", self.elementwise("equal", first, first), second, first)
        return self.elementwise("choose", self.elementwise("less", *ordered), first, unless_nan)

    @abstractmethod
    def elementwise(self, operator: str, *operands: Array) -> Array:
        """As `apply`, for all other operators."""

    def as_float32(self, x: Array) -> Array:
        """Only training has layers that give anything else."""
        return x

    def one_hot(self, indices: Array, size: int) -> Array:
        """For one column of whole numbers. One outside the range gives zeros."""
        distances = indices - np.arange(size, dtype=np.float32)
        return self.relu(distances * distances * -1.0 + 1.0)


class RandomOps(Ops):
    """For the runtimes that can also sample."""

    @abstractmethod
    def normal_like(self, x: Array) -> Array: ...

    @abstractmethod
    def gumbel_like(self, x: Array) -> Array: ...


class RawOps(Ops):
    """For the runtimes that take words and times in their graphs."""

    loses_nan = False  # whether its clipping and activations may turn NaN into a number

    @abstractmethod
    def index_of(self, words: Array, labels: Sequence[str]) -> Array:
        """One column from [rows] of text, with -1 for what is no label."""

    @abstractmethod
    def remainder(self, whole_numbers: Array, divisor: int) -> Array:
        """One column from [rows] of int64, which float32 could not hold."""

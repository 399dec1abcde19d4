"""The operations that a policy is written in, and that each runtime provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Array = Any  # a runtime's float32 tensor, with rows first. It has +, - and *, also with NumPy arrays on the right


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
    def clip(self, x: Array, low: np.ndarray | float, high: np.ndarray | float) -> Array: ...

    @abstractmethod
    def columns(self, x: Array, start: int, stop: int) -> Array: ...

    @abstractmethod
    def best(self, scores: Array, labels: Sequence[int | str]) -> Array:
        """The label of each row's highest score."""


class RandomOps(Ops):
    """For the runtimes that can also sample."""

    @abstractmethod
    def normal_like(self, x: Array) -> Array: ...

    @abstractmethod
    def gumbel_like(self, x: Array) -> Array: ...

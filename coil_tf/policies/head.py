"""What a head must say. Each file of `heads/` has one, under the name `HEAD`."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.base.plugins import plugin
from coil_tf.data.spec import Spec
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops, RandomOps


@dataclass(frozen=True)
class Head(ABC):
    """Turns the encoder's features into `parameters`, and those into actions and a distribution.

    Its other fields are stored with the policy, so they are numbers, text, flags or tuples of them.
    """

    spec: Spec

    @abstractmethod
    def layers(self, features: int) -> list[Dense]: ...

    def parameters(self, ops: Ops, features: Array) -> Array:
        return ops.layers["output"](features)

    @abstractmethod
    def act(self, ops: Ops, parameters: Array) -> Array:
        """The most typical action, in the user's units or labels."""

    @abstractmethod
    def sample(self, ops: RandomOps, parameters: Array) -> Array: ...

    @abstractmethod
    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        """In TFP: over amounts in the user's units or, with `unit`, in [-1, 1], and over choices' indices."""

    def log_probs(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """log π(a|s) for each row of a batch's actions."""
        return self.distribution(parameters, unit=True).log_prob(actions)

    def closeness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """What `--loss action` maximises in place of `log_probs`, and scores episodes by."""
        return self.log_probs(parameters, actions)

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        """After a loss that learned no spread: this head with that of `actions` around its own."""
        return self

    @abstractmethod
    def continued(self, earlier: Head, weights: Sequence[np.ndarray]) -> tuple[Self, Sequence[np.ndarray]]:
        """For `--init`: this head, widened to what `earlier` could do, and the earlier weights in its shapes."""

    def to_json(self) -> Json:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "spec"}
        return {"kind": type(self).__module__.rpartition(".")[2].replace("_", "-"), **own}

    @staticmethod
    def from_json(spec: Spec, content: Json) -> Head:
        own = {name: tuple(value) if isinstance(value, list) else value for name, value in content.items()}
        head: Head = plugin("policies/heads", str(own.pop("kind"))).HEAD(spec, **own)
        return head

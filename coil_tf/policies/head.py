"""What a head must say. Each file of `heads/` has one, under the name `HEAD`."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.base.plugins import plugin
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Label
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops, RandomOps

LOGIT_LIMIT = 1e4


class Noise(Protocol):
    """A step's random numbers."""

    def normal(self, *shape: int) -> tf.Tensor: ...

    def uniform(self, *shape: int) -> tf.Tensor: ...


class Output(NamedTuple):
    action: str
    label: Label | None = None  # for a choice's logit
    spread: bool = False  # an amount's log std, and not its mean
    step: int = 0  # of a plan


@dataclass(frozen=True)
class Head(ABC):
    """Turns the encoder's features into `parameters`, and those into actions and a distribution.

    Its other fields are stored with the policy, so they are numbers, text, flags or tuples of them.
    """

    has_own_objective: ClassVar[bool] = False
    spec: Spec

    @property
    def planned(self) -> int:
        """The steps whose actions it predicts, and a batch must hold."""
        return 1

    @property
    def carried_out(self) -> int:
        """How many of those a controller takes before it plans again."""
        return 1

    @abstractmethod
    def outputs(self) -> list[Output]:
        """What each column of the parameters stands for."""

    def layers(self, features: int) -> list[Dense]:
        return [Dense("output", features, len(self.outputs()))]

    def parameters(self, ops: Ops, features: Array, rows: Array) -> Array:
        outputs = ops.as_float32(ops.layers["output"](features))
        if not self.spec.extras.masks:
            return outputs
        kernel, bias = self._ceilings
        allowed = ops.clip(ops.columns(rows, self.spec.input_size - len(kernel), self.spec.input_size), 0.0, 1.0)
        return ops.clip(outputs, 1 - LOGIT_LIMIT, ops.affine(allowed, kernel, bias))

    @cached_property
    def _ceilings(self) -> tuple[np.ndarray, np.ndarray]:
        """The map from the masks' columns to each output's ceiling. A forbidden label's lies below all others."""
        masked = [Output(mask.action, label) for mask in self.spec.extras.masks for label in mask.labels]
        matches = np.array([[output == own for output in self.outputs()] for own in masked], np.float32)
        return 2 * LOGIT_LIMIT * matches, LOGIT_LIMIT * (1 - 2 * matches.sum(0))

    @abstractmethod
    def act(self, ops: Ops, parameters: Array) -> Array:
        """The most typical action, in the user's units or labels. Several columns with words among them are a dict."""

    def probabilities(self, ops: Ops, parameters: Array) -> dict[str, Array]:
        """Of each choice's labels, by the choice's name."""
        return {}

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

    def objective(self, parameters: tf.Tensor, actions: tf.Tensor, noise: Noise) -> tf.Tensor:
        """What cloning maximises, for a head that `has_own_objective`."""
        raise NotImplementedError

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        """After a loss that learned no spread: this head with that of `actions` around its own."""
        return self

    def critic_inputs(self, actions: tf.Tensor) -> tf.Tensor:
        """A batch's actions, with each choice as one-hot."""
        columns = []
        for index, name in enumerate(self.spec.action_names):
            column, labels = actions[:, index : index + 1], self.spec.labels_of(name)
            columns.append(tf.one_hot(tf.cast(column[:, 0], tf.int32), len(labels)) if labels else column)
        return tf.concat(columns, 1) if self.spec.choice_names else actions

    def to_json(self) -> Json:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "spec"}
        return {"kind": type(self).__module__.rpartition(".")[2].replace("_", "-"), **own}

    @staticmethod
    def from_json(spec: Spec, content: Json) -> Head:
        own = {name: tuple(value) if isinstance(value, list) else value for name, value in content.items()}
        head: Head = plugin("policies/heads", str(own.pop("kind"))).HEAD(spec, **own)
        return head

"""One choice among the log's labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from coil_tf.base.backend import tf, tfp
from coil_tf.policies.head import Head, Output
from coil_tf.policies.ops import Array, Ops, RandomOps


@dataclass(frozen=True)
class Categorical(Head):
    def outputs(self) -> list[Output]:
        return [Output(self.spec.action_names[0], label) for label in self.spec.labels]

    def probabilities(self, ops: Ops, parameters: Array) -> dict[str, Array]:
        return {self.spec.action_names[0]: ops.softmax(parameters)}

    def act(self, ops: Ops, parameters: Array) -> Array:
        return ops.best(parameters, self.spec.labels)

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        return ops.best(parameters + ops.gumbel_like(parameters), self.spec.labels)

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        return tfp.distributions.Categorical(parameters)

    def log_probs(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self.distribution(parameters).log_prob(tf.cast(actions[:, 0], tf.int32))


HEAD = Categorical

"""One choice among the log's labels."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.policies.head import Head
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops, RandomOps

NEW_LABEL_LOGIT = -10


@dataclass(frozen=True)
class Categorical(Head):
    def layers(self, features: int) -> list[Dense]:
        return [Dense("output", features, len(self.spec.labels))]

    def act(self, ops: Ops, parameters: Array) -> Array:
        return ops.best(parameters, self.spec.labels)

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        return ops.best(parameters + ops.gumbel_like(parameters), self.spec.labels)

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        return tfp.distributions.Categorical(parameters)

    def log_probs(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self.distribution(parameters).log_prob(tf.cast(actions[:, 0], tf.int32))

    def continued(self, earlier: Head, weights: Sequence[np.ndarray]) -> tuple[Self, Sequence[np.ndarray]]:
        known = earlier.spec.labels
        new = [label for label in self.spec.labels if label not in known]
        kernel = np.pad(weights[0], ((0, 0), (0, len(new))))
        bias = np.pad(weights[1], (0, len(new)), constant_values=NEW_LABEL_LOGIT)
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, labels=(*known, *new))), [kernel, bias]


HEAD = Categorical

"""A Gaussian through tanh over several steps' amounts."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.planning_head import PlanningHead


@dataclass(frozen=True)
class GaussianPlan(PlanningHead):
    log_std: tuple[float, ...] = ()

    def plan(self, ops: Ops, parameters: Array) -> Array:
        return self._whole.act(ops, parameters)

    def sampled_plan(self, ops: RandomOps, parameters: Array) -> Array:
        return self._whole.sample(ops, parameters)

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        """Over the first step's action."""
        size = self.spec.action_size
        return Gaussian(self.spec, self.log_std[:size]).distribution(parameters[:, :size], unit)

    def log_probs(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self._whole.log_probs(parameters, actions) / self.chunk

    def closeness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self._whole.closeness(parameters, actions) / self.chunk

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        return dataclasses.replace(self, log_std=self._whole.with_spread(parameters, actions).log_std)

    @cached_property
    def _whole(self) -> Gaussian:
        names = self.spec.action_names * self.chunk
        return Gaussian(Spec(self.spec.fields, names, (-1.0,) * len(names), (1.0,) * len(names)), self.log_std)


HEAD = GaussianPlan

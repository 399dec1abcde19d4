"""A Gaussian through tanh, for amounts."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.policies.head import Head
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.tensorflow_ops import TensorFlowOps

logger = logging.getLogger(__name__)

LOG_STD_RANGE = (-10.0, 2.0)
LEAST_RADIUS = 1e-30  # a column that never changes has no width


@dataclass(frozen=True)
class Gaussian(Head):
    log_std: tuple[float, ...] = ()  # a value a column; zeros without
    learned_std: bool = False  # the layer gives a second log std for each row, which is added
    squash: bool = True  # tanh, or else a plain clip

    def layers(self, features: int) -> list[Dense]:
        return [Dense("output", features, self._outputs)]

    def act(self, ops: Ops, parameters: Array) -> Array:
        return self._in_units(ops, self._mean(ops, parameters))

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        mean = self._mean(ops, parameters)
        return self._in_units(ops, mean + ops.normal_like(mean) * ops.exp(self._log_std(ops, parameters)))

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        from coil_tf.policies.distributions import TanhNormal

        ops = TensorFlowOps()
        mean, log_std = self._mean(ops, parameters), self._log_std(ops, parameters)
        centre, radius = self._scale[0], np.maximum(self._scale[1], LEAST_RADIUS)
        if unit:
            centre, radius = np.zeros_like(centre), np.ones_like(radius)
        if self.squash:
            return TanhNormal(mean, log_std, tf.constant(centre), tf.constant(radius))
        return tfp.distributions.Independent(
            tfp.distributions.Normal(centre + radius * mean, radius * tf.exp(log_std)), 1
        )

    def closeness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """The log-density of a Gaussian around the action itself, up to constants."""
        return -tf.reduce_sum(tf.square(tf.tanh(parameters) - actions), -1)

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        typical = np.tanh(parameters)
        # To first order, tanh shrinks a deviation by its slope.
        variance = np.square(actions - typical).mean(0) / (np.square(1 - typical**2).mean(0) + 1e-6)
        return self.with_log_std(0.5 * np.log(np.clip(variance, 1e-8, 1), dtype=np.float32))

    def with_log_std(self, log_std: np.ndarray) -> Self:
        return dataclasses.replace(self, log_std=tuple(log_std.tolist()))

    def continued(self, earlier: Head, weights: Sequence[np.ndarray]) -> tuple[Self, Sequence[np.ndarray]]:
        low, high = np.minimum(earlier.spec.low, self.spec.low), np.maximum(earlier.spec.high, self.spec.high)
        spec = dataclasses.replace(self.spec, low=tuple(low.tolist()), high=tuple(high.tolist()))
        if (spec.low, spec.high) != (earlier.spec.low, earlier.spec.high):
            logger.info("The data's action bounds are wider than the earlier policy's, whose actions are stretched.")
        # The half of the layer that holds a learned std is added or dropped.
        fitted = [np.concatenate([weight, np.zeros_like(weight)], -1)[..., : self._outputs] for weight in weights]
        return dataclasses.replace(self, spec=spec), fitted

    @property
    def _outputs(self) -> int:
        return self.spec.action_size * (2 if self.learned_std else 1)

    @cached_property
    def _scale(self) -> tuple[np.ndarray, ...]:
        return self.spec.action_centre, self.spec.action_radius, *self.spec.float32_bounds()

    def _mean(self, ops: Ops, parameters: Array) -> Array:
        return ops.columns(parameters, 0, self.spec.action_size)

    def _log_std(self, ops: Ops, parameters: Array) -> Array:
        size = self.spec.action_size
        fixed = np.array(self.log_std or np.zeros(size), np.float32)
        total = ops.columns(parameters, size, 2 * size) + fixed if self.learned_std else fixed
        return ops.clip(total, *LOG_STD_RANGE)

    def _in_units(self, ops: Ops, values: Array) -> Array:
        centre, radius, low, high = self._scale
        return ops.clip((ops.tanh(values) if self.squash else values) * radius + centre, low, high)


HEAD = Gaussian

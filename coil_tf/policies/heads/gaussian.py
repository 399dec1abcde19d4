"""A Gaussian through tanh, for amounts."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.policies.head import Head, Output
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.tensorflow_ops import TensorFlowOps

LOG_STD_RANGE = (-10.0, 2.0)
LEAST_RADIUS = 1e-30  # a column that never changes has no width


@dataclass(frozen=True)
class Gaussian(Head):
    log_std: tuple[float, ...] = ()  # a value a column; zeros without
    learned_std: bool = False  # the layer gives a second log std for each row, which is added
    squash: bool = True  # tanh, or else a plain clip

    def outputs(self) -> list[Output]:
        spreads = (False, True) if self.learned_std else (False,)
        return [Output(name, spread=spread) for spread in spreads for name in self.spec.action_names]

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

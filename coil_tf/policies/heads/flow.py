"""Flow matching (Lipman et al., 2023): a network carries noise to one of the plans that the log shows.

Where several plans are right it settles on one, and not on their mean. It is deterministic unless sampled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.policies.head import Noise
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.planning_head import PLAN_NUMBERS, PlanningHead

EULER_STEPS = 8
FREQUENCIES = np.repeat(np.pi * np.array([0.5, 1, 2, 4], np.float32), 2)
PHASES = np.tile(np.array([0, np.pi / 2], np.float32), 4)
NOISE_SCALE = 0.8
JUDGING_TIME = 0.5
LARGEST_FEATURE = 1e3  # its square must stay finite
LEAST_ROWS_A_STEP = 256  # a small batch, as with pictures, gets several draws of noise a row


class Condition(NamedTuple):
    """The head's parameters: all that its network needs beside a guess."""

    ops: Ops  # with the layers
    seen: Array  # the features' share of the first layer
    centre: Array  # the plan that a flow's 0 stands for


@dataclass(frozen=True)
class Flow(PlanningHead):
    has_own_objective: ClassVar[bool] = True
    width: int = 256
    blocks: int = 3
    anchors: tuple[int, ...] = ()  # for each action column, the observed column that it is a target for, or -1
    mean: tuple[float, ...] = ()  # of a plan less its anchors, a value an output
    spread: tuple[float, ...] = ()

    def layers(self, features: int) -> list[Dense]:
        size = len(self.outputs())
        return [
            Dense("seen", features, self.width, gain=0.7),
            Dense("guess", size + len(PHASES), self.width, gain=0.7),
            *(Dense(f"block_{index}", self.width, self.width, gain=1.0) for index in range(self.blocks)),
            Dense("output", self.width, size, gain=0.1),
        ]

    def parameters(self, ops: Ops, features: Array, rows: Array) -> Condition:
        kernel, bias = self._anchoring
        centre = (
            ops.affine(ops.columns(rows, 0, len(kernel)), kernel, bias) if kernel.any() else ops.zeros(rows, 1) + bias
        )
        return Condition(
            ops,
            ops.as_float32(ops.layers["seen"](ops.clip(ops.as_float32(features), -LARGEST_FEATURE, LARGEST_FEATURE))),
            centre,
        )

    def plan(self, ops: Ops, parameters: Condition) -> Array:
        return self.carried(parameters, ops.zeros(parameters.centre, len(self.mean)))

    def numbered_plan(self, ops: Ops, parameters: Condition, number: Array) -> Array:
        """From one noise, a plan that changes nothing is made again for ever. So each number has its own, fixed."""
        size = len(self.mean)
        return self.carried(
            parameters, ops.affine(ops.one_hot(number, PLAN_NUMBERS), self._noises, np.zeros(size, np.float32))
        )

    def sampled_plan(self, ops: RandomOps, parameters: Condition) -> Array:
        return self.carried(parameters, ops.normal_like(parameters.centre))

    def carried(self, condition: Condition, guess: Array) -> Array:
        """The plan that the flow takes noise to."""
        zeros = condition.ops.zeros(guess, 1)
        for waves in self._waves:
            guess = guess + self._velocity(condition, guess, zeros + waves) * (1 / EULER_STEPS)
        return guess * self._spread + condition.centre

    def distribution(self, parameters: Condition, unit: bool = False) -> Any:
        """Over the first step's action. It has `sample` and `mode`, and no density."""
        from coil_tf.policies.distributions import Transported

        def action(noise: tf.Tensor) -> tf.Tensor:
            copies = tf.shape(noise)[0] // tf.shape(parameters.centre)[0]
            tiled = Condition(parameters.ops, *(tf.tile(part, [copies, 1]) for part in parameters[1:]))
            plan = self.carried(tiled, noise)
            return plan[:, : self.spec.action_size] if unit else self.first_action(parameters.ops, plan)

        return Transported(action, parameters.centre, self.spec.action_size)

    def objective(self, parameters: Condition, actions: tf.Tensor, noise: Noise) -> tf.Tensor:
        copies = max(1, LEAST_ROWS_A_STEP // actions.shape[0])
        target = tf.tile((actions - parameters.centre) / self._spread, [copies, 1])
        condition = parameters._replace(seen=tf.tile(parameters.seen, [copies, 1]))
        return self._fit(condition, target, noise.normal(*target.shape), noise.uniform(target.shape[0], 1))

    def closeness(self, parameters: Condition, actions: tf.Tensor) -> tf.Tensor:
        """How well the flow, halfway from zero noise, points at the logged plan. It draws nothing, so picks repeat."""
        target = (actions - parameters.centre) / self._spread
        return self._fit(parameters, target, tf.zeros_like(target), parameters.ops.zeros(target, 1) + JUDGING_TIME)

    log_probs = closeness

    def _fit(self, condition: Condition, target: tf.Tensor, start: tf.Tensor, time: tf.Tensor) -> tf.Tensor:
        velocity = self._velocity(condition, start + time * (target - start), tf.sin(time * FREQUENCIES + PHASES))
        return -tf.reduce_mean(tf.square(velocity - (target - start)), -1)

    def _velocity(self, condition: Condition, guess: Array, waves: Array) -> Array:
        ops = condition.ops
        hidden = condition.seen + ops.as_float32(ops.layers["guess"](ops.concat([guess, waves])))
        for index in range(self.blocks):
            hidden = hidden + ops.silu(ops.as_float32(ops.layers[f"block_{index}"](ops.normalised(hidden))))
        return ops.as_float32(ops.layers["output"](ops.normalised(hidden)))

    @cached_property
    def _noises(self) -> np.ndarray:
        """The first is zero. NumPy keeps `RandomState`'s numbers the same in every release."""
        noises = NOISE_SCALE * np.random.RandomState(0).standard_normal((PLAN_NUMBERS, len(self.mean)))
        noises[0] = 0
        return noises.astype(np.float32)

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        return [np.sin(index / EULER_STEPS * FREQUENCIES + PHASES) for index in range(EULER_STEPS)]

    @cached_property
    def _spread(self) -> np.ndarray:
        return np.array(self.spread, np.float32)

    @cached_property
    def _anchoring(self) -> tuple[np.ndarray, np.ndarray]:
        kernel, bias = anchoring(self.spec, self.anchors)
        return np.tile(kernel, self.chunk), np.tile(bias, self.chunk) + np.array(self.mean, np.float32)


def anchoring(spec: Spec, anchors: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The map from an observation to the action, in [-1, 1], that equals its anchors. Other columns get 0."""
    kernel, bias = (
        np.zeros((spec.observation_size, spec.action_size), np.float32),
        np.zeros(spec.action_size, np.float32),
    )
    for action, column in enumerate(anchors):
        if column >= 0:
            kernel[column, action] = 1 / spec.action_radius[action]
            bias[action] = -spec.action_centre[action] / spec.action_radius[action]
    return kernel, bias


HEAD = Flow

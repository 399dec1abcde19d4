"""A policy with what it remembers of its episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coil_tf.policies import memory
from coil_tf.policies.design import Design
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.observations import Observations, shaped
from coil_tf.schema.bridging import Bridge


class Controller:
    """What `Actor.controller` returns."""

    def __init__(self, design: Design, ops: NumpyOps, observations: Observations) -> None:
        self.design, self.ops, self._observations = design, ops, observations
        self._size = design.spec.observation_size
        self.reset()

    def reset(self) -> None:
        self._bridge = Bridge(self.design.spec.habits, self._size)
        self.state = np.zeros((1, memory.state_size(self.design)), np.float32)
        self.familiar = True

    def __call__(self, observation: Any) -> Any:
        rows, shape = self.rows(observation)
        pictures = self.pictures(observation)
        if not self.state.size or not len(rows):  # nothing to remember
            return shaped(self.design.act(self.ops, rows, None, self.design.vision.reduced(self.ops, pictures)), shape)
        actions = [
            step_together([self], rows[index : index + 1], [own[index : index + 1] for own in pictures])
            for index in range(len(rows))
        ]
        if isinstance(actions[0], dict):
            return shaped({name: np.concatenate([action[name] for action in actions]) for name in actions[0]}, shape)
        return shaped(np.concatenate(actions), shape)

    def pictures(self, observation: Any) -> list[np.ndarray]:
        return self._observations.pictures(observation)

    def rows(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """As `Observations.rows`, but bridged. Where nothing came before a gap, the log's mean stands in."""
        inputs = self.design.inputs
        rows, shape, unseen = self._observations.rows_and_unseen(observation)
        values, trusted = self._bridge(rows[:, : self._size])
        if len(rows):
            self.familiar = bool(trusted[-1] and not inputs.outside(values[-1]).any() and not unseen[-1].any())
        values = np.where(np.isnan(values), inputs.typical, values)
        return np.concatenate([values, rows[:, self._size :]], 1, dtype=np.float32), shape


def step_together(controllers: Sequence[Controller], rows: np.ndarray, pictures: Sequence[np.ndarray]) -> Any:
    """One step of each of a policy's controllers, as one batch."""
    design, ops = controllers[0].design, controllers[0].ops
    state = np.concatenate([controller.state for controller in controllers])
    all_have_plans = design.head.carried_out > 1 and bool((state[:, -1] > 0).all())
    parameters = None
    if not all_have_plans:
        parameters = memory.parameters(design, ops, rows, state, design.vision.reduced(ops, pictures))
    actions, state = memory.step(design, ops, rows, state, parameters)
    for index, controller in enumerate(controllers):
        controller.state = state[index : index + 1]
    return actions

"""A policy with what it remembers of its episode."""

from typing import Any

import numpy as np

from coil_tf.logs.bridging import Bridge
from coil_tf.policies.design import Design
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.observations import Observations, shaped


class Controller:
    """What `Actor.controller` returns."""

    def __init__(self, design: Design, ops: NumpyOps, observations: Observations) -> None:
        self._design, self._ops, self._observations = design, ops, observations
        self._size = design.spec.observation_size
        self.reset()

    def reset(self) -> None:
        self._bridge = Bridge(self._design.spec.habits, self._size)
        self.familiar = True

    def __call__(self, observation: Any) -> Any:
        rows, shape = self.rows(observation)
        return shaped(self._design.act(self._ops, rows), shape)

    def rows(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """As `Observations.rows`, but bridged. Where nothing came before a gap, the log's mean stands in."""
        inputs = self._design.inputs
        rows, shape = self._observations.rows(observation)
        values, trusted = self._bridge(rows[:, : self._size])
        if len(rows):
            self.familiar = bool(trusted[-1] and not inputs.outside(values[-1]).any())
        values = np.where(np.isnan(values), inputs.typical, values)
        return np.concatenate([values, rows[:, self._size :]], 1, dtype=np.float32), shape

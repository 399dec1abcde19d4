"""From a row, which holds the raw observation and then the extras, to what an encoder takes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.policies.ops import Array, Ops

LARGEST_INPUT = 1e12  # keeps every layer finite, whatever is sent
CYCLES = {"none": (), "day": (24.0, 12.0, 8.0), "week": (24.0, 12.0, 8.0, 168.0, 84.0, 56.0)}  # in hours
FAMILIAR_MARGIN = 0.1  # of the range that was seen
SPREADS_WITHOUT_A_RANGE = 6


@dataclass(frozen=True, eq=False)
class Inputs:
    """Numbers are scaled, words become one-hot, and the time becomes waves. What is unknown becomes zeros."""

    spec: Spec
    shift: np.ndarray
    gain: np.ndarray  # 0 for a column that is ignored
    clock: str = "none"  # one of CYCLES
    seen: np.ndarray | None = None  # [3, observation size]: the least, mean and greatest value of the log

    @cached_property
    def size(self) -> int:
        return len(self.feature_names())

    def feature_names(self) -> list[Hashable]:
        numbers = [(field.name, index) for field in self.spec.fields for index in range(field.size)]
        words = [(category.name, label) for category in self.spec.extras.categories for label in category.labels]
        return [*numbers, *words, *self._waves]

    def compute(self, ops: Ops, rows: Array) -> Array:
        column = self.spec.observation_size
        parts = [ops.clip((ops.columns(rows, 0, column) - self.shift) * self.gain, -LARGEST_INPUT, LARGEST_INPUT)]
        for category in self.spec.extras.categories:
            parts.append(ops.one_hot(ops.columns(rows, column, column + 1), len(category.labels)))
            column += 1
        if self._waves:
            hours = ops.columns(rows, column, column + 1)
            periods, phases = np.array(self._waves, np.float32).T
            known = ops.clip(hours + 1.0, 0.0, 1.0)
            parts.append(ops.sin(hours * (2 * np.pi / periods) + phases) * known)
        return ops.concat(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def _waves(self) -> list[tuple[float, float]]:
        return [(period, phase) for period in CYCLES[self.clock] for phase in (0.0, math.pi / 2)]

    @property
    def typical(self) -> np.ndarray:
        return self.shift if self.seen is None else self.seen[1]

    def outside(self, observations: np.ndarray) -> np.ndarray:
        """Which values lie clearly outside what the policy learned from."""
        low, high = self._familiar_range
        return np.asarray(~((observations >= low) & (observations <= high)))

    @cached_property
    def _familiar_range(self) -> tuple[np.ndarray, np.ndarray]:
        if self.seen is None:  # only the scaling tells of the data, and only if there is any
            known = (self.gain > 0) & (self.gain != 1)
            reach = np.where(known, SPREADS_WITHOUT_A_RANGE / np.where(known, self.gain, 1), np.inf)
            return self.shift - reach, self.shift + reach
        least, _, greatest = self.seen.astype(np.float64)
        margin = FAMILIAR_MARGIN * (greatest - least) + 1e-6 * np.abs(greatest)
        return least - margin, greatest + margin

    def to_json(self) -> Json:
        seen = None if self.seen is None else self.seen.tolist()
        return {"shift": self.shift.tolist(), "gain": self.gain.tolist(), "clock": self.clock, "seen": seen}

    @classmethod
    def from_json(cls, spec: Spec, content: Json) -> "Inputs":
        shift, gain = np.array(content["shift"], np.float32), np.array(content["gain"], np.float32)
        seen = np.array(content["seen"], np.float32) if content.get("seen") else None
        return cls(spec, shift, gain, content.get("clock", "none"), seen)

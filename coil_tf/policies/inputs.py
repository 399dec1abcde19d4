"""From a row, which holds the raw observation and then the extras, to what an encoder takes."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.policies.ops import Array, Ops

LARGEST_INPUT = 1e12  # keeps every layer finite, whatever is sent
CYCLES = {"none": (), "day": (24.0, 12.0, 8.0), "week": (24.0, 12.0, 8.0, 168.0, 84.0, 56.0)}  # in hours
PHASES = (0.0, math.pi / 2)
LARGEST_CHANGE = 20.0  # in spreads of the log's changes; more is a jump, not a speed
FAMILIAR_MARGIN = 0.1  # of the range that was seen
SPREADS_WITHOUT_A_RANGE = 6
ARRAYS = ("shift", "gain", "seen", "change_gain", "hold_limits", "weekdays")
PAIRS = tuple(itertools.combinations_with_replacement(range(4), 2))  # of a quaternion's parts
FACTORS = tuple(np.eye(4, dtype=np.float32)[:, list(side)] for side in zip(*PAIRS, strict=True))


class Products(NamedTuple):
    """An observed quaternion, which enters as the products of its parts."""

    columns: tuple[int, ...]
    shift: tuple[float, ...]
    gain: float


def quaternion_products(ops: Ops, quaternions: Array) -> Array:
    """Return the product of each pair of parts. They tell the rotation, and are the same for q and -q."""
    first, second = (ops.affine(quaternions, factor, np.zeros(len(PAIRS), np.float32)) for factor in FACTORS)
    return first * second


@dataclass(frozen=True, eq=False)
class Inputs:
    """Numbers are scaled, words become one-hot, and the time becomes waves. What is unknown becomes zeros.

    With a history, the `past` holds the earlier observations, newest first. Each is followed by 1, or by 0 if there
    was none. They enter as changes, which is what tells of speeds.
    """

    spec: Spec
    shift: np.ndarray
    gain: np.ndarray  # 0 for a column that is ignored
    clock: str = "none"  # one of CYCLES
    seen: np.ndarray | None = None  # [3, observation size]: the least, mean and greatest value of the log
    angles: tuple[tuple[int, float], ...] = ()  # columns that wrap around, each with its full turn
    history: int = 1  # observations in view, the newest included
    change_gain: np.ndarray | None = None  # for the changes of `numbers` from one observation to the next
    quaternions: tuple[Products, ...] = ()
    jittered: tuple[int, ...] = ()  # columns that training adds noise to
    hold_limits: np.ndarray | None = None  # the rows for which each column may keep its value; 0 for any number
    weekdays: np.ndarray | None = None  # 1 for each day from Monday on that the log had, if it lacked some

    @cached_property
    def size(self) -> int:
        return len(self.feature_names())

    @property
    def past_size(self) -> int:
        return (self.history - 1) * (self.spec.observation_size + 1)

    def feature_names(self) -> list[Hashable]:
        numbers: list[Hashable] = [(field.name, index) for field in self.spec.fields for index in range(field.size)]
        numbers += [(numbers[column], phase) for column, _ in self.angles for phase in PHASES]
        numbers += [(numbers[own.columns[0]], pair) for own in self.quaternions for pair in PAIRS]
        words = [(category.name, label) for category in self.spec.extras.categories for label in category.labels]
        changes = [(back, name) for back in range(1, self.history) for name in (*numbers, "known")]
        return [*numbers, *words, *self._waves, *changes]

    def numbers(self, ops: Ops, observations: Array) -> Array:
        scaled = ops.clip((observations - self.shift) * self.gain, -LARGEST_INPUT, LARGEST_INPUT)
        if not self.gain.any():  # TFLite's converter would fold a product with zeros into a constant of no rows
            scaled = ops.zeros(observations, len(self.gain))
        parts = [ops.sin(ops.affine(observations, *self._turns))] if self.angles else []
        for columns, shift, gain in self.quaternions:
            quaternion = ops.concat([ops.columns(observations, column, column + 1) for column in columns])
            products = quaternion_products(ops, ops.clip(quaternion, -2.0, 2.0))
            parts.append((products - np.array(shift, np.float32)) * gain)
        return ops.concat([scaled, *parts]) if parts else scaled

    @cached_property
    def _turns(self) -> tuple[np.ndarray, np.ndarray]:
        """The map from an observation to each angle in radians, twice: a quarter turn on, its sine is the cosine."""
        kernel = np.zeros((self.spec.observation_size, len(self.angles)), np.float32)
        for place, (column, turn) in enumerate(self.angles):
            kernel[column, place] = 2 * math.pi / turn
        return kernel.repeat(2, 1), np.array(PHASES * len(self.angles), np.float32)

    def compute(self, ops: Ops, rows: Array, past: Array = None) -> Array:
        column = self.spec.observation_size
        parts = [self.numbers(ops, ops.columns(rows, 0, column))] if column else []
        for category in self.spec.extras.categories:
            parts.append(ops.one_hot(ops.columns(rows, column, column + 1), len(category.labels)))
            column += 1
        if self._waves:
            hours = ops.columns(rows, column, column + 1)
            periods, phases = np.array(self._waves, np.float32).T
            known = ops.clip(hours + 1.0, 0.0, 1.0)
            parts.append(ops.sin(hours * (2 * np.pi / periods) + phases) * known)
        if self.history > 1:
            parts += self._changes(ops, parts[0], ops.zeros(rows, self.past_size) if past is None else past)
        if not parts:  # it sees pictures alone
            return ops.zeros(rows, 0)
        return ops.concat(parts) if len(parts) > 1 else parts[0]

    def _changes(self, ops: Ops, later: Array, past: Array) -> list[Array]:
        parts, size = [], self.spec.observation_size
        for start in range(0, self.past_size, size + 1):
            earlier = self.numbers(ops, ops.columns(past, start, start + size))
            known = ops.columns(past, start + size, start + size + 1)
            parts += [ops.clip((later - earlier) * known * self.change_gain, -LARGEST_CHANGE, LARGEST_CHANGE), known]
            later = earlier
        return parts

    @cached_property
    def _waves(self) -> list[tuple[float, float]]:
        return [(period, phase) for period in CYCLES[self.clock] for phase in PHASES]

    @property
    def typical(self) -> np.ndarray:
        return self.shift if self.seen is None else self.seen[1]

    def outside(self, observations: np.ndarray) -> np.ndarray:
        """Which values lie clearly outside what the policy learned from."""
        low, high = self.familiar_range
        return np.asarray(~((observations >= low) & (observations <= high)))

    @cached_property
    def familiar_range(self) -> tuple[np.ndarray, np.ndarray]:
        if self.seen is None:  # only the scaling tells of the data, and only if there is any
            known = (self.gain > 0) & (self.gain != 1)
            reach = np.where(known, SPREADS_WITHOUT_A_RANGE / np.where(known, self.gain, 1), np.inf)
            return self.shift - reach, self.shift + reach
        least, _, greatest = self.seen.astype(np.float64)
        margin = FAMILIAR_MARGIN * (greatest - least) + 1e-6 * np.abs(greatest)
        return least - margin, greatest + margin

    def to_json(self) -> Json:
        arrays = {name: getattr(self, name) for name in ARRAYS}
        lists = {name: array.tolist() for name, array in arrays.items() if array is not None}
        lists |= {name: getattr(self, name) for name in ("quaternions", "jittered") if getattr(self, name)}
        return lists | {"clock": self.clock, "angles": self.angles, "history": self.history}

    @classmethod
    def from_json(cls, spec: Spec, content: Json) -> "Inputs":
        own: Json = {name: np.array(content[name], np.float32) for name in ARRAYS if content.get(name) is not None}
        own["angles"] = tuple((int(column), float(turn)) for column, turn in content.get("angles", ()))
        own["quaternions"] = tuple(
            Products(tuple(map(int, columns)), tuple(map(float, shift)), float(gain))
            for columns, shift, gain in content.get("quaternions", ())
        )
        own["jittered"] = tuple(map(int, content.get("jittered", ())))
        return cls(spec, clock=content.get("clock", "none"), history=int(content.get("history", 1)), **own)

"""A policy with what it remembers of its episode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.data.oddities import HoldCounter, is_blank, on_other_day
from coil_tf.policies import memory
from coil_tf.policies.design import Design
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.moments import Moment
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.observations import Observations, shaped
from coil_tf.schema.clock import HOUR, OTHER_STEP, Clock, elapsed
from coil_tf.schema.imputer import Imputer


@dataclass
class _Series:
    """What is remembered of one machine or episode."""

    bridge: Imputer
    holds: HoldCounter
    state: np.ndarray
    time: Moment | None = None  # of its last row
    gap: int = 0  # before that


class Controller:
    """What `Actor.controller` returns."""

    def __init__(self, design: Design, ops: NumpyOps, observations: Observations) -> None:
        self.design, self.ops, self._observations = design, ops, observations
        self._size, self._clock = design.spec.observation_size, design.spec.schema.clock or Clock()
        self._readings = Readings(None)  # what rules see of the rows that were bridged last
        self.reset()

    def reset(self) -> None:
        self._id: tuple[str, ...] | None = None
        self._series = self._fresh()
        self._others: dict[tuple[str, ...] | None, _Series] = {}
        self._last: memory.Step | None = None
        self.familiar, self.repeated_time = True, False

    @property
    def limited(self) -> bool:
        """Whether a limit changed the last action."""
        return self._last is not None and self._last.limited is not None and bool(self._last.limited[-1].any())

    def probabilities(self) -> dict[str, np.ndarray]:
        """Return those of each choice's labels at the last step, by the choice's name."""
        chances = memory.probabilities(self.design, self.ops, self._last) if self._last else {}
        return {name: own[-1] for name, own in chances.items()}

    @property
    def state(self) -> np.ndarray:
        return self._series.state

    @state.setter
    def state(self, state: np.ndarray) -> None:
        self._series.state = state

    def __call__(self, observation: Any) -> Any:
        reading, pictures = self._observations.read(observation, in_series=True), self.pictures(observation)
        count, actions, start = len(reading.rows), [], 0
        is_doubtful, weekdays = np.asarray(reading.unseen.any(1)), self.design.inputs.weekdays
        for own in pictures:
            is_doubtful |= is_blank(own)
        ids = reading.ids if len(reading.ids) == count else reading.ids[:1] * count  # one may stand for all rows
        times = reading.moments if len(reading.moments) == count else reading.moments[:1] * count
        for row in range(count if ids or times else 0):
            own_id, time = ids[row] if ids else self._id, times[row] if times else None
            series = self._series
            if own_id != self._id:
                series = self._others.pop(own_id) if own_id in self._others else self._fresh()
            gap, earlier = self._gap(series.time, time), series.gap
            if self._clock.pause and gap > self._clock.pause:
                series = self._fresh()
            if series is not self._series:
                actions += [self._act(reading.rows, is_doubtful, pictures, slice(start, row))] if row > start else []
                self._turn_to(own_id, series)
                start = row
            self.repeated_time = time is not None and time == series.time
            series.time, series.gap = time, gap
            is_doubtful[row] |= self._is_off_step(gap, earlier)
            if time and weekdays is not None:
                is_doubtful[row] |= on_other_day(weekdays, time.wall)
        actions.append(self._act(reading.rows, is_doubtful, pictures, slice(start, count)))
        return shaped(_joined(actions), reading.shape)

    def pictures(self, observation: Any) -> list[np.ndarray]:
        return self._observations.pictures(observation)

    def rows(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """As `Observations.rows`, but bridged."""
        reading = self._observations.read(observation)
        return self._bridge(reading.rows, np.asarray(reading.unseen.any(1))), reading.shape

    def _fresh(self) -> _Series:
        state = np.zeros((1, memory.state_size(self.design)), np.float32)
        return _Series(
            Imputer(self.design.spec.schema.rules, self._size), HoldCounter(self.design.inputs.hold_limits), state
        )

    def _turn_to(self, own_id: tuple[str, ...] | None, series: _Series) -> None:
        if own_id != self._id:
            self._others[self._id] = self._series
        if len(self._others) > limits.SERIES:  # episodes end without notice, so the one heard of least lately goes
            del self._others[next(iter(self._others))]
        self._id, self._series = own_id, series

    def _gap(self, before: Moment | None, time: Moment | None) -> int:
        if not before or not time:
            return 0
        gap = time.instant - before.instant if time.zoned == before.zoned else time.wall - before.wall
        return gap if time.zoned or gap <= HOUR else int(elapsed(np.array([gap]), np.array([before.wall]))[0])

    def _is_off_step(self, gap: int, earlier: int) -> bool:
        if not self._clock.step or self._clock.step <= gap * OTHER_STEP <= self._clock.step * OTHER_STEP**2:
            return False  # the usual case, which must be quick
        return bool(self._clock.off_step(np.array([gap]), np.array([earlier]), self.state.size > 0)[0])

    def _act(self, rows: np.ndarray, is_doubtful: np.ndarray, pictures: list[np.ndarray], part: slice) -> Any:
        rows, pictures = self._bridge(rows[part], is_doubtful[part]), [own[part] for own in pictures]
        if not len(rows):
            return self.design.act(self.ops, rows, None, self.design.vision.reduced(self.ops, pictures))
        # With nothing to remember, all rows go at once.
        steps = [slice(index, index + 1) for index in range(len(rows))] if self.state.size else [slice(None)]
        actions = []
        for own in steps:
            readings = Readings(self._readings.rows[own], self._readings.trusted[own])
            step = _step(self.design, self.ops, rows[own], self.state, [picture[own] for picture in pictures], readings)
            actions.append(step.action)
            self.state, self._last = step.state, step
        return _joined(actions)

    def _bridge(self, rows: np.ndarray, is_doubtful: np.ndarray) -> np.ndarray:
        """Fill gaps and outliers, and judge the rows. Where nothing came before a gap, the log's mean stands in."""
        inputs = self.design.inputs
        values, trusted = self._series.bridge(rows[:, : self._size])
        trusted = trusted & ~is_doubtful
        if inputs.hold_limits is not None:
            trusted &= ~self._series.holds.frozen(values).any(1)
        if len(rows):
            self.familiar = bool(trusted[-1] and not inputs.outside(values[-1]).any())
        values = np.where(np.isnan(values), inputs.typical, values)
        bridged = np.concatenate([values, rows[:, self._size :]], 1, dtype=np.float32)
        seen = np.where(np.isnan(rows), bridged, rows) if self.design.limits else bridged
        self._readings = Readings(seen, trusted[:, None])
        return bridged


def _joined(actions: list[Any]) -> Any:
    if len(actions) == 1:
        return actions[0]
    if isinstance(actions[0], dict):
        return {name: np.concatenate([action[name] for action in actions]) for name in actions[0]}
    return np.concatenate(actions)


def _step(
    design: Design,
    ops: NumpyOps,
    rows: np.ndarray,
    state: np.ndarray,
    pictures: Sequence[np.ndarray],
    readings: Readings,
) -> memory.Step:
    parameters, pictures = None, design.vision.reduced(ops, pictures)
    if not memory.is_within_chunk(design, state):
        parameters = memory.parameters(design, ops, rows, state, pictures)
    return memory.step(design, ops, rows, state, parameters, readings, pictures)


def step_together(controllers: Sequence[Controller], rows: np.ndarray, pictures: Sequence[np.ndarray]) -> Any:
    """Take one step of each of a policy's controllers as one batch, on what their `rows` have just returned."""
    state = np.concatenate([controller.state for controller in controllers])
    seen = [controller._readings for controller in controllers]
    readings = Readings(np.concatenate([own.rows for own in seen]), np.concatenate([own.trusted for own in seen]))
    step = _step(controllers[0].design, controllers[0].ops, rows, state, pictures, readings)
    for index, controller in enumerate(controllers):
        controller.state = step.state[index : index + 1]
    return step.action

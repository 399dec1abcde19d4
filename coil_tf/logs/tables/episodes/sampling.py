"""The rate at which a log was sampled, and where it departs from that."""

import dataclasses
from typing import NamedTuple

import numpy as np

from coil_tf.base.text import counted
from coil_tf.logs.log import Remarks, starts_of, warning
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.regression import without_tails
from coil_tf.schema import hints
from coil_tf.schema.clock import DAY, HOLE_SHARE, HOLE_STEPS, OTHER_STEP, STEP_SAMPLE, Clock, duration, usual_step

FEWEST_ROWS, MOST_EPISODES, MOST_ROWS = 8, 400, 2000  # that a rate is measured on
MOST_TURNS = 9
MUCH_LOST = 0.1  # of an episode's rows


class Sampling(NamedTuple):
    clock: Clock | None = None
    durations: np.ndarray | None = None  # how many usual steps each row's reward stands for, if that is uneven
    remarks: Remarks = Remarks()


def measure(parsed: Parsed, grouping: Grouping) -> Sampling:
    times = parsed.times or parsed.stamps
    name = next((name for name in parsed.counters if hints.says(hints.TIME, name)), "")
    if not times and not name:
        counted_off = "step" in parsed.small and grouping.later_rows is None
        return Sampling(remarks=_lost_steps(parsed, grouping) if counted_off else Remarks())
    values, starts = times.instants if times else parsed.counters[name], starts_of(grouping.lengths)
    episodes = np.flatnonzero(grouping.lengths >= FEWEST_ROWS)
    episodes = episodes[:: 1 + len(episodes) // MOST_EPISODES]
    rows = (grouping.rows[starts[own] :][: min(grouping.lengths[own], MOST_ROWS)] for own in episodes)
    gaps = [np.diff(values[own]) for own in rows]
    steps = np.array([_steady_step(own) for own in gaps])
    steady = steps > 0
    step, durations, remarks = None, None, Remarks()
    if steady.sum() > len(steps) / 2 and steps.max() > OTHER_STEP * steps[steady].min():
        ends = (np.argmin(np.where(steady, steps, np.inf)), np.argmax(steps))
        shown = duration if times else lambda step: f"{step:.3g} in {name} ({1 / step:.3g} Hz, if in seconds)"
        each = (f"every {shown(steps[end])} at {parsed.place(grouping.rows[starts[episodes[end]]])}" for end in ends)
        remarks = warning(
            f"The rows come at different rates: {' and '.join(each)}. A step's cost, its history and a move mean "
            "something else at each; resample the log to one rate, or train on one part."
        )
    elif steady.sum() > len(steps) / 2:
        step = float(np.median(steps[steady]))
        durations, remarks = _lost_rows(parsed, grouping, values, step)
    elif parsed.roles.by_clock and gaps and (turns := _turns(gaps[len(gaps) // 2])):
        remarks = warning(
            f"The rows come in turns of {turns}, as those of {turns} machines would. If so, name the column that says "
            "which with --episode, and pass --episode-every."
        )
    if not times:
        return Sampling(remarks=remarks)
    usual = step or max(steps.max(initial=0), usual_step(values[grouping.rows[:STEP_SAMPLE]]))
    pause = int(max(HOLE_STEPS * usual, HOLE_SHARE * DAY)) if usual > 0 else None
    clock = dataclasses.replace(times.clock, step=round(step) if step else None, pause=pause, every=grouping.every)
    return Sampling(clock, durations, remarks)


def _steady_step(gaps: np.ndarray) -> float:
    """0 unless most gaps are one step, or a few where rows were lost."""
    if not (shortest := np.quantile(gaps, 0.25, method="lower")) > 0:
        return 0.0
    counts = np.rint(gaps / shortest)
    step = float(np.median(gaps[counts == 1]))
    return (
        step if np.mean(counts == 1) >= 0.3 and np.mean(np.abs(gaps / step - counts.clip(1, 4)) < 0.2) >= 0.85 else 0.0
    )


def _turns(gaps: np.ndarray) -> int:
    """How many rows in a row add up to a steady step, or 0."""
    sums = {count: np.convolve(gaps, np.ones(count), "valid") for count in range(2, min(MOST_TURNS, len(gaps) // 4))}
    steady = (count for count, own in sums.items() if np.mean(np.abs(own - np.median(own)) < own / 100) > 0.9)
    return next(steady, 0) if np.quantile(gaps, 0.1) > 0 else 0


def _lost_steps(parsed: Parsed, grouping: Grouping) -> Remarks:
    """Warn of episodes whose step counter skips."""
    moves = np.diff(parsed.small["step"][grouping.rows[:STEP_SAMPLE]])
    step = _steady_step(moves[moves > 0]) if (moves > 0).any() else 0
    return _lost_rows(parsed, grouping, parsed.small["step"], step)[1] if step else Remarks()


def _lost_rows(
    parsed: Parsed, grouping: Grouping, values: np.ndarray, step: float
) -> tuple[np.ndarray | None, Remarks]:
    starts, lengths, roles = starts_of(grouping.lengths), grouping.lengths, parsed.roles
    spans = values[grouping.rows[starts + lengths - 1]] - values[grouping.rows[starts]]
    lost = np.where(lengths >= FEWEST_ROWS, 1 - lengths / np.fmax(spans / step + 1, lengths), 0)
    if not roles.reward or (lost.max() if roles.by_clock else np.ptp(lost)) < MUCH_LOST:
        return None, Remarks()
    some, first = int((lost >= MUCH_LOST).sum()), parsed.place(grouping.rows[starts[np.argmax(lost >= MUCH_LOST)]])
    durations = _durations(parsed, grouping, values, step)
    effect = f"Their sums of {roles.reward} may lack those rows, and then do not compare with the others'"
    if durations is not None:
        effect = f"Each lost row is given the {roles.reward} of the row before it, so that the episodes compare"
    return durations, warning(
        f"Rows are missing from {counted(some, 'episode')}, up to {lost.max():.0%} of them, first from {first} on. "
        f"{effect}; for a true history, add the rows, even with empty cells, or remove those episodes."
    )


def _durations(parsed: Parsed, grouping: Grouping, values: np.ndarray, step: float) -> np.ndarray | None:
    """Return how many steps pass before each row's next, in a series that the clock cut.

    None if the rewards cover the longer intervals already, as a meter's differences do.
    """
    roles = parsed.roles
    if not roles.by_clock or not roles.reward or (roles.objective and roles.objective.previous_columns):
        return None
    counts = np.append(np.rint(np.diff(values[grouping.rows]) / step).clip(1), 1)
    counts[:-1][grouping.restarts[1:]] = 1
    long = counts > 1
    usual = ~long & ~np.roll(long, 1)
    if "reward" in parsed.small and long.any() and usual.any():
        sizes = without_tails(np.abs(np.nan_to_num(parsed.small["reward"][grouping.rows])))
        beside = max(sizes[long].mean(), sizes[np.roll(long, 1)].mean())
        if beside > (1 + counts[long].mean()) / 2 * sizes[usual].mean():
            return None
    return counts

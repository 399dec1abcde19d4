"""The rate at which a log was sampled, and where it departs from that."""

import dataclasses

import numpy as np

from coil_tf.base.text import counted
from coil_tf.logs.log import Remarks, starts_of, warning
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.parse import Parsed
from coil_tf.schema import hints
from coil_tf.schema.clock import DAY, HOLE_SHARE, HOLE_STEPS, OTHER_STEP, STEP_SAMPLE, Clock, duration, usual_step

FEWEST_ROWS, MOST_EPISODES, MOST_ROWS = 8, 400, 2000  # that a rate is measured on
MOST_TURNS = 9
MUCH_LOST = 0.1  # of an episode's rows


def measure(parsed: Parsed, grouping: Grouping) -> tuple[Clock | None, Remarks]:
    times = parsed.times or parsed.stamps
    name = next((name for name in parsed.counters if hints.says(hints.TIME, name)), "")
    if not times and not name:
        return None, Remarks()
    values, starts = times.instants if times else parsed.counters[name], starts_of(grouping.lengths)
    episodes = np.flatnonzero(grouping.lengths >= FEWEST_ROWS)
    episodes = episodes[:: 1 + len(episodes) // MOST_EPISODES]
    rows = (grouping.rows[starts[own] :][: min(grouping.lengths[own], MOST_ROWS)] for own in episodes)
    gaps = [np.diff(values[own]) for own in rows]
    steps = np.array([_steady_step(own) for own in gaps])
    steady = steps > 0
    step, remarks = None, Remarks()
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
        remarks = _lost_rows(parsed, grouping, values, step)
    elif parsed.roles.by_clock and gaps and (turns := _turns(gaps[len(gaps) // 2])):
        remarks = warning(
            f"The rows come in turns of {turns}, as those of {turns} machines would. If so, name the column that says "
            "which with --episode, and pass --episode-every."
        )
    if not times:
        return None, remarks
    usual = step or max(steps.max(initial=0), usual_step(values[grouping.rows[:STEP_SAMPLE]]))
    pause = int(max(HOLE_STEPS * usual, HOLE_SHARE * DAY)) if usual > 0 else None
    return dataclasses.replace(
        times.clock, step=round(step) if step else None, pause=pause, every=grouping.every
    ), remarks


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


def _lost_rows(parsed: Parsed, grouping: Grouping, values: np.ndarray, step: float) -> Remarks:
    starts, lengths = starts_of(grouping.lengths), grouping.lengths
    spans = values[grouping.rows[starts + lengths - 1]] - values[grouping.rows[starts]]
    lost = np.where(lengths >= FEWEST_ROWS, 1 - lengths / np.fmax(spans / step + 1, lengths), 0)
    if not parsed.roles.reward or np.ptp(lost) < MUCH_LOST:
        return Remarks()
    some, first = int((lost >= MUCH_LOST).sum()), parsed.place(grouping.rows[starts[np.argmax(lost >= MUCH_LOST)]])
    return warning(
        f"Rows are missing from {counted(some, 'episode')}, up to {lost.max():.0%} of them, first from {first} on. "
        f"Their sums of {parsed.roles.reward} lack those rows, so they do not compare with the others'; "
        "add the rows, even with empty cells, or remove those episodes."
    )

"""Rows into episodes by the clock: one for each period, and a new one after each hole in time."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.logs.log import End, Remarks, note, warning
from coil_tf.logs.tables.times import Times, daylight
from coil_tf.schema.clock import (
    DAY,
    FIRST_MONDAY,
    HOLE_SHARE,
    HOLE_STEPS,
    MINUTE,
    SECOND,
    UNITS,
    WEEK,
    duration,
    elapsed,
    usual_step,
)

FEWEST_STEPS = 4  # in a day, for days to be the default
LONGER_PERIODS = (WEEK, 4 * WEEK, 13 * WEEK, 52 * WEEK, 520 * WEEK)
COMMON = 0.25  # of the rows

Alike = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Cut:
    rows: np.ndarray  # in order of series, then time
    lengths: np.ndarray
    ends: np.ndarray
    continues: np.ndarray  # for each episode, whether it follows the one before with no hole
    labels: list[str]  # each episode's start
    every: str
    remarks: Remarks


def period_of(every: str) -> int:
    """Microseconds."""
    found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)? *([a-z]+)", every.strip().lower())
    unit = next((unit for unit, words in UNITS.items() if found and found[2] in words), None)
    if not found or not unit or every.strip().endswith("M") or not 0 < float(found[1] or 1) * unit < 5200 * WEEK:
        raise CoilError(f"--episode-every must be a length of time, such as 30min, 8h, 1d or 4w, not {every!r}")
    return max(1, round(float(found[1] or 1) * unit))


def in_order(times: Times, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows by series and time, with equal times in the table's order; and their instants."""
    instants = daylight.unfolded(times, series)
    if (series == series[:1]).all() and (instants[1:] >= instants[:-1]).all():
        return np.arange(len(instants)), instants
    rows = np.lexsort((instants, series))
    return rows, instants[rows]


def segments(times: Times, series: np.ndarray, pause: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All rows by series and time; the places among them where a series starts or a hole ends; and their instants.

    A hole is longer than `pause`. Without one, the rows' own step decides.
    """
    rows, instants = in_order(times, series)
    firsts = changes(series[rows])
    limits = np.full(len(firsts), pause) if pause else _limits(_steps(instants, firsts), DAY)
    return rows, np.union1d(firsts, _holes(times, rows, instants, firsts, limits)), instants


def cut(times: Times, series: np.ndarray, every: str | None, alike: Alike) -> Cut:
    """`series` has a number a row. `alike` says of two arrays of rows whether each pair holds the same values."""
    rows, instants = in_order(times, series)
    (repeats, remarks), notes = _repeats(rows, instants, series, alike), list[str]()
    if len(repeats):
        rows, instants = np.delete(rows, repeats), np.delete(instants, repeats)
    firsts = changes(series[rows])
    steps = _steps(instants, firsts)
    step = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    rows_a_time = len(rows) / (1 + np.count_nonzero(instants[1:] != instants[:-1]))  # as with dates alone
    period = period_of(every) if every else _default_period(step / round(rows_a_time), notes)
    if every and period < step:
        raise CoilError(f"has a row every {duration(step)}, so {every} holds none; pass a longer --episode-every")
    holes = _holes(times, rows, instants, firsts, _limits(steps, period))
    del instants

    periods = times.wall[rows]
    periods -= FIRST_MONDAY + times.ends_at_24
    periods //= period
    breaks = np.union1d(firsts, holes)
    starts = np.union1d(breaks, changes(periods))
    lengths, continues = np.diff(starts, append=len(rows)), ~np.isin(starts, breaks)
    opening = periods[starts] * period + FIRST_MONDAY
    first, last = times.wall[rows[starts]], times.wall[rows[starts + lengths - 1]]
    slack = 1.5 * steps[np.searchsorted(firsts, starts, "right") - 1]
    whole = _whole(first - opening, opening + period - last, continues, slack)

    every_note = f"Cut {counted(len(starts), 'episode')} by the clock, one every {duration(period)}"
    notes.append(f"{every_note}{'' if every else ' (--episode-every changes that)'}.")
    if len(holes):
        where = _labels(times.wall[rows[holes[:1] - 1]], MINUTE)[0]
        notes.append(f"Found {counted(len(holes), 'hole')} in time, the first after {where}; each ends an episode.")
    if not whole.all():
        notes.append(f"Cut short by a hole or the log's edge: {counted(int((~whole).sum()), 'episode')}.")
    opens_period = np.isin(starts, np.union1d(firsts, changes(periods)))
    labels = np.where(opens_period, _labels(opening, period), _labels(first, SECOND)).tolist()
    ends = np.where(whole, End.TRUNCATED, End.CUT_SHORT).astype(np.int8)
    return Cut(rows, lengths, ends, continues, labels, every or duration(period), remarks + note(*notes))


def changes(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts."""
    return np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)


def _steps(instants: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    return np.array([usual_step(part) for part in np.split(instants, firsts[1:])])


def _repeats(rows: np.ndarray, instants: np.ndarray, series: np.ndarray, alike: Alike) -> tuple[np.ndarray, Remarks]:
    """Return the places in `rows` to drop, because the row before has the same time and values."""
    again = np.flatnonzero(instants[1:] == instants[:-1]) + 1
    again = again[series[rows[again]] == series[rows[again - 1]]]
    copies = alike(rows[again], rows[again - 1])
    # Where times are coarser than the steps, a step may well equal the one before.
    copies &= (rows[again] != rows[again - 1] + 1) | ((~copies).sum() <= COMMON * len(rows))
    dropped, kept, remarks = int(copies.sum()), int((~copies).sum()), Remarks()
    if dropped:
        remarks += note(f"Dropped {counted(dropped, 'row')} whose time repeats an earlier row's.")
    if kept:
        remarks += (warning if kept > COMMON * len(rows) else note)(
            f"Kept {counted(kept, 'row')} with the time of another, in the table's order. If they come from several "
            "machines or sites, name the column that says which with --episode, and pass --episode-every; "
            "if another column has the hour, name both, as in --time Date,Hour."
        )
    return again[copies], remarks


def _default_period(step: float, notes: list[str]) -> int:
    if FEWEST_STEPS * step <= DAY:
        return DAY
    period = next((period for period in LONGER_PERIODS if period >= 6 * step), LONGER_PERIODS[-1])
    notes.append(f"With a row every {duration(step)}, a day is too short for an episode.")
    return period


def _limits(steps: np.ndarray, period: int) -> np.ndarray:
    return np.asarray(np.maximum(HOLE_STEPS * steps, HOLE_SHARE * min(period, DAY)))


def _holes(times: Times, rows: np.ndarray, instants: np.ndarray, firsts: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The places in `rows` that follow a hole. `firsts` and `limits` have a value a series."""
    after = np.setdiff1d(np.flatnonzero(np.diff(instants) > limits.min()) + 1, firsts)
    gaps = instants[after] - instants[after - 1]
    if not times.zoned:
        gaps = elapsed(gaps, times.wall[rows[after - 1]])
    return np.asarray(after[gaps > limits[np.searchsorted(firsts, after, "right") - 1]])


def _whole(late: np.ndarray, early: np.ndarray, continues: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Which episodes fill their period, given how late in it each starts and how early it stops."""
    followed = np.append(continues[1:], False)
    whole = (continues | (late <= slack)) & (followed | (early <= slack))
    # A plant that runs from 8 to 17 has whole days too.
    usual = (late <= np.median(late) + slack / 2) & (early <= np.median(early) + slack / 2)
    keeps_hours = len(late) >= 3 and not continues.any() and usual.mean() > 0.5
    return np.asarray(whole | usual if keeps_hours else whole)


def _labels(wall: np.ndarray, period: int) -> np.ndarray:
    unit = "D" if period % DAY == 0 else "m" if period % MINUTE == 0 else "s"
    return np.asarray(wall.astype("datetime64[us]").astype(f"datetime64[{unit}]").astype(str))

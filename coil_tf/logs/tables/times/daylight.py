"""Local times without a zone, on the nights when the clocks change.

The zone is not known, so a change is recognised by its shape: an hour that is skipped or run twice, in the small hours
of a Sunday in spring or autumn.
"""

import numpy as np

from coil_tf.logs.tables.times import Times
from coil_tf.schema.clock import FIRST_NIGHT, HOUR, WEEK, on_a_night_of_change

CHUNK = 2**16


def unfolded(times: Times, series: np.ndarray) -> np.ndarray:
    """Instants by which rows can be sorted: the second run of a repeated hour comes after the first."""
    wall = times.wall
    if times.zoned or not len(wall):
        return times.instants
    starts = range(0, len(wall), CHUNK)
    rows = np.concatenate([at + np.flatnonzero(on_a_night_of_change(wall[at : at + CHUNK])) for at in starts])
    nights = (wall[rows] - FIRST_NIGHT) // WEEK
    order = np.lexsort((nights, series[rows]))
    rows, nights = rows[order], nights[order]
    edges = np.flatnonzero((np.diff(nights) != 0) | (np.diff(series[rows]) != 0)) + 1
    changes: dict[int, int] = {}  # by night, the last time before the clocks went back
    decided = []
    for group in np.split(rows, edges):
        if (late := _after_the_change(wall[group])) is not None:
            night = int(wall[group[0]] - FIRST_NIGHT) // WEEK
            changes[night] = max(changes.get(night, wall.min()), int(wall[group[~late]].max()))
            decided.append((group, night, late))
    if not changes:
        return times.instants
    lasts = np.sort(list(changes.values()))
    instants = np.searchsorted(lasts, wall)
    for group, night, late in decided:
        instants[group] = np.searchsorted(lasts, changes[night]) + late
    instants *= HOUR
    instants += wall
    return instants


def _after_the_change(wall: np.ndarray) -> np.ndarray | None:
    """For one series' night, in the table's order: which rows follow the clocks going back. None if they did not."""
    gaps = np.diff(wall)
    if len(wall) < 3 or (gaps > 0).all() or (gaps < 0).all():
        return None
    if (gaps < 0).sum() > 0.75 * len(gaps):  # newest first
        late = _after_the_change(wall[::-1])
        return None if late is None else late[::-1]
    distinct, first_rows, counts = np.unique(wall, return_index=True, return_counts=True)
    if len(distinct) < 2:
        return None
    step = np.median(np.diff(distinct))
    falls = np.flatnonzero(gaps <= 0)
    if len(falls) == 1:
        fits = 0 < gaps[falls[0]] + HOUR <= max(1.5 * step, HOUR / 2)
        return np.arange(len(wall)) > falls[0] if fits else None
    # Sorted or shuffled rows: of two with one time, the one further down is taken as the later.
    twice = distinct[counts > 1]
    if not len(twice) or counts.max() > 2 or not HOUR / 2 < twice[-1] - twice[0] + step < HOUR + step / 2:
        return None
    late = np.ones(len(wall), bool)
    late[first_rows] = distinct > twice[-1]
    return late

"""Where episodes end, from flags and time limits."""

from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.logs.environments import Environment, make_environment
from coil_tf.logs.log import End, spans, starts_of
from coil_tf.logs.options import ReadOptions

FLAG_ROWS_AT_ONCE = 2**20


def flags(column: Any, rows: int, name: str) -> np.ndarray:
    """A column of flags in any numeric type and shape as booleans; all false if there is none."""
    if column is None:
        return np.zeros(rows, bool)
    if len(column) != rows or np.prod(column.shape) != rows:
        raise CoilError(f"{name} has shape {column.shape} for {rows} steps; give one flag a step")
    result = np.empty(rows, bool)
    for start in range(0, rows, FLAG_ROWS_AT_ONCE):
        values = np.ravel(column[start : start + FLAG_ROWS_AT_ONCE])
        if not (valid := (values == 0) | (values == 1)).all():
            row = np.argmin(valid)
            raise CoilError(f"row {start + row} (from 0), column {name} is {values[row]}; a flag must be 0 or 1")
        result[start : start + len(values)] = values
    return result


def split(
    terminated: np.ndarray, truncated: np.ndarray, limit: int | None = None, last: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and Ends. Episodes end on the rows of `last` (by default, any flag) and after `limit` steps."""
    if not len(terminated):
        raise CoilError("holds no steps; check that the log was written to its end")
    final_rows = np.union1d(np.flatnonzero(terminated | truncated if last is None else last), [len(terminated) - 1])
    lengths = np.diff(final_rows, prepend=-1)
    if limit:
        cuts = (lengths - 1) // limit
        extra = np.repeat(starts_of(lengths), cuts) + spans(np.ones_like(cuts), cuts) * limit - 1
        final_rows = np.union1d(final_rows, extra)
        lengths = np.diff(final_rows, prepend=-1)
    timed_out = truncated[final_rows] | (lengths == limit)
    ends = np.where(terminated[final_rows], End.TERMINATED, np.where(timed_out, End.TRUNCATED, End.CUT_SHORT))
    return lengths, ends.astype(np.int8)


def time_limit(options: ReadOptions, notes: list[str], marked: bool, timeouts_known: bool) -> int | None:
    """The length to cut at. `marked` says whether anything in the log ends an episode."""
    if options.episode_length or timeouts_known:
        return options.episode_length
    if options.env and (limit := make_environment(Environment(options.env), trusted=True).env.spec.max_episode_steps):
        notes.append(f"No time-outs are marked, so episodes also end after {limit} steps, the limit of {options.env}.")
        return int(limit)
    if not marked:
        raise CoilError(
            "nothing marks where an episode ends; name a column with --episode, --done or --step, "
            "or pass --episode-length"
        )
    return None

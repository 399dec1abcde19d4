"""Rows in the order of whatever orders them, and recordings that use the same ids told apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coil_tf.base.text import listed
from coil_tf.logs.continuity import contrast, neighbours
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.tables.episodes.clock import changes
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.times import daylight
from coil_tf.schema import hints

SMOOTHER, JUMP = 2, 3  # times the usual move of the inputs
SHORTEST_RECORDING = 8  # rows; anything shorter is taken to interleave


class Order(NamedTuple):
    rows: np.ndarray
    by: tuple[str, ...] = ()  # the columns that put them so, if the table's order did not
    remarks: Remarks = Remarks()


def inputs_of(parsed: Parsed, but: str = "") -> Callable[[np.ndarray], np.ndarray]:
    return lambda rows: parsed.read(rows, (name for name in parsed.roles.observation if name != but))


def by_values(parsed: Parsed, keys: np.ndarray, known: tuple[str, ...] = ()) -> Order:
    """Return the rows by key, and in order.

    Times order the rows under an id, and so do the `known` counters. Any other column must make the inputs smoother.
    """
    written, by_id = np.argsort(keys, kind="stable"), bool(parsed.roles.episode)
    found: dict[tuple[str, ...], np.ndarray] = {
        (name,): values for name, values in parsed.counters.items() if not np.isnan(values).any()
    }
    if parsed.stamps:
        found = {parsed.roles.stamps: daylight.unfolded(parsed.stamps, keys)} | found
    within = keys[written[1:]] == keys[written[:-1]] if found else np.zeros(0, bool)
    doubts = Remarks()
    for names, values in found.items() if within.any() else ():
        moves, timed = np.diff(values[written])[within], names == parsed.roles.stamps
        falls, named = np.mean(moves < 0), timed or names[0] in known or hints.says(hints.ORDER, names[0])
        if named and (moves > 0).all():
            break
        if not falls:
            continue
        order = np.lexsort((values, keys))
        steps = np.diff(values[order])[within]
        if not steps.all() or not (named or (by_id and np.isclose(steps, np.median(steps), 0.05).mean() > 0.8)):
            continue
        read, before, after = inputs_of(parsed, names[0]), neighbours(written, keys), neighbours(order, keys)
        # A count that wraps around once, as the hour does, is in order; so is one that runs down.
        scattered = by_id and 1.5 * np.count_nonzero(~within) + 1.5 < falls * len(moves) and falls < 0.9
        newest_first = falls > 0.9 and (timed or hints.says(hints.RISING, names[0]))
        evident = names[0] in known or (timed and by_id) or newest_first or (named and scattered)
        if (evident or contrast(read, before, after) > SMOOTHER) and contrast(read, after, before) < SMOOTHER:
            return Order(order, names, note(f"Put the rows in the order of {listed(names)}."))
        if ((scattered and (steps == 1).all()) or (named and falls > 0.9)) and contrast(read, after, before) < SMOOTHER:
            doubts += warning(
                f"{names[0]} may count each episode's steps. If so they are out of order; pass it as --step."
            )
    return Order(written, (), doubts)


def recordings(parsed: Parsed, keys: np.ndarray, ended: np.ndarray) -> tuple[np.ndarray, Remarks]:
    """Return keys under which an id that comes back is a new episode, if the inputs jump where it does."""
    starts = changes(keys)
    lasts = np.append(starts[1:], len(keys)) - 1
    if len(starts) == len(np.unique(keys[starts])) or np.median(lasts - starts + 1) < SHORTEST_RECORDING:
        return keys, Remarks()
    earlier, later = neighbours(np.argsort(keys[starts], kind="stable"), keys[starts])
    unflagged = ~ended[lasts[earlier]]
    if not unflagged.any():
        return keys, Remarks()
    read, usual = inputs_of(parsed), neighbours(np.arange(min(len(keys), 2**16)), keys)
    again = (
        f"Ids in {listed(parsed.roles.episode)} come back after others, first at {parsed.place(starts[later.min()])}"
    )
    if contrast(read, (lasts[earlier][unflagged], starts[later][unflagged]), usual) > JUMP:
        said = f"{again}. The inputs jump there, so each starts a new episode; --step with a counter joins them."
        return np.repeat(np.arange(len(starts)), lasts - starts + 1), warning(said)
    if contrast(read, (lasts[:-1], starts[1:]), usual) > JUMP:  # they jump between ids, and not within one
        return keys, Remarks()
    return keys, warning(f"{again}, and were joined. If they are other recordings, tell them apart in --episode.")

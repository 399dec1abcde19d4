"""Rows into episodes, by ids, flags, a step counter or one file each."""

import dataclasses
import re
from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.logs import ends
from coil_tf.logs.log import Remarks, note, spans, starts_of
from coil_tf.logs.tables.episodes.order import by_values, recordings
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import FLAGS

DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T]00:00[:.0]*)?|20\d\d[01]\d[0-3]\d")
RESET_SHARE = 0.9  # of the episodes


@dataclass(frozen=True)
class Grouping:
    rows: np.ndarray  # the table's steps, an episode after the other
    lengths: np.ndarray
    ends: np.ndarray
    closing_rows: np.ndarray  # for each episode, or -1
    continues: np.ndarray | None = None  # for each episode, whether it carries on from the one before
    ends_known: bool = False
    later_rows: np.ndarray | None = None  # where each step's action and reward stand, if not beside its observation
    series: tuple[str, ...] = ()  # the columns that tell unrelated rows apart
    labels: list[str] | None = None
    every: str | None = None  # the period, where the clock cut them
    ordered_by: tuple[str, ...] = ()  # the columns that were found to order the rows
    remarks: Remarks = Remarks()

    @property
    def action_rows(self) -> np.ndarray:
        return self.rows if self.later_rows is None else self.later_rows

    @property
    def restarts(self) -> np.ndarray:
        """For each step, whether it has nothing to do with the one before."""
        restarts = np.zeros(len(self.rows), bool)
        restarts[starts_of(self.lengths)] = True if self.continues is None else ~self.continues
        return restarts


def group(parsed: Parsed, ids_alone: bool) -> Grouping:
    small, roles = parsed.small, parsed.roles
    keys, flags, remarks, notes = _keys(parsed, ids_alone), end_flags(parsed), Remarks(), list[str]()
    if parsed.times or "step" in small:
        order, ordered_by = _order(parsed, keys, bool(roles.episode)), tuple[str, ...]()
    else:
        order, ordered_by, remarks = by_values(parsed, keys)
        if roles.episode and not ids_alone and not ordered_by:
            keys, restarts = recordings(parsed, keys, flags[0] | flags[1] | small["closing"])
            order, remarks = np.argsort(keys, kind="stable") if restarts.warnings else order, remarks + restarts
    terminated, truncated, opening = (own[order] for own in flags)
    flagged, none = terminated | truncated, np.zeros(len(order), bool)
    key_ends = np.append(keys[order][1:] != keys[order][:-1], True)
    steps = _counter(parsed)[order] if "step" in small else None

    def last_rows(closing: np.ndarray) -> np.ndarray:
        last = key_ends | np.append(opening[1:], True)
        if steps is not None and not ids_alone:
            last[:-1] |= np.diff(steps) < 0 if roles.episode or flagged.any() else np.diff(steps) <= 0
        if not roles.episode:
            last |= flagged & ~np.append(closing[1:], False) | (closing & np.append(False, flagged[:-1]))
        elif steps is None and not ids_alone:
            _check_forwards(flagged, key_ends)
            # An id that goes on after its flag is used again. A flag that stays set to the end means "solved".
            last[:-1] |= flagged[:-1] & ~flagged[1:] & ~closing[1:]
            last[1:] |= flagged[:-1] & closing[1:]
        return last

    idle = small["idle"][order]
    shifted = bool(idle.any()) and _opens_with_resets(idle, last_rows(none), key_ends)
    closing = none if shifted else small["closing"][order]
    last = last_rows(closing)
    first = np.append(True, last[:-1])
    if (alone := closing & first & last).any():
        raise parsed.refusal(order[np.argmax(alone)], roles.action[0], "is empty; fill it in or drop that episode")
    closing = closing & last  # anywhere else it is a gap

    closing_rows = np.full(len(order), -1)
    before = np.flatnonzero(closing) - 1
    closing_rows[before], last[before] = order[closing], True
    terminated[before] |= terminated[closing]
    truncated[before] |= truncated[closing]
    present = set(FLAGS) & set(small)
    ends_known = bool(flagged.any() and {"terminal", "done"} & present and {"terminal", "timeout"} & present)
    if not flagged.any() or not {"done", "timeout"} & present:
        truncated = truncated | last  # the log has no way to say that time ran out
        truncated[-1] &= not flagged.any()
    counted_off = bool(roles.episode) or steps is not None
    marked = counted_off or len(parsed.parts) > 1 or bool(flagged.any() or last[:-1].any())
    limit = ends.time_limit(parsed.options, notes, marked, marked and (counted_off or present != {"terminal"}))
    if shifted:
        notes.append(
            "Episodes open with a row that has no action, so each action was taken to stand beside the observation "
            "that it led to, and was shifted to the one before."
        )
        lengths, kinds = ends.split(terminated[~first], truncated[~first], limit, last[~first])
        finals = np.cumsum(lengths) - 1
        grouping = Grouping(order[~last], lengths, kinds, order[~first][finals], later_rows=order[~first])
    else:
        kept = ~closing
        lengths, kinds = ends.split(terminated[kept], truncated[kept], limit, last[kept])
        grouping = Grouping(order[kept], lengths, kinds, closing_rows[kept][np.cumsum(lengths) - 1])
    if closing.any():
        closed = counted(int(closing.sum()), "row")
        notes.append(f"Read {closed} without action or reward as last observations, not steps.")
    return dataclasses.replace(
        _in_source_order(grouping),
        series=roles.episode + roles.stream,
        ends_known=ends_known or any(all(map(DATE.fullmatch, parsed.texts[name])) for name in roles.episode),
        ordered_by=ordered_by,
        remarks=remarks + note(*notes),
    )


def end_flags(parsed: Parsed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: whether it is a true end, a time-out, and an episode's first."""
    flags = {role: _flag(parsed, role) for role in FLAGS if role in parsed.small}
    none = np.zeros(len(parsed.small["line"]), bool)
    truncated = flags.get("timeout", none) | (flags.get("done", none) & ("terminal" in flags))
    terminated = flags["terminal"] if "terminal" in flags else flags.get("done", none) & ~truncated
    return terminated, truncated, flags.get("start", none)


def _opens_with_resets(idle: np.ndarray, last: np.ndarray, key_ends: np.ndarray) -> bool:
    """Whether episodes start without an action, and have one from then on to their last row."""
    first, key_starts = np.append(True, last[:-1]), np.append(True, key_ends[:-1])
    if first.sum() < 2 or first.all():
        return False
    # Under flags alone, a closing row looks like the next episode's first; the start of the log tells them apart.
    opens = min(idle[first].mean(), idle[key_starts].mean()) >= RESET_SHARE
    return bool(opens and idle[last & ~first].mean() < 0.5 and idle[~first].mean() < 1 - RESET_SHARE)


def _flag(parsed: Parsed, role: str) -> np.ndarray:
    """A column may mark ends and leave the rest blank, but a blank among 0s and 1s is a lost value."""
    values = parsed.small[role]
    blank = (values < 0) & ~parsed.small["idle"]
    if blank.any() and (values == 0).any():
        raise parsed.refusal(int(np.argmax(blank)), parsed.roles.single[role], "is empty; write 0 or 1")
    return np.asarray(values > 0)


def _keys(parsed: Parsed, ids_alone: bool) -> np.ndarray:
    """A number for each row, which the rows of one episode share."""
    columns = [id_codes(parsed, name) for name in parsed.roles.episode + parsed.roles.stream]
    # An episode may run on into the next file, unless each file numbers its episodes anew.
    numbered_anew = (
        "step" not in parsed.small and len(columns) > 0 and (columns[0][parsed.starts[1:]] == columns[0][0]).any()
    )
    if not parsed.roles.episode or (numbered_anew and not ids_alone):
        columns.append(parsed.part)
    return combined(columns)


def combined(columns: list[np.ndarray]) -> np.ndarray:
    """One code for each combination of codes, any of which may be -1."""
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        keys = np.unique(keys * (int(column.max()) + 2) + column, return_inverse=True)[1]
    return keys


def id_codes(parsed: Parsed, name: str) -> np.ndarray:
    codes = parsed.codes[name]
    blank = codes < 0
    if blank.any():
        written_once = not blank[0] and len(parsed.texts[name]) == (~blank).sum()  # as merged cells are saved
        if not written_once:
            raise parsed.refusal(int(np.argmax(blank)), name, "is empty; fill it in or remove that row")
        return np.asarray(np.maximum.accumulate(codes))
    return codes


def _counter(parsed: Parsed) -> np.ndarray:
    steps = parsed.small["step"]
    return np.where(parsed.small["closing"] & np.isnan(steps), np.inf, steps)


def _order(parsed: Parsed, keys: np.ndarray, by_id: bool) -> np.ndarray:
    """Rows by key and, where a counter or --time tells the order within each id, by that."""
    order = np.lexsort((parsed.times.instants, keys)) if parsed.times else np.argsort(keys, kind="stable")
    if "step" not in parsed.small:
        return order
    steps = _counter(parsed)
    if np.isnan(steps).any():
        raise parsed.refusal(int(np.argmax(np.isnan(steps))), parsed.roles.single["step"], "is empty; fill it in")
    same_key = np.diff(keys[order]) == 0
    falls = same_key & (steps[order][1:] < steps[order][:-1])
    if not by_id and falls.sum() > 0.75 * len(falls) > 3:
        raise CoilError(
            f"its {parsed.roles.single['step']} runs backwards; sort the rows oldest first, or pass --episode"
        )
    if by_id and falls.any():
        by_step = np.lexsort((steps, keys))
        if not (same_key & (steps[by_step][1:] == steps[by_step][:-1])).any():
            return by_step
    return order


def _check_forwards(flagged: np.ndarray, key_ends: np.ndarray) -> None:
    key_starts = np.append(True, key_ends[:-1])
    if (flagged & key_starts & ~key_ends).sum() > key_ends.sum() / 2:
        raise CoilError("episodes end on their first row; sort the rows oldest first, or name a counter with --step")


def _in_source_order(grouping: Grouping) -> Grouping:
    starts = starts_of(grouping.lengths)
    by_first_row = np.argsort(np.minimum.reduceat(grouping.rows, starts), kind="stable")
    places = spans(starts[by_first_row], grouping.lengths[by_first_row])
    lengths, kinds, closing_rows = (
        own[by_first_row] for own in (grouping.lengths, grouping.ends, grouping.closing_rows)
    )
    later_rows = None if grouping.later_rows is None else grouping.later_rows[places]
    return Grouping(grouping.rows[places], lengths, kinds, closing_rows, later_rows=later_rows)

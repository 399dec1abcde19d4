"""Rows into episodes, by ids, flags, a step counter or one file each."""

import re
from dataclasses import dataclass, field

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.logs import ends
from coil_tf.logs.log import spans, starts_of
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import FLAGS

DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T]00:00[:.0]*)?|20\d\d[01]\d[0-3]\d")
RESET_SHARE = 0.9  # of the episodes


@dataclass
class Grouping:
    rows: np.ndarray  # the table's steps, an episode after the other
    lengths: np.ndarray
    ends: np.ndarray
    closing_rows: np.ndarray  # for each episode, or -1
    continues: np.ndarray | None = None  # for each episode, whether it carries on from the one before
    ends_known: bool = False
    later_rows: np.ndarray | None = None  # where each step's action and reward stand, if not beside its observation
    series: list[str] = field(default_factory=list)  # the columns that tell unrelated rows apart
    labels: list[str] | None = None

    @property
    def action_rows(self) -> np.ndarray:
        return self.rows if self.later_rows is None else self.later_rows


def group(parsed: Parsed, ids_alone: bool) -> Grouping:
    small, roles = parsed.small, parsed.roles
    keys = _keys(parsed, ids_alone)
    order = _order(parsed, keys, bool(roles.episode))
    terminated, truncated, opening = (flags[order] for flags in end_flags(parsed))
    flagged, none = terminated | truncated, np.zeros(len(order), bool)
    key_ends = np.append(keys[order][1:] != keys[order][:-1], True)
    steps = small["step"][order] if "step" in small else None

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
    limit = ends.time_limit(parsed.options, parsed.notes, marked, marked and (counted_off or present != {"terminal"}))
    if shifted:
        parsed.notes.append(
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
        parsed.notes.append(f"Read {closed} without action or reward as last observations, not steps.")
    grouping.series = roles.episode + roles.stream
    grouping.ends_known = ends_known or any(all(map(DATE.fullmatch, parsed.texts[name])) for name in roles.episode)
    return _in_source_order(grouping)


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
    parts = parsed.small["part"]
    first_rows = np.flatnonzero(np.diff(parts, prepend=-1))
    # An episode may run on into the next file, unless each file numbers its episodes anew.
    numbered_anew = (
        "step" not in parsed.small and len(columns) > 0 and (columns[0][first_rows[1:]] == columns[0][0]).any()
    )
    if not parsed.roles.episode or (numbered_anew and not ids_alone):
        columns.append(parts)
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


def _order(parsed: Parsed, keys: np.ndarray, by_id: bool) -> np.ndarray:
    """Rows by key and, where a counter or --time tells the order within each id, by that."""
    order = np.lexsort((parsed.times.instants, keys)) if parsed.times else np.argsort(keys, kind="stable")
    if "step" not in parsed.small:
        return order
    steps = parsed.small["step"]
    steps[parsed.small["closing"] & np.isnan(steps)] = np.inf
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
    grouping.rows = grouping.rows[places]
    grouping.later_rows = None if grouping.later_rows is None else grouping.later_rows[places]
    grouping.lengths, grouping.ends = grouping.lengths[by_first_row], grouping.ends[by_first_row]
    grouping.closing_rows = grouping.closing_rows[by_first_row]
    return grouping

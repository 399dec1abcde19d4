"""Rows into episodes, by ids, flags, a step counter or one file each."""

from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.logs import ends
from coil_tf.logs.log import spans, starts_of
from coil_tf.logs.tables.parse import FLAGS, Parsed


@dataclass
class Grouping:
    rows: np.ndarray  # the table's steps, an episode after the other
    lengths: np.ndarray
    ends: np.ndarray
    closing_rows: np.ndarray  # for each episode, or -1


def group(parsed: Parsed, ids_alone: bool) -> Grouping:
    small, by_id = parsed.small, bool(parsed.roles.episode)
    keys = _keys(parsed, ids_alone)
    order = _order(parsed, keys, by_id)
    flags = {role: _flag(parsed, role)[order] for role in FLAGS if role in small}
    none, closing = np.zeros(len(order), bool), small["closing"][order]
    truncated = flags.get("timeout", none) | (flags.get("done", none) & ("terminal" in flags))
    terminated = flags["terminal"] if "terminal" in flags else flags.get("done", none) & ~truncated
    flagged, key_ends = terminated | truncated, np.append(keys[order][1:] != keys[order][:-1], True)

    last = key_ends | np.append(flags.get("start", none)[1:], True)
    steps = small["step"][order] if "step" in small else None
    if steps is not None and not ids_alone:
        last[:-1] |= np.diff(steps) < 0 if by_id or flagged.any() else np.diff(steps) <= 0
    if not by_id:
        last |= flagged & ~np.append(closing[1:], False) | (closing & np.append(False, flagged[:-1]))
    elif steps is None and not ids_alone:
        _check_forwards(flagged, key_ends)
        # An id that goes on after its flag is used again. A flag that stays set to the end means "solved".
        last[:-1] |= flagged[:-1] & ~flagged[1:] & ~closing[1:]
        last[1:] |= flagged[:-1] & closing[1:]
    stray = closing & (~last | np.append(True, last[:-1]))
    if stray.any():
        raise parsed.refusal(
            order[np.argmax(stray)], parsed.roles.action[0], "is empty; fill it in or drop that episode"
        )

    closing_rows = np.full(len(order), -1)
    before = np.flatnonzero(closing) - 1
    closing_rows[before], last[before] = order[closing], True
    terminated[before] |= terminated[closing]
    truncated[before] |= truncated[closing]
    if not flagged.any() or not {"done", "timeout"} & set(flags):
        truncated = truncated | last  # the log has no way to say that time ran out
        truncated[-1] &= not flagged.any()
    marked = by_id or steps is not None or len(parsed.parts) > 1 or bool(flagged.any() or last[:-1].any())
    timeouts_known = marked and (by_id or steps is not None or set(flags) != {"terminal"})
    limit = ends.time_limit(parsed.options, parsed.notes, marked, timeouts_known)
    kept = ~closing
    lengths, kinds = ends.split(terminated[kept], truncated[kept], limit, last[kept])
    return _in_source_order(Grouping(order[kept], lengths, kinds, closing_rows[kept][np.cumsum(lengths) - 1]))


def _flag(parsed: Parsed, role: str) -> np.ndarray:
    """A column may mark ends and leave the rest blank, but a blank among 0s and 1s is a lost value."""
    values = parsed.small[role]
    blank = (values < 0) & ~parsed.small["closing"]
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
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        keys = np.unique(keys * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return keys


def id_codes(parsed: Parsed, name: str) -> np.ndarray:
    codes = parsed.small[f"id {name}"]
    blank = codes < 0
    if blank.any():
        written_once = not blank[0] and len(parsed.texts[name]) == (~blank).sum()  # as merged cells are saved
        if not written_once:
            raise parsed.refusal(int(np.argmax(blank)), name, "is empty; fill it in or remove that row")
        return np.asarray(np.maximum.accumulate(codes))
    return codes


def _order(parsed: Parsed, keys: np.ndarray, by_id: bool) -> np.ndarray:
    """Rows by key and, where a counter tells the order within each id, by that."""
    order = np.argsort(keys, kind="stable")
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
    lengths = grouping.lengths[by_first_row]
    rows = grouping.rows[spans(starts[by_first_row], lengths)]
    return Grouping(rows, lengths, grouping.ends[by_first_row], grouping.closing_rows[by_first_row])

"""Episodes by the clock: which rows form one series in time, and whether a folder's files do."""

import itertools

import numpy as np

from coil_tf.base.text import listed
from coil_tf.logs import ends
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.log import End, starts_of
from coil_tf.logs.tables.episodes import clock
from coil_tf.logs.tables.episodes.marks import Grouping, combined, end_flags, id_codes
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.times import Times
from coil_tf.schema import hints
from coil_tf.schema.clock import DAY, HOUR, usual_step

FILES = ""  # stands for the file among the names of columns
MOST_CANDIDATES = 8
SHARED_TIMES = 0.1  # of the rows


def clock_applies(parsed: Parsed) -> bool:
    """Now that all rows are known: no flag has turned up, and the files are not separate runs."""
    if parsed.options.episode_every:
        return True
    if any(flags.any() for flags in end_flags(parsed)):
        return False
    return len(parsed.parts) == 1 or (parsed.times is not None and _files_form_series(parsed, parsed.times))


def _files_form_series(parsed: Parsed, times: Times) -> bool:
    starts = np.flatnonzero(np.diff(parsed.small["part"], prepend=-1))
    first, last = np.minimum.reduceat(times.wall, starts), np.maximum.reduceat(times.wall, starts)
    step = usual_step(np.sort(times.wall[: starts[1]]))
    order = np.argsort(first)
    pauses = first[order][1:] - last[order][:-1]
    duration = np.median(last - first) + step
    # Runs that a script starts one after the other follow on too, but not by the hour.
    follow_on = duration >= HOUR and np.mean((pauses >= 0) & (pauses <= 1.5 * step)) > 0.5
    working_days = duration >= 6 * HOUR and len(np.unique(first // DAY)) == len(first)
    replayed = len(np.unique(first)) == 1 and duration <= DAY  # as simulations of one day are
    return bool(follow_on or working_days or (duration >= 20 * HOUR and not replayed))


def group_by_clock(parsed: Parsed, times: Times) -> Grouping:
    given = parsed.roles.episode + parsed.roles.stream
    keys = {name: id_codes(parsed, name) for name in given} or _find_series(parsed, times)
    series = combined(list(keys.values())) if keys else np.zeros(len(times.wall), np.int8)
    cut = clock.cut(times, series, parsed.options.episode_every, lambda some, others: _alike(parsed, some, others))
    if keys:
        by = listed(name or "file" for name in keys)
        parsed.notes.append(f"Read the rows as {len(np.unique(series)):,} separate series, by {by}.")
    parsed.notes += cut.notes
    parsed.warnings += cut.warnings

    terminated, truncated, opening = (flags[cut.rows] for flags in end_flags(parsed))
    last = terminated | truncated | np.append(opening[1:], False)
    last_rows = np.cumsum(cut.lengths) - 1
    last[last_rows] = True
    truncated[last_rows] |= cut.ends == End.TRUNCATED
    lengths, kinds = ends.split(terminated, truncated, parsed.options.episode_length, last)
    starts = starts_of(lengths)
    period = np.searchsorted(last_rows, starts)
    continues = (cut.continues[period] | (starts > starts_of(cut.lengths)[period])) & ~terminated[starts - 1]
    grouping = Grouping(cut.rows, lengths, kinds, np.full(len(lengths), -1), continues, ends_known=True)
    grouping.series = [name for name in keys if name != FILES]
    grouping.labels = [cut.labels[index] for index in period]
    for name, codes in keys.items():
        texts = ["", *parsed.texts[name]] if name else ["", *(t.path.stem if t.path else "" for t in parsed.parts)]
        own = codes[cut.rows[starts]] + 1
        grouping.labels = [f"{texts[code]} {label}" for code, label in zip(own, grouping.labels, strict=True)]
    return grouping


def _alike(parsed: Parsed, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    result, step = np.empty(len(some), bool), max(1, BLOCK_VALUES // parsed.matrix.width)
    for start in range(0, len(some), step):
        first, second = (parsed.matrix.read(rows[start : start + step]) for rows in (some, others))
        result[start : start + step] = ((first == second) | (np.isnan(first) & np.isnan(second))).all(1)
    return result


def _find_series(parsed: Parsed, times: Times) -> dict[str, np.ndarray]:
    """The columns that tell apart machines or sites which ran at the same time."""
    varied = [name for name in parsed.codes if 1 < len(parsed.texts[name]) <= len(times.wall) / 4]
    varied.sort(key=lambda name: (not hints.says(hints.MACHINE, name), len(parsed.texts[name])))
    candidates = {name: parsed.codes[name] for name in varied[:MOST_CANDIDATES]}
    if len(parsed.parts) > 1:
        candidates[FILES] = parsed.small["part"]
    if not candidates:
        return {}
    order = np.argsort(times.instants, kind="stable")
    again = np.flatnonzero(np.diff(times.instants[order]) == 0)
    probed = again[:: max(1, len(again) // 1000)]
    copies = _alike(parsed, order[probed], order[probed + 1]).mean() if len(again) else 0
    if len(again) * (1 - copies) > SHARED_TIMES * len(order):
        choices = [*((name,) for name in candidates), *itertools.combinations(candidates, 2)]
        for names in choices:
            if _repeats(times, combined([candidates[name] for name in names])) <= len(again) * (copies + 0.02):
                return {name: candidates[name] for name in names}
    elif copies < 0.5 or len(again) < SHARED_TIMES * len(order):
        for name, codes in candidates.items():
            if (name == FILES or hints.says(hints.MACHINE, name)) and _take_turns(times.instants[order], codes[order]):
                return {name: codes}
    return {}


def _repeats(times: Times, keys: np.ndarray) -> int:
    order = np.lexsort((times.instants, keys))
    return int(((np.diff(times.instants[order]) == 0) & (np.diff(keys[order]) == 0)).sum())


def _take_turns(instants: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the rows alternate between labels, each of which keeps its own steady beat."""
    if np.mean(codes[1:] != codes[:-1]) < 0.4:
        return False
    gaps = np.diff(instants[np.argsort(codes, kind="stable")])
    return bool(np.mean(np.abs(gaps - np.median(gaps)) <= np.median(gaps) / 4) > 0.8)

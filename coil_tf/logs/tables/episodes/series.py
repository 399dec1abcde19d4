"""Episodes by the clock: which rows form one series in time, and whether a folder's files do."""

import itertools

import numpy as np

from coil_tf.base.text import listed
from coil_tf.logs import ends
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.continuity import contrast, neighbours
from coil_tf.logs.log import End, Remarks, note, starts_of
from coil_tf.logs.tables.episodes import clock
from coil_tf.logs.tables.episodes.marks import Grouping, combined, end_flags, id_codes
from coil_tf.logs.tables.episodes.order import SMOOTHER, inputs_of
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
    starts = parsed.starts
    first, last = np.minimum.reduceat(times.wall, starts), np.maximum.reduceat(times.wall, starts)
    step = usual_step(np.sort(times.wall[: starts[1]]))
    order = np.argsort(first)
    pauses = first[order][1:] - last[order][:-1]
    duration = np.median(last - first) + step
    # Runs that a script starts one after the other follow on too, but not by the hour.
    follow_on = duration >= HOUR and np.mean((pauses >= 0) & (pauses <= 1.5 * step)) > 0.5
    working_days = duration >= 6 * HOUR and len(np.unique(first // DAY)) == len(first)
    replayed = len(np.unique(first)) == 1 and (duration <= DAY or first[0] < DAY)  # simulations, or elapsed times
    return bool(follow_on or working_days or (duration >= 20 * HOUR and not replayed))


def group_by_clock(parsed: Parsed, times: Times) -> Grouping:
    given = parsed.roles.episode + parsed.roles.stream
    keys = {name: id_codes(parsed, name) for name in given} or find_series(parsed, times)
    series = combined(list(keys.values())) if keys else np.zeros(len(times.wall), np.int8)
    cut = clock.cut(times, series, parsed.options.episode_every, lambda some, others: _alike(parsed, some, others))
    remarks = series_note(keys, series) + cut.remarks

    terminated, truncated, opening = (flags[cut.rows] for flags in end_flags(parsed))
    last = terminated | truncated | np.append(opening[1:], False)
    last_rows = np.cumsum(cut.lengths) - 1
    last[last_rows] = True
    truncated[last_rows] |= cut.ends == End.TRUNCATED
    lengths, kinds = ends.split(terminated, truncated, parsed.options.episode_length, last)
    starts = starts_of(lengths)
    period = np.searchsorted(last_rows, starts)
    continues = (cut.continues[period] | (starts > starts_of(cut.lengths)[period])) & ~terminated[starts - 1]
    labels = [cut.labels[index] for index in period]
    for name, codes in keys.items():
        texts = ["", *parsed.texts[name]] if name else ["", *(t.path.stem if t.path else "" for t in parsed.parts)]
        labels = [f"{texts[code + 1]} {label}" for code, label in zip(codes[cut.rows[starts]], labels, strict=True)]
    ids, closing_rows = tuple(name for name in keys if name != FILES), np.full(len(lengths), -1)
    return Grouping(
        cut.rows, lengths, kinds, closing_rows, continues, True, None, ids, labels, cut.every, remarks=remarks
    )


def series_note(keys: dict[str, np.ndarray], series: np.ndarray) -> Remarks:
    by = listed(name or "file" for name in keys)
    return note(f"Read the rows as {len(np.unique(series)):,} separate series, by {by}.") if keys else Remarks()


def _alike(parsed: Parsed, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    result, step = np.empty(len(some), bool), max(1, BLOCK_VALUES // parsed.matrix.width)
    for start in range(0, len(some), step):
        first, second = (parsed.matrix.read(rows[start : start + step]) for rows in (some, others))
        result[start : start + step] = ((first == second) | (np.isnan(first) & np.isnan(second))).all(1)
    return result


def find_series(parsed: Parsed, times: Times) -> dict[str, np.ndarray]:
    """The columns that tell apart machines or sites which ran at the same time."""
    varied = [name for name in parsed.codes if 1 < len(parsed.texts[name]) <= len(times.wall) / 4]
    varied.sort(key=lambda name: (not hints.says(hints.MACHINE, name), name in parsed.sizes, len(parsed.texts[name])))
    candidates = {name: parsed.codes[name] for name in varied[:MOST_CANDIDATES]}
    if len(parsed.parts) > 1:
        candidates[FILES] = parsed.part
    if not candidates:
        return {}
    rising = (times.instants[1:] > times.instants[:-1]).all()  # the usual case, which needs no sorting
    if rising and all(np.mean(own[1:] != own[:-1]) < 0.2 for own in candidates.values()):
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
        # A column that mostly differs between the machines, such as their mode, keeps a poorer beat than their name.
        beats = {name: _own_beats(parsed, name, times.instants, order, codes) for name, codes in candidates.items()}
        if beats[best := max(beats, key=beats.__getitem__)]:
            return {best: candidates[best]}
    return {}


def _repeats(times: Times, keys: np.ndarray) -> int:
    order = np.lexsort((times.instants, keys))
    return int(((np.diff(times.instants[order]) == 0) & (np.diff(keys[order]) == 0)).sum())


def _own_beats(parsed: Parsed, name: str, instants: np.ndarray, order: np.ndarray, codes: np.ndarray) -> int:
    """How many rows keep their label's own steady beat. 0 unless labels alternate, and together make no one series."""
    ordered, named = codes[order], name == FILES or hints.says(hints.MACHINE, name)
    if np.mean(ordered[1:] != ordered[:-1]) < 0.2:
        return 0
    apart = order[np.argsort(ordered, kind="stable")]
    beats = sum(map(_steady, np.split(instants[apart], clock.changes(codes[apart])[1:])))
    if beats <= (0.8 if named else 0.9) * len(order):
        return 0
    if named or _steady(instants[order]) <= 0.8 * len(order):
        return beats
    return beats * (contrast(inputs_of(parsed, name), (order[:-1], order[1:]), neighbours(apart, codes)) > SMOOTHER)


def _steady(instants: np.ndarray) -> int:
    """How many rows come a usual step after the one before."""
    gaps = np.diff(instants)
    return int((np.abs(gaps - np.median(gaps)) <= np.median(gaps) / 4).sum()) if len(gaps) > 2 else 0

"""Readings of single tags into rows, also where the tags are sampled at different times."""

import bisect
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import UNIT
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.formats.readings import Readings
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.times import daylight
from coil_tf.schema import names
from coil_tf.schema.clock import HOLE_STEPS, SECOND, usual_step
from coil_tf.schema.matching import picked_by

BAD_QUALITY = re.compile(
    r"(?i)bad|invalid|fail|error|fault|false|schlecht|ungültig|fehler|mauvais|mal[oa]|cattiv|slecht"
)
OPC_GOOD, OPC_UNCERTAIN = 192, 64
SERIES = re.compile(r"(^|_)(site|machine|plant|building|room|line|asset|device|station|anlage|maschine)(_id|_name)?$")
BATCH_CELLS = 2**19
MOST_CELLS = 2**31
SAME_SCAN = 0.1  # of a step
LONGEST_PAUSE = 5 * SECOND  # within a scan


def pivoted(readings: Readings, options: ReadOptions) -> Table:
    layout, notes = readings.layout, list(dict.fromkeys(note for table in readings.parts for note in table.notes))
    times, tags = readings.times.finish(), readings.codes(layout.tag)
    header = _header(readings, tags)
    series, keys = _series(readings, times.instants, tags, options, notes)
    signals = tags if not keys else series * len(header) + tags
    instants = daylight.unfolded(times, signals)
    del times
    bad = _bad_quality(readings, notes)
    order = np.lexsort((instants, signals))
    ordered = signals[order]
    by_series: dict[int, dict[int, np.ndarray]] = {}
    for rows in np.split(order, np.flatnonzero(ordered[1:] != ordered[:-1]) + 1):
        by_series.setdefault(int(series[rows[0]]), {})[int(tags[rows[0]])] = rows
    stamped = _join_scans(by_series.values(), instants, notes)
    actions = _places(header, options.action, names.ACTION)
    outcomes = _places(header, tuple(filter(None, (options.reward, options.cost))), names.REWARD)
    grids = [_Grid(by_tag, instants, actions, outcomes) for by_tag in by_series.values()]
    if (cells := len(header) * sum(len(grid.rows) for grid in grids)) > MOST_CELLS:
        raise CoilError(
            f"would have {cells:,} cells as a wide table, past the limit of {MOST_CELLS:,}; keep fewer tags"
        )

    notes.append(f"Read as a long table: {counted(len(header), 'tag')} in {layout.tag}, with values in {layout.value}.")
    if held := sorted({tag for grid in grids for tag in grid.held}):
        pace = "each time" if grids[0].pace is None else f"each reading of {header[grids[0].pace]}"
        notes.append(f"Made a row for {pace}, with the latest earlier value of {listed((header[t] for t in held), 6)}.")
    if repeats := sum(grid.repeats for grid in grids):
        notes.append(f"Took the last where a tag has several values at one time: {counted(repeats, 'row')} dropped.")
    one_table = len(readings.parts) == 1
    all_rows = np.concatenate([grid.rows for grid in grids])
    lines = readings.lines(all_rows) if one_table else np.arange(1, len(all_rows) + 1)

    def batches() -> Iterator[Batch]:
        done, size = 0, max(2**11, BATCH_CELLS // len(header))
        pieces = [(grid, slice(at, at + size)) for grid in grids for at in range(0, len(grid.rows), size)]
        for grid, part in pieces:
            rows = grid.rows[part]
            picked = np.concatenate([grid.readings_of(tag, part) for tag in range(len(header))])
            values = readings.texts[layout.value].take(picked if bad is None else np.where(bad[picked], -1, picked))
            columns = [readings.texts[name].take(rows if stamped is None else stamped[rows]) for name in layout.time]
            columns += [pa.array(list(readings.labels[name])).take(codes[rows]) for name, codes in keys.items()]
            columns += [values.slice(tag * len(rows), len(rows)) for tag in range(len(header))]
            yield Batch(columns, lines[done : done + len(rows)])
            done += len(rows)

    first = readings.parts[0]
    unit, sheet = (first.unit, first.sheet) if one_table else ("step", None)
    columns = [*layout.time, *keys, *header]
    return Table(columns, batches(), unit, first.separator, notes, readings.path, sheet, first.warnings)


def _join_scans(series: Iterable[dict[int, np.ndarray]], instants: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Give the readings of one scan the time of its first, in `instants`. Return that first for each, if any moved.

    A scan reads tags moments apart, each once, and is followed by a long pause.
    """
    firsts = None
    for by_tag in series:
        densest = instants[max(by_tag.values(), key=len)]
        if all(_among(instants[rows[:1000]], densest).mean() > 0.5 for rows in by_tag.values()):
            continue
        rows, step = np.concatenate(list(by_tag.values())), usual_step(densest)
        tags = np.repeat(np.arange(len(by_tag), dtype=np.int16), [len(own) for own in by_tag.values()])
        order = np.argsort(instants[rows], kind="stable")
        opens = np.append(True, np.diff(instants[rows[order]]) > min(SAME_SCAN * step, LONGEST_PAUSE))
        first = np.empty_like(rows)
        first[order] = rows[order][opens][np.cumsum(opens) - 1]
        twice = (np.diff(first) == 0) & (np.diff(tags) == 0)
        full = opens.sum() <= 1.25 * len(densest)  # slower tags may miss scans, but few readings stand outside one
        if full and twice.mean() < 0.01 and (instants[rows] - instants[first]).max() < step / 2:
            firsts = np.arange(len(instants)) if firsts is None else firsts
            firsts[rows], instants[rows] = first, instants[first]
    if firsts is not None:
        notes.append("Read tags that are stamped moments apart as one scan, with the time of its first.")
    return firsts


class _Grid:
    """The times at which one series gets a row, and which reading of each tag belongs in it."""

    def __init__(
        self, by_tag: dict[int, np.ndarray], instants: np.ndarray, actions: list[int], outcomes: list[int]
    ) -> None:
        self._instants, self._decided = instants, {*actions, *outcomes}
        self._by_tag = {tag: _last_of_each_time(rows, instants) for tag, rows in by_tag.items()}
        self.repeats = sum(len(by_tag[tag]) - len(rows) for tag, rows in self._by_tag.items())
        self.pace: int | None = self._pace(actions)
        self.rows = self._by_tag[self.pace]
        # Where all tags share their times, a time at which the pace's tag is missing still gets its row.
        paced = instants[self.rows]
        strays = np.concatenate([rows[~_among(instants[rows], paced)] for rows in self._by_tag.values()])
        strays = strays[np.unique(instants[strays], return_index=True)[1]]
        merged = np.concatenate([self.rows, strays])
        merged = merged[np.argsort(instants[merged], kind="stable")]
        step = usual_step(paced)
        if len(strays) <= len(paced) / 4 and np.diff(instants[merged]).min(initial=round(step)) >= step / 2:
            self.rows, self.pace = merged, None
        self._times = instants[self.rows]
        self._scan = int(SAME_SCAN * step)
        self._lifetimes = {tag: self._lifetime(instants[rows]) for tag, rows in self._by_tag.items()}
        self.held = [tag for tag, lifetime in self._lifetimes.items() if lifetime]

    def _pace(self, actions: list[int]) -> int:
        """A step is where an action is logged, unless actions are only logged when they change."""
        counts = {tag: len(rows) for tag, rows in self._by_tag.items()}
        densest = max(counts, key=lambda tag: counts[tag])
        action = max((tag for tag in actions if tag in counts), key=lambda tag: counts[tag], default=densest)
        return (
            action
            if 2 * counts[action] >= counts[densest] or _regular(self._instants[self._by_tag[action]])
            else densest
        )

    def _lifetime(self, times: np.ndarray) -> float:
        """How long a tag's reading stands: not at all if each row has its own, for ever if only changes are logged."""
        if _among(self._times, times).mean() >= 0.9:
            return 0
        return HOLE_STEPS * usual_step(times) if _regular(times) else np.inf

    def readings_of(self, tag: int, part: slice) -> np.ndarray:
        """For some of the rows, the reading that each takes; -1 where there is none."""
        wanted = self._times[part]
        if tag not in self._by_tag:
            return np.full(len(wanted), -1)
        # Actions and rewards that one scan writes a moment apart belong together. An input is never from later.
        reach = self._scan if tag in self._decided and self._lifetimes[tag] else 0
        rows = self._by_tag[tag]
        low, high = (bisect.bisect(rows, time + reach, key=self._instants.__getitem__) for time in wanted[[0, -1]])
        rows = rows[max(low - 1, 0) : max(high, 1)]
        latest = np.searchsorted(self._instants[rows], wanted + reach, "right") - 1
        fresh = (latest >= 0) & (wanted - self._instants[rows[latest]] <= self._lifetimes[tag])
        return np.where(fresh, rows[latest], -1)


def _last_of_each_time(rows: np.ndarray, instants: np.ndarray) -> np.ndarray:
    last = np.append(np.diff(instants[rows]) > 0, True)
    return rows if last.all() else rows[last]


def _among(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.asarray(known[np.minimum(np.searchsorted(known, times), len(known) - 1)] == times)


def _regular(times: np.ndarray) -> bool:
    gaps = np.diff(times)
    return len(gaps) > 3 and bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.25) >= 0.9)


def _places(header: list[str], given: tuple[str, ...], usual: tuple[str, ...]) -> list[int]:
    return [header.index(name) for name in (picked_by(given, header) if given else names.called(header, usual))]


def _header(readings: Readings, tags: np.ndarray) -> list[str]:
    """The tags, each with its unit where a column gives one."""
    header, column = list(readings.labels[readings.layout.tag]), readings.layout.unit
    if column not in readings.labels:
        return header
    units = list(readings.labels[column])
    found: dict[int, str] = {}
    for pair in np.unique(tags.astype(np.int32) * len(units) + readings.codes(column)).tolist():
        tag, unit = pair // len(units), units[pair % len(units)]
        if unit.strip("-") and found.setdefault(tag, unit) != unit:
            raise CoilError(f"has {header[tag]} in both {found[tag]} and {unit}; convert it to one unit")
    return [
        f"{name} [{found[tag]}]" if tag in found and not UNIT.search(name) else name for tag, name in enumerate(header)
    ]


def _bad_quality(readings: Readings, notes: list[str]) -> np.ndarray | None:
    column = readings.layout.quality
    if column not in readings.labels:
        return None
    words = readings.labels[column]
    opc = str(OPC_GOOD) in words
    marks = [
        bool(BAD_QUALITY.search(word)) or (opc and word.isdecimal() and int(word) < OPC_UNCERTAIN) for word in words
    ]
    bad = np.array(marks)[readings.codes(column)]
    if bad.any():
        notes.append(f"Read {counted(int(bad.sum()), 'value')} as missing, which {column} marks as bad.")
    return np.asarray(bad)


def _series(
    readings: Readings, instants: np.ndarray, tags: np.ndarray, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A number for each row's series, and the columns that tell series apart, such as a site or a batch."""
    series: np.ndarray = np.broadcast_to(np.int32(0), tags.shape)
    keys: dict[str, np.ndarray] = {}
    others = [name for name in readings.layout.others if name in readings.labels]
    named = {others[place] for place in _places(others, options.episode, names.EPISODE)}

    def repeats(series: np.ndarray) -> int:
        order = np.lexsort((instants, tags, series))
        return int(np.all([np.diff(values[order]) == 0 for values in (instants, tags, series)], axis=0).sum())

    for name in sorted(others, key=lambda name: (name not in named, not SERIES.search(names.plain(name)))):
        codes = readings.codes(name)
        finer = np.unique(series.astype(np.int64) * len(readings.labels[name]) + codes, return_inverse=True)[1]
        if name in named or repeats(series) - repeats(finer) > len(tags) / 20:
            series, keys[name] = finer, codes
    if unused := [name for name in readings.layout.others if name not in keys]:
        notes.append(f"Left out of the long table, as neither time, tag nor value: {listed(unused)}.")
    return series, keys

"""One pass over tables: observations and actions go to a scratch file, and the small columns stay in memory."""

import collections
import functools
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.formulas.rows import COMPARISONS
from coil_tf.formulas.tree import Column, Operation, Word
from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.agreement import DecimalMarks, Files
from coil_tf.logs.tables.cells.kinds import Kind, Sample
from coil_tf.logs.tables.formats import long
from coil_tf.logs.tables.formats.readings import TextFile
from coil_tf.logs.tables.formats.sample import look_ahead
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.pictures import PictureColumns, lightened
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.logs.tables.times import TimeColumn, Times
from coil_tf.schema.hints import looks_like_ids

Columns = dict[str, pa.Array]
Arrays = dict[str, np.ndarray]
Batches = dict[str, list[np.ndarray]]
LARGEST_EXACT = 2**24  # of the whole numbers that float32 holds


@dataclass(frozen=True)
class Parsed:
    """`small` has a value a row for each single role, and for `line`, `idle` and `closing`, if the table has actions.

    An idle row has no action. A closing row has no reward either, and may hold an episode's last observation.
    """

    roles: Roles
    scratch: Path
    parts: tuple[Table, ...]
    starts: np.ndarray  # each part's first row
    matrix: Matrix  # the observations and the actions, with NaN for gaps, and codes for actions in words
    sizes: Mapping[str, int]  # of the matrix's columns, by name and in order
    small: Arrays
    codes: Arrays  # of columns of labels, with -1 for a missing cell
    texts: Mapping[str, dict[str, int]]  # by column, each text's code
    choice_counts: Arrays  # for each action in words, how often each code occurs
    statuses: Mapping[str, collections.Counter[str]]
    masks: Arrays
    counters: Arrays
    operands: Arrays  # the numbers that formulas use, in float64, as a meter's readings need
    times: Times | None
    stamps: Times | None
    time_refusal: CoilError | None  # kept for later, since a folder of runs can do without times
    decimal: str | None
    pictures: PictureColumns
    shown: Mapping[str, TextFile]
    later_columns: Mapping[str, str]  # those that the first file lacks, with a file that has them
    remarks: Remarks

    @property
    def options(self) -> ReadOptions:
        return self.roles.options

    @property
    def part(self) -> np.ndarray:
        """Each row's place among the parts."""
        return np.repeat(np.arange(len(self.parts), dtype=np.int32), np.diff(self.starts, append=self.matrix.rows))

    def columns(self, names: Iterable[str]) -> np.ndarray:
        """Their places in the matrix."""
        return np.concatenate([np.arange(0), *(self._places[name] for name in names if name in self._places)])

    def read(self, rows: np.ndarray, names: Iterable[str]) -> np.ndarray:
        """Return some columns of the matrix, for any number of rows."""
        columns, parts = self.columns(names), np.array_split(rows, 1 + len(rows) * self.matrix.width // BLOCK_VALUES)
        return np.concatenate([self.matrix.read(part)[:, columns] for part in parts])

    def place(self, row: int) -> str:
        """Where a person finds a row."""
        table = self._table(row)
        file = f" of {table.path.name}" if table.path and self.parts[0].path != self.parts[-1].path else ""
        return table.place(self.small["line"][row]) + file

    def refusal(self, row: int, column: str | None, problem: str) -> CoilError:
        table, cell = self._table(row), "" if column is None else f", column {column}"
        return CoilError(f"{table.place(self.small['line'][row])}{cell} {problem}", table.path)

    def _table(self, row: int) -> Table:
        return self.parts[int(np.searchsorted(self.starts, row, "right")) - 1]

    @functools.cached_property
    def _places(self) -> Arrays:
        ends = np.cumsum(list(self.sizes.values()))
        return {name: np.arange(end - size, end) for (name, size), end in zip(self.sizes.items(), ends, strict=True)}


def parse(tables: Iterable[Table], choose: Callable[[Sample], Roles], options: ReadOptions, stack: ExitStack) -> Parsed:
    """Read tables by the roles that `choose` gives their first rows: guessed for a log, or those of a policy."""
    sample, pieces = look_ahead(map(lightened, long.widened(iter(tables), options, stack)))
    state = None
    for table, batch in pieces:
        with reading(table.path):
            state = state or _Pass(choose(sample), scratch_folder(stack), stack)
            state.add(table, batch)
    if state is None:
        raise CoilError("has a header but no rows; check that it was written to its end")
    return state.finish()


class _Pass:
    """What adds up from batch to batch."""

    def __init__(self, roles: Roles, scratch: Path, stack: ExitStack) -> None:
        self.roles, self.options, self.scratch = roles, roles.options, scratch
        self.parts: list[Table] = []
        self.sizes = dict(roles.sizes)
        self.texts: dict[str, dict[str, int]] = collections.defaultdict(dict)
        self.statuses: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        self.choice_counts: Arrays = {}
        self.time_refusal: CoilError | None = None
        self.pictures = PictureColumns(scratch)
        stack.callback(self.pictures.close)
        self.worded = [name for name in roles.action if _is_worded(roles, name)]
        self._needed, self._files = {*roles.needed(), *roles.operands}, Files(roles)
        self._marks = DecimalMarks(self.options, roles.sample)
        self._vectors = {name for name in roles.observation + roles.action if cells.holds_vectors(roles.sample[name])}
        self._vectors |= {name for name, size in roles.sizes.items() if size > 1}
        self._writer: MatrixWriter | None = None
        self._small: Batches = collections.defaultdict(list)
        timed = roles.time + roles.stamps
        numeric = [name for name in roles.operands if _is_used_as_number(roles, name, name in timed)]
        self._operands: Batches = {name: [] for name in numeric}
        self._word_operands = tuple(name for name in roles.operands if name not in (*numeric, *timed))
        coded = roles.episode + roles.stream + roles.categories + roles.watched + self._word_operands
        self._codes: Batches = {name: [] for name in coded}
        self._masks: Batches = {name: [] for name in roles.masks}
        self._counters: Batches = {name: [] for name in roles.counters}
        self._shown = {name: TextFile(scratch / f"shown-{place}") for place, name in enumerate(roles.shown)}
        known = self.options.fitted.clock if self.options.fitted else None
        self._times = TimeColumn(roles.time or roles.stamps, known, self.options.date_order)
        self._starts: list[int] = []
        self._rows = 0

    def add(self, table: Table, batch: Batch) -> None:
        if not self.parts or table is not self.parts[-1]:
            self._places = self._files.places(table)
            self.parts.append(table)
            self._starts.append(self._rows)
        columns, roles = self._columns(batch), self.roles
        counted = (*roles.observation, *roles.action, *roles.single.values(), *self._operands)
        self.decimal = self._marks.of(
            table, (columns[n] for n in counted if n in self._needed and n not in self.worded)
        )

        def checked(name: str, parse: Callable[[str, pa.Array], np.ndarray]) -> np.ndarray:
            try:
                return parse(name, columns[name])
            except cells.CellError as error:
                place, cell = table.place(batch.lines[error.row]), columns[name][error.row].as_py()
                raise error.refusal(place, name, cell, table.path) from error

        wide = {name: checked(name, self._values) for name in roles.observation + roles.action}
        self.sizes = {name: array.shape[1] for name, array in wide.items()}
        limits.check_width(sum(self.sizes.values()))
        if roles.action:
            parsers = {"reward": self._amounts, "score": self._amounts, "step": self._counts}
            small = {role: checked(name, parsers.get(role, self._flags)) for role, name in roles.single.items()}
            small["idle"] = np.all([np.isnan(wide[name]).all(1) for name in roles.action], axis=0)
            small["closing"] = small["idle"] & np.isnan(small.get("reward", np.nan))
            for role, array in (small | {"line": batch.lines.astype(np.uint32)}).items():
                self._small[role].append(array)
        for name, parts in self._operands.items():
            is_parsed = name in wide and wide[name].shape[1] == 1 and name not in self.worded
            parts.append(np.array(wide[name][:, 0] if is_parsed else checked(name, self._amounts)))
        self._add_words(columns)
        self.pictures.add(table, batch.lines, {name: columns[name] for name in roles.cameras})
        for name in list(self._masks):
            self._add_mask(name, functools.partial(checked, name, self._allowed))
        for name in list(self._counters):
            try:
                self._counters[name].append(cells.numbers_among_text(columns[name], self.decimal))
            except cells.CellError:
                del self._counters[name]
        for name, file in self._shown.items():
            file.append(columns[name])
        self._add_times(table, batch, columns)
        self._rows += len(batch.lines)
        self._writer = self._writer or MatrixWriter(self.scratch, "rows", sum(self.sizes.values()))
        parts = [array.T for array in wide.values()] or [np.zeros((0, len(batch.lines)))]  # rows of pictures alone
        with writing(self.scratch), np.errstate(over="ignore"):  # what float32 cannot hold is an outlier
            self._writer.append(np.concatenate(parts, dtype=np.float32).T)

    def finish(self) -> Parsed:
        assert self._writer is not None
        with writing(self.scratch):
            matrix = self._writer.close()
        small, codes, masks, counters = map(_joined, (self._small, self._codes, self._masks, self._counters))
        times, timed = self._finish_times(), bool(self.roles.time)
        notes = dict.fromkeys(text for table in self.parts for text in table.notes)
        remarks = note(*notes) + warning(*self.parts[0].warnings) + self._files.remarks()
        return Parsed(
            self.roles, self.scratch, tuple(self.parts), np.array(self._starts), matrix, self.sizes, small, codes,
            self.texts, self.choice_counts, self.statuses, masks, counters, _joined(self._operands),
            times if timed else None, None if timed else times, self.time_refusal if timed else None,
            self._marks.latest, self.pictures, self._shown, self._files.later_columns, remarks,
        )  # fmt: skip

    def _columns(self, batch: Batch) -> Columns:
        columns = {}
        for name, found in self._places.items():
            if name in self._needed and any(not batch.columns[i].equals(batch.columns[found[0]]) for i in found[1:]):
                raise CoilError(f"has {len(found)} different columns called {name}; rename them")
            columns[name] = batch.columns[found[0]] if found else pa.nulls(len(batch.lines), pa.string())
        return columns

    def _values(self, name: str, column: pa.Array) -> np.ndarray:
        if name in self.worded:
            codes = self._encoded(name, column)
            if len(self.texts[name]) > limits.DISCRETE_ACTIONS:
                raise CoilError(
                    f"the column {name} holds more than {limits.DISCRETE_ACTIONS:,} different texts, which is the "
                    "limit of choices; pick another with --action"
                )
            earlier = self.choice_counts.get(name, np.zeros(0, np.int64))
            counts = np.bincount(codes[codes >= 0], minlength=len(self.texts[name]))
            counts[: len(earlier)] += earlier
            self.choice_counts[name] = counts
            return np.where(codes < 0, np.nan, codes)[:, None]
        if name in self._vectors:
            return cells.vectors(cells.without_statuses(column), self.decimal, self.sizes.get(name))
        if name not in self._needed:  # it began empty, and may yet turn out to hold remarks
            return cells.numbers_among_text(column, self.decimal)[:, None]
        return cells.numbers_with_gaps(column, self.decimal, self.statuses[name])[:, None]

    def _amounts(self, name: str, column: pa.Array) -> np.ndarray:
        if cells.holds_vectors(column[:5]):
            return cells.single(cells.without_statuses(column), self.decimal)
        return cells.numbers_with_gaps(column, self.decimal, self.statuses[name])

    def _counts(self, name: str, column: pa.Array) -> np.ndarray:
        return np.array(cells.single(column, self.decimal))

    def _flags(self, name: str, column: pa.Array) -> np.ndarray:
        """-1 where blank."""
        return np.nan_to_num(_only_flags(cells.single(column, self.decimal)), nan=-1).astype(np.int8)

    def _allowed(self, name: str, column: pa.Array) -> np.ndarray:
        """A gap forbids nothing."""
        size = self._masks[name][0].shape[1] if self._masks[name] else None
        if cells.holds_vectors(self.roles.sample[name][:5]):
            return np.asarray(_only_flags(cells.vectors(cells.without_statuses(column), None, size)) != 0)
        return np.asarray(_only_flags(cells.numbers_with_gaps(column, self.decimal)[:, None]) != 0)

    def _add_mask(self, name: str, parse: Callable[[], np.ndarray]) -> None:
        try:
            self._masks[name].append(parse())
        except CoilError:
            if self.options.mask:
                raise
            del self._masks[name]
            self.roles = self.roles.without({name: "named like a mask, but not all flags"})

    def _add_words(self, columns: Columns) -> None:
        for name in list(self._codes):
            self._codes[name].append(self._encoded(name, columns[name]))
            if self.roles.action and name in self.roles.categories and len(self.texts[name]) > limits.CATEGORIES:
                many = f"more than {limits.CATEGORIES:,} different texts, which is the limit of categories"
                if self.options.observation:
                    raise CoilError(f"the column {name} holds {many}; group them, or leave it out of --observation")
                self.roles = self.roles.without({name: many})
            kept = self.roles.episode + self.roles.stream + self.roles.categories + self._word_operands
            if len(self.texts[name]) > limits.SERIES and name not in kept:
                del self._codes[name], self.texts[name]

    def _encoded(self, name: str, column: pa.Array) -> np.ndarray:
        """Codes in order of first appearance, and -1 for a missing cell."""
        indices, texts = cells.labels(column)
        known = self.texts[name]
        codes = [known.setdefault(text, len(known)) if text else -1 for text in texts]
        return np.array(codes, np.min_scalar_type(-2 - len(known)))[indices]

    def _add_times(self, table: Table, batch: Batch, columns: Columns) -> None:
        try:
            if self._times.names and not self.time_refusal:
                self._times.add_rows([columns[name] for name in self._times.names], table.places(batch), table.path)
        except CoilError as error:
            self.time_refusal = error

    def _finish_times(self) -> Times | None:
        if not self._times.names or self.time_refusal:
            return None
        try:
            return self._times.finish()
        except CoilError as error:
            self.time_refusal = error
            return None


def _is_worded(roles: Roles, name: str) -> bool:
    """An id that is too long for float32 is kept as text."""
    if roles.kind(name) is not Kind.NUMBERS:
        return roles.kind(name) in (Kind.WORDS, Kind.FLAGS)
    values = roles.sample.numbers(name)
    return roles.options.action_type != "continuous" and looks_like_ids(name, values) and values.max() > LARGEST_EXACT


def _is_used_as_number(roles: Roles, name: str, is_time: bool) -> bool:
    """Return whether a formula's column holds numbers. An `Alarm` that began empty does not, if it meets a word."""
    for formula in filter(None, (roles.objective, roles.where)):
        for node in (node for node in formula.nodes if isinstance(node, Operation) and node.operator in COMPARISONS):
            is_there = any(isinstance(own, Column) and formula.name_of(own) == name for own in node.operands)
            if is_there and any(isinstance(own, Word) for own in node.operands):
                return False
    return roles.kind(name) is Kind.NUMBERS if is_time else roles.kind(name) not in (Kind.WORDS, Kind.FLAGS)


def _only_flags(values: np.ndarray) -> np.ndarray:
    wrong = (values != 0) & (values != 1) & ~np.isnan(values)
    if wrong.any():
        raise cells.CellError(np.argwhere(wrong)[0, 0], "which is not a flag; write 0 or 1")
    return values


def _joined(batches: Batches) -> Arrays:
    return {name: np.concatenate(batches.pop(name)) for name in list(batches)}

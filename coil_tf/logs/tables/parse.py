"""One pass over tables: observations and actions go to a scratch file, and the small columns stay in memory."""

import collections
import functools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells, roles
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.formats.sample import look_ahead, places_of
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.pictures import PictureColumns, lightened
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.logs.tables.times import TimeColumn, Times

Columns = dict[str, pa.Array]
Arrays = dict[str, np.ndarray]


class Parsed:
    """`small` has a value a row for each single role, and for `part` (which table), `line`, `idle` and `closing`.

    An idle row has no action. A closing row has no reward either, and may hold an episode's last observation.
    `matrix` has NaN for gaps, and codes for actions in words.
    """

    def __init__(self, tables: Iterable[Table], options: ReadOptions, scratch: Path, by_clock: bool) -> None:
        self.options, self.scratch = options, scratch
        self.parts: list[Table] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.sizes: dict[str, int] = {}  # of the matrix's columns, by name and in order
        self.texts: dict[str, dict[str, int]] = collections.defaultdict(dict)  # by column, each text's code
        self.statuses: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        self.choice_counts: dict[str, np.ndarray] = {}  # for each action in words, how often each code occurs
        self.time_refusal: CoilError | None = None  # kept for later, since a folder of runs can do without times
        self.decimal: str | None = None  # the mark of the latest table, where its cells prove one
        self._writer: MatrixWriter | None = None
        self._small: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._codes: dict[str, list[np.ndarray]] = {}
        self._masks: dict[str, list[np.ndarray]] = {}
        self._rows = 0
        self.pictures = PictureColumns(scratch)
        sample, pieces = look_ahead(map(lightened, tables))
        for table, batch in pieces:
            with reading(table.path):
                if not self.parts:
                    self._choose_roles(sample, by_clock)
                if not self.parts or table is not self.parts[-1]:
                    self._open(table)
                self._add(batch)
        if self._writer is None:
            raise CoilError("has a header but no rows; check that the log was written to its end")
        with writing(scratch):
            self.matrix: Matrix = self._writer.close()
        self.small: Arrays = _joined(self._small)
        self.codes: Arrays = _joined(self._codes)
        self.masks: Arrays = _joined(self._masks)
        self.times: Times | None = self._finish_times()

    def place(self, row: int) -> str:
        """Where a person finds a row."""
        table = self.parts[self.small["part"][row]]
        file = f" of {table.path.name}" if table.path and self.parts[0].path != self.parts[-1].path else ""
        return _place(table, self.small["line"][row]) + file

    def refusal(self, row: int, column: str, problem: str) -> CoilError:
        table = self.parts[self.small["part"][row]]
        return CoilError(f"{_place(table, self.small['line'][row])}, column {column} {problem}", table.path)

    def _choose_roles(self, sample: Columns, by_clock: bool) -> None:
        chosen = roles.assign(sample, self.options, by_clock)
        self.roles: Roles = chosen
        self._observed = list(chosen.observation)
        self._vectors = {name for name in chosen.observation + chosen.action if cells.holds_vectors(sample[name])}
        self.worded: list[str] = [name for name in chosen.action if chosen.kind(name) in (Kind.WORDS, Kind.FLAGS)]
        self._codes = {name: [] for name in chosen.episode + chosen.stream + chosen.categories + chosen.watched}
        self._masks = {name: [] for name in chosen.masks}
        self._times = TimeColumn(chosen.time)

    def _open(self, table: Table) -> None:
        self.parts.append(table)
        self.notes += [note for note in table.notes if note not in self.notes]
        self.decimal = self.options.decimal
        self._places = places_of(table, [*self.roles.used(), *self.roles.watched])
        self._needed = set(self.roles.needed())
        for name in self.roles.needed():
            if not self._places[name]:
                raise CoilError(f"lacks the column {name}, which the first file has; add it, or move this file away")

    def _columns(self, batch: Batch) -> Columns:
        columns = {}
        for name, found in self._places.items():
            if name in self._needed and any(not batch.columns[i].equals(batch.columns[found[0]]) for i in found[1:]):
                raise CoilError(f"has {len(found)} different columns called {name}; rename them")
            columns[name] = batch.columns[found[0]] if found else pa.nulls(len(batch.lines), pa.string())
        return columns

    def _add(self, batch: Batch) -> None:
        columns, chosen = self._columns(batch), self.roles
        if not self.decimal:
            counted = [
                name for name in (*self._observed, *chosen.action, *chosen.single.values()) if name in self._needed
            ]
            numeric = [columns[name] for name in counted if name not in self.worded]
            self.decimal = cells.decimal_mark(numeric, self.parts[-1].separator)

        def checked(name: str, parse: Callable[[str, pa.Array], np.ndarray]) -> np.ndarray:
            try:
                return parse(name, columns[name])
            except cells.CellError as error:
                raise self._cell_refusal(batch.lines[error.row], name, columns[name][error.row], error) from error

        wide = {name: checked(name, self._values) for name in self._observed + chosen.action}
        self.sizes = {name: array.shape[1] for name, array in wide.items()}
        limits.check_width(sum(self.sizes.values()))
        parsers = {"reward": self._amounts, "score": self._amounts, "step": self._counts}
        small = {role: checked(name, parsers.get(role, self._flags)) for role, name in chosen.single.items()}
        small["idle"] = np.all([np.isnan(wide[name]).all(1) for name in chosen.action], axis=0)
        small["closing"] = small["idle"] & np.isnan(small.get("reward", np.nan))
        small["line"] = batch.lines.astype(np.uint32)
        small["part"] = np.full(len(batch.lines), len(self.parts) - 1, np.int32)
        for role, array in small.items():
            self._small[role].append(array)
        self._add_words(columns)
        self.pictures.add(self.parts[-1], batch.lines, {name: columns[name] for name in chosen.cameras})
        for name in list(self._masks):
            self._add_mask(name, functools.partial(checked, name, self._allowed))
        self._add_times(batch, columns)
        self._rows += len(batch.lines)
        self._writer = self._writer or MatrixWriter(self.scratch, "rows", sum(self.sizes.values()))
        with writing(self.scratch), np.errstate(over="ignore"):
            self._writer.append(np.concatenate([array.T for array in wide.values()], dtype=np.float32).T)

    def _cell_refusal(self, line: int, name: str, cell: pa.Scalar, error: cells.CellError) -> CoilError:
        problem = (
            "is empty; fill it in or remove that row"
            if cell.as_py() in (None, "")
            else f"is {cell.as_py()!r:.60}, {error}"
        )
        return CoilError(f"{_place(self.parts[-1], line)}, column {name} {problem}", self.parts[-1].path)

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
            self.roles.leave_out(name, "named like a mask, but not all flags")

    def _add_words(self, columns: Columns) -> None:
        for name in list(self._codes):
            self._codes[name].append(self._encoded(name, columns[name]))
            if name in self.roles.categories and len(self.texts[name]) > limits.CATEGORIES:
                many = f"more than {limits.CATEGORIES:,} different texts, which is the limit of categories"
                if self.options.observation:
                    raise CoilError(f"the column {name} holds {many}; group them, or leave it out of --observation")
                self.roles.leave_out(name, many)
            if len(self.texts[name]) > limits.SERIES and name not in self.roles.episode + self.roles.stream:
                del self._codes[name], self.texts[name]

    def _encoded(self, name: str, column: pa.Array) -> np.ndarray:
        """Codes in order of first appearance, and -1 for a missing cell."""
        indices, texts = cells.labels(column)
        known = self.texts[name]
        return np.array([known.setdefault(text, len(known)) if text else -1 for text in texts], np.int32)[indices]

    def _add_times(self, batch: Batch, columns: Columns) -> None:
        if not self.roles.time or self.time_refusal:
            return
        try:
            self._times.add([columns[name] for name in self.roles.time])
        except cells.CellError as error:
            row = error.row - self._rows
            cell = " ".join(str(columns[name][row].as_py() or "") for name in self.roles.time).strip()
            self.time_refusal = self._cell_refusal(
                batch.lines[row], " and ".join(self.roles.time), pa.scalar(cell), error
            )

    def _finish_times(self) -> Times | None:
        if not self.roles.time or self.time_refusal:
            return None
        try:
            return self._times.finish()
        except CoilError as error:
            self.time_refusal = error
            return None


def _only_flags(values: np.ndarray) -> np.ndarray:
    wrong = (values != 0) & (values != 1) & ~np.isnan(values)
    if wrong.any():
        raise cells.CellError(np.argwhere(wrong)[0, 0], "which is not a flag; write 0 or 1")
    return values


def _joined(batches: dict[str, list[np.ndarray]]) -> Arrays:
    return {name: np.concatenate(batches.pop(name)) for name in list(batches)}


def _place(table: Table, line: int) -> str:
    return f"{f'sheet {table.sheet}, ' if table.sheet else ''}{table.unit} {line}"

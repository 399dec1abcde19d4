"""One pass over a table: its rows go to scratch files as a policy takes them, with their gaps still open."""

import collections
import dataclasses
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.data.convert import local_path
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, Category
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers.table import tables_in
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.formats import long
from coil_tf.logs.tables.formats.arrow import table_of_frame
from coil_tf.logs.tables.formats.opening import open_tables
from coil_tf.logs.tables.formats.readings import TextFile
from coil_tf.logs.tables.formats.sample import without_filler
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.times import TimeColumn, Times
from coil_tf.policies.actor import Actor
from coil_tf.prediction import columns
from coil_tf.schema.matching import UNSEEN, word_index


def files_of(source: Any) -> list[Path]:
    """Empty for a frame."""
    if not isinstance(source, str | os.PathLike):
        return []
    path = local_path(source)
    if not path.exists():
        raise CoilError("does not exist; check the path", path)
    if not (files := tables_in(path) if path.is_dir() else [path]):
        raise CoilError("holds no tables; name a file, or a folder of them", path)
    return files


def tables_of(source: Any, spec: Spec, options: ReadOptions, stack: ExitStack) -> Iterator[Table]:
    first_input = (spec.fields[0].name,)

    def opened() -> Generator[Table, None, None]:
        for file in (files := files_of(source)):
            with ExitStack() as inner, reading(file):
                # A workbook's sheet is chosen by what `action` names, and tomorrow's has only inputs.
                for table in open_tables(file, dataclasses.replace(options, action=first_input), inner):
                    table.path = file
                    yield table
        if not files:
            with reading(None):
                yield table_of_frame(pa.Table.from_pylist(source) if isinstance(source, list) else source)

    tables = opened()
    stack.callback(tables.close)
    series = tuple(spec.habits.get("series", ()))
    hints = dataclasses.replace(options, observation=first_input, action=spec.action_names, episode=series)
    return long.widened(tables, hints, stack)


class Rows:
    """`matrix` has the policy's columns, except for the clock's, which `times` fills."""

    def __init__(self, tables: Iterable[Table], actor: Actor, options: ReadOptions, scratch: Path) -> None:
        self._spec, self._options, self._scratch = actor.spec, options, scratch
        self._needs_weekday = actor.design.inputs.clock == "week"
        self._writer = MatrixWriter(scratch, "inputs", actor.spec.input_size)
        self._clock: TimeColumn | None = None
        self._ids: dict[tuple[str, ...], int] = {}
        self._series: list[np.ndarray] = []
        self._starts: list[int] = []  # each table's first row
        self.count = 0
        self.notes: list[str] = []
        self.shown: dict[str, TextFile] = {}
        self.kinds: dict[str, set[pa.DataType]] = collections.defaultdict(set)  # of the shown columns
        self.unseen: dict[str, list[str]] = collections.defaultdict(list)  # by column, the first few such words
        self.other_units: dict[str, str] = {}
        for table in tables:
            with reading(table.path):
                self._add(table)
        if not self.count:
            raise CoilError("has a header but no rows; check that the table was written to its end")
        with writing(scratch):
            self.matrix: Matrix = self._writer.close()

    def times(self) -> Times | None:
        return self._clock.finish() if self._clock else None

    def series(self, times: Times | None) -> np.ndarray:
        """Without ids, a folder's files form one series only if their times follow each other."""
        if self._series:
            return np.concatenate(self._series)
        starts = np.unique([start for start in self._starts if start < self.count])
        if times:
            first, last = np.minimum.reduceat(times.instants, starts), np.maximum.reduceat(times.instants, starts)
            order = np.argsort(first)
            if len(starts) == 1 or np.mean(first[order][1:] >= last[order][:-1]) > 0.5:
                return np.zeros(self.count, np.int8)
        return np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=self.count))

    def _add(self, table: Table) -> None:
        if table.objects:
            raise CoilError("has a row for each episode; give a table with a row for each step")
        self.notes += [note for note in table.notes if note not in self.notes]
        self._starts.append(self.count)
        found, decimal = None, self._options.decimal
        for batch in without_filler(table):
            named = dict(zip(table.names, batch.columns, strict=True))
            found = found or self._find(named)
            used = [name for own in found.numbers.values() for name in own]
            for name in (name for name in used if table.names.count(name) > 1):
                if not batch.columns[table.names.index(name)].equals(named[name]):
                    raise CoilError(f"has {table.names.count(name)} different columns called {name}; rename them")
            decimal = decimal or self._decimal([named[name] for name in used], table.separator)
            self._add_batch(_Cells(table, batch, named, decimal), found)

    def _find(self, sample: dict[str, pa.Array]) -> columns.Columns:
        """Files of one folder may order and spell their columns differently."""
        found = columns.find(sample, self._spec, self._options.time)
        self.other_units |= found.other_units
        if not self.count:
            self.first, self.names = found, list(sample)
            self.shown = {name: TextFile(self._scratch / f"shown-{place}") for place, name in enumerate(found.shown)}
            self._clock = TimeColumn(found.time, self._time_habits()) if found.time else None
        for part in ("time", "series"):
            if len(getattr(found, part)) != len(getattr(self.first, part)):
                raise CoilError(f"has other {part} columns than the first file; make them alike, or move this one away")
        return found

    def _time_habits(self) -> dict[str, Any]:
        """A single day may not show whether its month comes first, which matters only for its weekday."""
        habits = dict(self._spec.habits.get("times") or {})
        return habits if habits.get("order") or self._needs_weekday else habits | {"order": "dmy"}

    def _decimal(self, used: list[pa.Array], separator: str | None) -> str | None:
        try:
            return cells.decimal_mark(used, separator)
        except CoilError:
            if mark := self._spec.habits.get("decimal"):
                return str(mark)
            raise

    def _add_batch(self, batch: "_Cells", found: columns.Columns) -> None:
        spec, count = self._spec, len(batch.lines)
        parts = [batch.numbers(found.numbers[part.name], part.size) for part in spec.fields]
        for category in spec.extras.categories:
            name = found.words.get(category.name)
            parts.append(self._indices(category, batch.named[name]) if name else np.full((count, 1), UNKNOWN))
        if spec.extras.clock is not None:
            parts.append(np.full((count, 1), UNKNOWN))
        for mask in spec.extras.masks:
            own, size = found.masks.get(mask.name), len(mask.labels)
            parts.append(batch.numbers(own, size) != 0 if own else np.ones((count, size)))  # a gap forbids nothing
        with writing(self._scratch), np.errstate(over="ignore"):  # what float32 cannot hold is a glitch
            self._writer.append(np.concatenate(parts, axis=1, dtype=np.float32))
        if self._clock:
            try:
                self._clock.add([batch.named[name] for name in found.time])
            except cells.CellError as error:
                raise batch.refusal(found.time[0], error.row - self.count, error) from error
        if found.series:
            self._series.append(self._series_codes([batch.named[name] for name in found.series]))
        self._show(batch, found)
        self.count += count

    def _show(self, batch: "_Cells", found: columns.Columns) -> None:
        own = dict(zip([*self.first.time, *self.first.series], [*found.time, *found.series], strict=True))
        for name, file in self.shown.items():
            column = batch.named.get(own.get(name, name))
            if column is None or pa.types.is_nested(column.type):
                column = pa.nulls(len(batch.lines), pa.string())
            self.kinds[name].add(column.type)
            file.append(column)

    def _indices(self, category: Category, column: pa.Array) -> np.ndarray:
        indices, texts = cells.labels(column)
        codes = []
        for text in texts:
            codes.append(word_index(category.labels, text))
            if codes[-1] == UNSEEN and text not in (seen := self.unseen[category.name]) and len(seen) < 3:
                seen.append(text)
        return np.asarray(np.array(codes)[indices, None])

    def _series_codes(self, ids: list[pa.Array]) -> np.ndarray:
        indices, texts = zip(*map(cells.labels, ids), strict=True)
        keys = np.zeros(len(indices[0]), np.int64)
        for own, labels in zip(indices, texts, strict=True):
            _, firsts, keys = np.unique(keys * len(labels) + own, return_index=True, return_inverse=True)
        named = (tuple(labels[own[row]] for own, labels in zip(indices, texts, strict=True)) for row in firsts)
        return np.asarray(np.array([self._ids.setdefault(key, len(self._ids)) for key in named], np.int32)[keys])


class _Cells:
    """A batch's columns by name, which can say where a cell lies."""

    def __init__(self, table: Table, batch: Batch, named: dict[str, pa.Array], decimal: str | None) -> None:
        self._table, self._decimal = table, decimal
        self.lines, self.named = batch.lines, named

    def numbers(self, names: list[str], size: int) -> np.ndarray:
        """[rows, size] with NaN for gaps, from one column or from one for each value."""
        return np.column_stack([self._column(name, size // len(names)) for name in names])

    def _column(self, name: str, size: int) -> np.ndarray:
        column = self.named[name]
        try:
            if size > 1 or cells.holds_vectors(column):
                return cells.vectors(cells.without_statuses(column), self._decimal, size)
            return cells.numbers_with_gaps(column, self._decimal)
        except cells.CellError as error:
            raise self.refusal(name, error.row, error) from error

    def refusal(self, name: str, row: int, error: cells.CellError) -> CoilError:
        sheet = f"sheet {self._table.sheet}, " if self._table.sheet else ""
        where = f"{sheet}{self._table.unit} {self.lines[row]}, column {name}"
        return CoilError(f"{where} is {self.named[name][row].as_py() or ''!r:.60}, {error}", self._table.path)

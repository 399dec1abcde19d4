"""One pass over tables: observations and actions go to a scratch file, and the small columns stay in memory."""

import collections
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.base.text import listed
from coil_tf.logs import names
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells, roles
from coil_tf.logs.tables.table import Batch, Table

FLAGS = ("terminal", "timeout", "done", "start")
TOTAL = r"^\s*((grand )?totals?|sum|summe|gesamt|average|mean):?\s*$"
FLOAT32_MAX = float(np.finfo(np.float32).max)


class Parsed:
    """`small` has a value a row for each role, and for `part` (which table), `line` and `closing`.

    A closing row holds an episode's last observation, with neither action nor reward.
    """

    def __init__(self, tables: Iterable[Table], options: ReadOptions, scratch: Path) -> None:
        self.options, self._scratch = options, scratch
        self.parts: list[Table] = []
        self.notes: list[str] = []
        self.sizes: dict[str, int] = {}
        self.texts: dict[str, dict[str, int]] = collections.defaultdict(dict)  # by column, each text's code
        self._writer: MatrixWriter | None = None
        self._small: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        for table in tables:
            with reading(table.path):
                self._add(table)
        if self._writer is None:
            raise CoilError("has a header but no rows; check that the log was written to its end")
        with writing(scratch):
            self.matrix: Matrix = self._writer.close()
        self.small: dict[str, np.ndarray] = {name: np.concatenate(self._small.pop(name)) for name in list(self._small)}

    def refusal(self, row: int, column: str, problem: str) -> CoilError:
        return _refusal(self.parts[self.small["part"][row]], self.small["line"][row], column, problem)

    def _add(self, table: Table) -> None:
        self.parts.append(table)
        self.notes += [note for note in table.notes if note not in self.notes]
        limits.check_width(len(table.names))
        decimal = self.options.decimal
        for batch in without_filler(table):
            if self._writer is None:
                self._choose_roles(table, batch)
            columns = self._columns(table, batch)
            if not decimal:
                counted = [*self.roles.observation, *self.roles.action, *self.roles.single.values()]
                decimal = cells.decimal_mark([columns[name] for name in counted], table.separator)
            self._add_batch(table, batch, columns, decimal)

    def _choose_roles(self, table: Table, batch: Batch) -> None:
        sample = dict(zip(table.names, batch.columns, strict=True))
        self.roles = roles.assign(sample, self.options)
        self._vectors = {
            name for name in self.roles.observation + self.roles.action if cells.holds_vectors(sample[name])
        }
        action = sample[self.roles.action[0]]
        self.worded_actions = (
            len(self.roles.action) == 1 and pa.types.is_string(action.type) and not cells.holds_numbers(action)
        )
        used = set(self.roles.used())
        if unused := [name or "(unnamed)" for name in table.names if name not in used]:
            self.notes.append(f"Columns left out: {listed(unused, 30)}.")

    def _columns(self, table: Table, batch: Batch) -> dict[str, pa.Array]:
        """The used columns. Files of one folder may order and spell them differently."""
        places = collections.defaultdict(list)
        for index, name in enumerate(table.names):
            places[name].append(index)
        columns = {}
        for name in self.roles.used():
            found = places.get(name) or [
                i for i, other in enumerate(table.names) if names.plain(other) == names.plain(name)
            ]
            if not found:
                raise CoilError(f"lacks the column {name}, which the first file has; add it, or move this file away")
            if any(not batch.columns[index].equals(batch.columns[found[0]]) for index in found[1:]):
                raise CoilError(f"has {len(found)} different columns called {name}; rename them")
            columns[name] = batch.columns[found[0]]
        return columns

    def _add_batch(self, table: Table, batch: Batch, columns: dict[str, pa.Array], decimal: str | None) -> None:
        def refusal(name: str, row: int, problem: str) -> CoilError:
            cell = columns[name][int(row)].as_py()
            empty = "is empty or NaN; fill it in or drop that episode"
            return _refusal(
                table, batch.lines[row], name, empty if cell in (None, "") else f"is {cell!r:.60}, {problem}"
            )

        def checked(name: str, parse: Callable[[pa.Array], np.ndarray]) -> np.ndarray:
            try:
                return parse(columns[name])
            except cells.CellError as error:
                raise refusal(name, error.row, str(error)) from error

        def values(name: str) -> np.ndarray:
            if self.worded_actions and name in self.roles.action:
                codes = self._codes(name, columns[name])
                return np.where(codes < 0, np.nan, codes)[:, None]
            if name in self._vectors:
                return checked(name, lambda column: cells.vectors(column, decimal, self.sizes.get(name)))
            return checked(name, lambda column: cells.numbers(column, decimal))[:, None]

        wide = {name: values(name) for name in self.roles.observation + self.roles.action}
        self.sizes = {name: array.shape[1] for name, array in wide.items()}
        small = {role: checked(name, lambda c: cells.single(c, decimal)) for role, name in self.roles.single.items()}
        acted = {name: wide[name] for name in self.roles.action}
        if "reward" in small:
            acted[self.roles.single["reward"]] = small["reward"][:, None]
        closing = np.all([np.isnan(array).all(1) for array in acted.values()], axis=0)
        for name, array in (wide | acted).items():
            if not (fine := (np.abs(array) <= FLOAT32_MAX).all(1) | (closing & (name in acted))).all():
                raise refusal(
                    name, int(np.argmin(fine)), "which is not a finite float32; correct it or drop that episode"
                )
        for role in (role for role in FLAGS if role in small):
            if not (fine := np.isin(small[role], (0, 1)) | np.isnan(small[role])).all():
                raise refusal(self.roles.single[role], int(np.argmin(fine)), "which is not a flag; write 0 or 1")
            small[role] = np.nan_to_num(small[role], nan=-1).astype(np.int8)
        small |= {f"id {name}": self._codes(name, columns[name]) for name in self.roles.episode + self.roles.stream}
        small |= {"closing": closing, "line": batch.lines.astype(np.uint32)}
        small["part"] = np.full(len(closing), len(self.parts) - 1, np.int32)
        for role, array in small.items():
            self._small[role].append(array)
        limits.check_width(sum(self.sizes.values()))
        self._writer = self._writer or MatrixWriter(self._scratch, "rows", sum(self.sizes.values()))
        with writing(self._scratch):
            self._writer.append(np.concatenate(list(wide.values()), axis=1, dtype=np.float32))

    def _codes(self, name: str, column: pa.Array) -> np.ndarray:
        """Codes in order of first appearance, and -1 for a missing cell."""
        indices, texts = cells.labels(column)
        known = self.texts[name]
        return np.array([known.setdefault(text, len(known)) if text else -1 for text in texts], np.int32)[indices]


def _refusal(table: Table, line: int, column: str, problem: str) -> CoilError:
    sheet = f"sheet {table.sheet}, " if table.sheet else ""
    return CoilError(f"{sheet}{table.unit} {line}, column {column} {problem}", table.path)


def without_filler(table: Table) -> Iterator[Batch]:
    """Drop blank rows, the header where joined files repeat it, and a spreadsheet's totals at the end."""
    for batch in table.batches:
        filler = np.ones(len(batch.lines), bool)
        for name, column in zip(table.names, batch.columns, strict=True):
            blank = column.is_null(nan_is_null=True)
            if pa.types.is_string(column.type):
                blank = pc.or_(blank, pc.is_in(pc.utf8_trim(column, " \t\xa0\ufeff"), pa.array(["", name])))
            filler &= blank.to_numpy(zero_copy_only=False)
            if not filler.any():
                break
        if pa.types.is_string(batch.columns[0].type) and len(filler):
            totals = pc.match_substring_regex(batch.columns[0][-20:], TOTAL, ignore_case=True).fill_null(False)
            filler[-len(totals) :] |= totals.to_numpy(zero_copy_only=False)
        if filler.any():
            batch = Batch([column.filter(pa.array(~filler)) for column in batch.columns], batch.lines[~filler])
        if len(batch.lines):
            yield batch

"""Holding the files of one log, and the parts of one file, to one reading."""

from collections.abc import Iterable

import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.log import Remarks, warning
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells.kinds import Kind, Sample
from coil_tf.logs.tables.formats.sample import places_of
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints
from coil_tf.schema.matching import find, units_differ
from coil_tf.schema.schema import Schema


class Files:
    """Finds the columns in each file, and names the files that disagree with the first."""

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self._units: dict[str, tuple[str, str]] = {}  # by column, its name with a unit, and the file that says so
        self._lacking: dict[str, list[str]] = {}
        self.later_columns: dict[str, str] = {}

    def places(self, table: Table) -> dict[str, list[int]]:
        roles, file = self._roles, table.sheet or (table.path.name if table.path else "")
        used = dict.fromkeys((*roles.used(), *roles.operands))
        places = places_of(table, [*used, *roles.watched, *roles.counters, *roles.stamps, *roles.shown])
        for name in (name for name in (*roles.needed(), *roles.operands) if not places[name]):
            raise CoilError(f"lacks the column {name}, which the first file has; add it, or move this file away")
        for name in used:
            if not places[name]:
                self._lacking.setdefault(name, []).append(file)
                continue
            own = table.with_unit(table.names[places[name][0]])
            first, source = self._units.get(name, (own, file))
            if own != first and units_differ(own, first):
                raise CoilError(f"has {own} where {source} has {first}; convert them to one unit")
            if hints.unit(own):
                self._units.setdefault(name, (own, file))
        if others := [name for name in table.names if name and name not in roles.sample]:
            known = {own for found in find(roles.sample, table.names).values() for own in found}
            self.later_columns = {name: file for name in others if name not in known} | self.later_columns
        return places

    def remarks(self) -> Remarks:
        said = [f"{name} is missing from {listed(files, 4)}." for name, files in self._lacking.items()]
        if later := self.later_columns:
            files = listed(dict.fromkeys(later.values()), 4)
            said += [f"{files} has columns that the first file lacks, which are not read: {listed(later, 6)}."]
        return warning(*said)


class DecimalMarks:
    """A file's own proof counts first, then that of the files before it, then an earlier log's schema."""

    def __init__(self, options: ReadOptions, sample: Sample) -> None:
        self._given, self._fitted, self._sample = options.decimal, options.fitted or Schema(), sample
        self._proven: Table | None = None
        self._marks: dict[str | None, str] = {}  # by separator
        self._assumed: dict[str | None, tuple[str, str]] = {}  # likewise, with a cell that was read by it
        self.latest = options.decimal

    def of(self, table: Table, columns: Iterable[pa.Array]) -> str | None:
        """Return the mark for a batch's columns of numbers."""
        if self._given or table is self._proven:
            return self.latest
        columns, separator = list(columns), table.separator
        mark, doubts = cells.marks_in(columns, separator)
        if mark:
            assumed, example = self._assumed.pop(separator, (mark, ""))
            if assumed != mark:
                raise CoilError(
                    f'shows only after {example} that its decimal mark is "{mark}"; pass --decimal "{mark}"'
                )
            self._proven, self._marks[separator] = table, mark
        elif doubts:
            mark = self._marks.get(separator) or self._fitted.decimal_for(separator) or self._elsewhere(separator)
            mark = mark or (self._fitted.decimal if "," in doubts else None) or cells.decimal_mark(columns, separator)
            if separator not in self._marks:
                self._assumed[separator] = mark or ".", next(iter(doubts.values()))
        self.latest = mark or self.latest
        return mark

    def _elsewhere(self, separator: str | None) -> str | None:
        """The proof in the first rows of all columns, used or not."""
        numbers = (column for name, column in self._sample.items() if self._sample.kind(name) is Kind.NUMBERS)
        return None if separator == "," else cells.marks_in(numbers, separator)[0]

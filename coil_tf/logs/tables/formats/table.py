"""A table as its readers hand it on, and the search for a header among rows of cells."""

import collections
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.cells import looks_numeric
from coil_tf.schema import hints, names

BATCH_ROWS = 2**14
HEADER_WITHIN, MOST_HEADER_ROWS = 100, 4
DATE = re.compile(r"\s*\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
ROLES = (names.OBSERVATION, names.ACTION, names.REWARD, names.EPISODE, names.TERMINAL, names.DONE, names.STEP)
ROLE_NAMES = {name.replace("_", "") for usual in ROLES for name in usual}


@dataclass
class Batch:
    columns: list[pa.Array]
    lines: np.ndarray  # where a person finds each row, counted from 1


@dataclass
class Table:
    names: list[str]
    batches: Iterator[Batch]
    unit: str = "line"
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    path: Path | None = None
    sheet: str | None = None
    warnings: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # by column, from a row of them under the names
    objects: Callable[[], Iterable[dict[str, Any]]] | None = None  # set where a row is an episode, not a step
    reopen: Callable[[], Iterable["Table"]] | None = None  # on a log's first table: all of them, from the start

    def place(self, line: int) -> str:
        return f"{f'sheet {self.sheet}, ' if self.sheet else ''}{self.unit} {line}"

    def places(self, batch: Batch) -> Callable[[int], str]:
        return lambda row: self.place(batch.lines[row])

    def with_unit(self, name: str) -> str:
        return f"{name} [{self.units[name]}]" if name in self.units else name


class Header(NamedTuple):
    names: list[str]
    first: int  # the index of the first row of data
    units: dict[str, str]


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> Header:
    """Titles above the names are passed over, and so are descriptions and units below."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    widest = max(map(len, filled), default=0)
    limits.check_width(widest)
    if not widest:
        raise CoilError("holds no rows; check that the log was written")
    usual_width = int(np.median([len(cells) for cells in filled if cells]))
    wide = [index for index, cells in enumerate(filled) if len(cells) >= max(min(2, widest), 0.6 * usual_width)]
    data = next((index for index in wide if _is_data(filled[index])), len(rows))
    data = next((index for index in wide[1:] if index < data and _starts_a_column(rows[index:], usual_width)), data)
    above = [index for index in wide if index < data]
    if options.columns:
        if data < len(rows) and not len(filled[data]) <= len(options.columns) <= len(rows[data]):
            raise CoilError(
                f"has {len(filled[data])} columns, but --columns names {len(options.columns)}; name them all"
            )
        return Header(list(options.columns), data, {})
    if not above:
        example = ",".join([*(f"obs_{i}" for i in range(min(max(widest - 3, 1), 30))), "action", "reward", "done"])
        raise CoilError(f"has no header; name its {widest} columns in their order, as in --columns {example}")
    header = max(above, key=lambda index: (*_merit(filled[index], options), index))
    # Up to a few rows of descriptions and units may lie between; any more are data, and must not vanish.
    between = [index for index in range(header + 1, data) if filled[index] and data < len(rows)]
    between = list(itertools.takewhile(lambda index: _describes(filled[index], index in above), between))
    between = between if len(between) <= MOST_HEADER_ROWS else between[:1]
    header_names = [cell.strip() for cell in rows[header]]
    for index in [index for index in (header - 1, header + 1) if 0 <= index < data and index < len(rows)]:
        if merged := _merged(*([header_names, rows[index]] if index > header else [rows[index], header_names])):
            header_names, between, header = merged, [own for own in between if own != index], max(header, index)
    header_names[0] = header_names[0].lstrip("#% ")  # `numpy.savetxt` writes the header as a comment
    while not header_names[-1] and len(header_names) > 1:
        header_names.pop()
    units = next((rows[index] for index in reversed(between) if _holds_units(filled[index])), ())
    named_units = {
        name: unit for name, cell in zip(header_names, units, strict=False) if (unit := cell.strip(" -[]()"))
    }
    return Header(header_names, max([header, *between]) + 1, named_units)


def _merit(cells: list[str], options: ReadOptions) -> tuple[int, ...]:
    """Of a row as the names. Descriptions are sentences, and units and groups repeat."""
    asked = bool(options.action) and hints.names_actions(cells, options.action)
    prose = np.mean([len(cell.split()) > 2 and not hints.unit(cell) for cell in cells]) > 0.6
    return asked and not prose, _roles_named(cells), len(set(cells)), asked, not prose


def _describes(cells: list[str], is_wide: bool) -> bool:
    return (is_wide or _holds_units(cells)) and not any(map(looks_numeric, cells[1:])) and not DATE.match(cells[0])


def _merged(upper: Sequence[str], lower: Sequence[str]) -> list[str] | None:
    """The names under two rows that each fill the other's blanks, as merged cells leave them. None for any others."""
    pairs = [(above.strip(), own.strip()) for above, own in itertools.zip_longest(upper, lower, fillvalue="")]
    grouped = any(own and not above for above, own in pairs[1:]) and any(above for above, _ in pairs[2:])
    if not grouped or not any(above and not own for above, own in pairs) or any(map(looks_numeric, (*upper, *lower))):
        return None
    groups: Iterator[str] = itertools.accumulate([above for above, _ in pairs], lambda group, above: above or group)
    counts = collections.Counter(own for _, own in pairs)
    return [
        f"{group} {own}" if own and counts[own] > 1 else own or above
        for group, (above, own) in zip(groups, pairs, strict=True)
    ]


def _roles_named(cells: list[str]) -> int:
    return sum(re.sub(r"[\d_]", "", names.plain(cell)) in ROLE_NAMES for cell in cells[:1000])


def _is_data(cells: list[str]) -> bool:
    numeric = sum(map(looks_numeric, cells))
    return numeric >= max(1, len(cells) / 3) and _roles_named(cells) < 2 and not cells[0].startswith("#")


def _starts_a_column(rows: Sequence[Sequence[str]], usual_width: int) -> bool:
    """Whether a first row that is mostly words has a time or a number, with more of them all the way down."""
    first, *rest = [row for row in rows if "".join(row).strip()]
    if len(rest) < 2 or _roles_named(list(first)) >= 2:
        return False
    full = sum(bool(cell.strip()) for cell in first) >= usual_width
    for place, cell in enumerate(first[:100]):
        if DATE.match(cell) or (full and looks_numeric(cell)):
            below = [row[place] if place < len(row) else "" for row in rest]
            alike = [bool(DATE.match(other)) or looks_numeric(other) for other in below]
            if alike[0] and np.mean(alike) > 0.9:
                return True
    return False


def _holds_units(cells: list[str]) -> bool:
    """Such a row may be blank under most names."""
    return bool(cells) and all(len(cell) <= 12 and not re.search(r"\d\d|^\d", cell) for cell in cells)


def batches_of_rows(rows: Iterable[tuple[int, Sequence[str]]], width: int) -> Iterator[Batch]:
    """Numbered rows of text as batches. Comments and rules are dropped, and short rows filled with blanks."""
    kept = ((line, row) for line, row in rows if not _is_decoration(row))
    while chunk := list(itertools.islice(kept, BATCH_ROWS)):
        for line, row in chunk:
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                raise CoilError(
                    f"line {line} has {len(row)} cells under {width} names; quote cells that hold the separator, "
                    "or pass --separator"
                )
        columns = zip(*([*row[:width], *[""] * (width - len(row))] for _, row in chunk), strict=True)
        yield Batch([pa.array(column, pa.string()) for column in columns], np.array([line for line, _ in chunk]))


def _is_decoration(row: Sequence[str]) -> bool:
    first = row[0].strip() if row else ""
    if first.startswith("#") and not any(map(looks_numeric, row[1:])):
        return True
    return first.startswith("```") or not first.strip("-=_\x1a") and not "".join(row).strip("-=_\x1a \t")

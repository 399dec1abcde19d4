"""A table as its readers hand it on, and the search for a header among rows of cells."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.cells import looks_numeric
from coil_tf.schema import names

BATCH_ROWS = 2**14
HEADER_WITHIN = 100
DATE = re.compile(r"\s*\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}")
ROLE_NAMES = {
    name.replace("_", "")
    for name in names.OBSERVATION
    + names.ACTION
    + names.REWARD
    + names.EPISODE
    + names.TERMINAL
    + names.DONE
    + names.STEP
}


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
    objects: Callable[[], Iterable[dict[str, Any]]] | None = None  # set where a row is an episode, not a step
    reopen: Callable[[], Iterable["Table"]] | None = None  # on a log's first table: all of them, from the start


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> tuple[list[str], int]:
    """The column names, and the index of the first row of data. Titles above and units below are passed over."""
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
        return list(options.columns), data
    if not above:
        example = ",".join([*(f"obs_{i}" for i in range(min(max(widest - 3, 1), 30))), "action", "reward", "done"])
        raise CoilError(f"has no header; name its {widest} columns in their order, as in --columns {example}")
    header = max(above, key=lambda index: (_roles_named(filled[index]), len(filled[index]), index))
    header_names = [cell.strip() for cell in rows[header]]
    header_names[0] = header_names[0].lstrip("#% ")  # `numpy.savetxt` writes the header as a comment
    while not header_names[-1] and len(header_names) > 1:
        header_names.pop()
    # Only one row, of units, may lie between; any more is data, and must not vanish.
    below = [index for index in range(header + 1, data) if index in above or _holds_units(filled[index])]
    units = below[:1] if below and not any(map(looks_numeric, filled[below[0]][1:])) and data < len(rows) else []
    return header_names, max([header, *units]) + 1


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

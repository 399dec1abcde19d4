"""Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import python_calamine

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import zip_members
from coil_tf.logs.sources import head
from coil_tf.logs.tables.formats.table import HEADER_WITHIN, Table, batches_of_rows, find_header
from coil_tf.schema.cell_text import without_mark
from coil_tf.schema.hints import names_actions

XLS_MAGIC = b"\xd0\xcf\x11\xe0"


def recognises(path: Path) -> bool:
    return head(path, 4) == XLS_MAGIC or bool({"[Content_Types].xml", "content.xml"} & set(zip_members(path)))


def open_tables(path: Path, options: ReadOptions) -> Iterator[Table]:
    """The one sheet that holds a log. `--sheet '*'` takes all that do, as a folder's files would be."""
    try:
        with path.open("rb") as file:
            book = python_calamine.CalamineWorkbook.from_filelike(file)
        if options.sheet not in (None, "*", *book.sheet_names):
            raise CoilError(f"has no sheet {options.sheet!r}; give --sheet one of {listed(book.sheet_names)}")
        chosen = [options.sheet] if options.sheet in book.sheet_names else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in chosen}
    except python_calamine.CalamineError as error:
        raise CoilError(f"is a damaged or locked workbook ({error}); save it again without a password") from error
    tables, refusals = [], []
    for name, cells in sheets.items():
        try:
            tables.append(_table(name, cells, options))
        except CoilError as error:
            refusals.append(error)
    logs = [table for table in tables if names_actions(table.names, options.action)] or tables[:1]
    if not logs:
        raise refusals[0]
    if len(logs) > 1 and options.sheet != "*":
        raise CoilError(
            f'has logs on the sheets {listed(t.sheet for t in logs)}; pass --sheet NAME, or --sheet "*" for all'
        )
    if others := [name for name in sheets if name not in {table.sheet for table in logs} and sheets[name]]:
        logs[0].notes.append(f"Sheets left out: {listed(others)}.")
    yield from logs


def _table(sheet: str, cells: list[list[Any]], options: ReadOptions) -> Table:
    rows = [[_text(cell) for cell in row] for row in cells]
    names, first, units = find_header(rows[:HEADER_WITHIN], options)
    names += [""] * (max(map(len, rows)) - len(names))
    return Table(
        names, batches_of_rows(enumerate(rows[first:], first + 1), len(names)), "row", sheet=sheet, units=units
    )


def _text(cell: Any) -> str:
    return without_mark(cell) if isinstance(cell, float) else str(cell)

"""Opening files of tables, whatever their kind."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from pathlib import Path

from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import unpacked
from coil_tf.logs.sources import head, reading
from coil_tf.logs.tables.formats import arrow, delimited, json_lines, workbook
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.formats.text import as_utf8

Amend = Callable[[Table], Table]


def tables_of(files: list[Path], options: ReadOptions, amend: Amend | None = None) -> Generator[Table, None, None]:
    for file in files:
        with ExitStack() as stack, reading(file):
            for table in open_tables(file, options, stack):
                table.path = file
                yield amend(table) if amend else table


def open_tables(file: Path, options: ReadOptions, stack: ExitStack) -> Iterator[Table]:
    """One table, or several for a workbook with a log on several sheets."""
    plain = unpacked(file, stack)
    if arrow.recognises(plain):
        yield arrow.open_table(plain)
    elif workbook.recognises(plain):
        yield from workbook.open_tables(plain, options)
    else:
        notes: list[str] = []
        text = as_utf8(plain, options, stack, notes)
        is_json = json_lines.recognises(head(text, 2**16))
        table = json_lines.open_table(text) if is_json else delimited.open_table(text, options)
        table.notes += notes
        yield table

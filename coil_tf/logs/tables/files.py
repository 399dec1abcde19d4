"""Opening files of tables, whatever their kind."""

import itertools
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from coil_tf.logs import names
from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_object
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import unpacked
from coil_tf.logs.sources import head, reading
from coil_tf.logs.tables import arrow, delimited, json_lines, workbook
from coil_tf.logs.tables.assemble import log_from_tables
from coil_tf.logs.tables.table import Table
from coil_tf.logs.tables.text import as_utf8

Amend = Callable[[Table], Table]


def read_files(
    files: list[Path], options: ReadOptions, stack: ExitStack, ids_alone: bool = False, amend: Amend | None = None
) -> Log:
    """`ids_alone` is for formats whose episode ids are unique, whatever the flags say. `amend` may add columns."""
    tables = tables_of(files, options, amend)
    stack.callback(tables.close)
    first = next(tables)
    if first.objects:
        objects = [item for table in itertools.chain([first], tables) if table.objects for item in table.objects()]
        return log_from_object(objects[0] if len(objects) == 1 and _is_whole_log(objects[0]) else objects, options)
    first.reopen = lambda: stack.enter_context(closing(tables_of(files, options, amend)))
    return log_from_tables(itertools.chain([first], tables), options, stack, ids_alone)


def _is_whole_log(item: dict[str, object]) -> bool:
    """One object with a flag or an id a step may hold many episodes."""
    marks = names.called(item, names.EPISODE + names.TERMINAL + names.DONE + names.TIMEOUT)
    return not names.called(item, names.ACTION) or any(hasattr(item[name], "__len__") for name in marks)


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

"""Tables with a row a step: delimited text, workbooks, JSON Lines and Parquet, as one file or a folder."""

import collections
import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path

from coil_tf.data.log import Log
from coil_tf.data.options import ReadOptions
from coil_tf.data.readers import files_in, head, names, reading
from coil_tf.data.readers.named import log_from_object
from coil_tf.data.readers.packing import unpacked
from coil_tf.data.readers.tables import arrow, delimited, json_lines, workbook
from coil_tf.data.readers.tables.assemble import log_from_tables
from coil_tf.data.readers.tables.table import Table
from coil_tf.data.readers.tables.text import as_utf8
from coil_tf.errors import CoilError
from coil_tf.text import listed

SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".jsonl", ".ndjson", ".parquet", ".arrow", ".feather"}
DOUBTFUL_SUFFIXES = {".txt", ".json", ".log", ".dat"}  # as often notes beside the tables as tables


def recognises(path: Path) -> bool:
    return path.is_file() or bool(_tables_in(path))


def _tables_in(folder: Path) -> list[Path]:
    files = collections.defaultdict(list)
    for file in files_in(folder):
        suffixes = {suffix.lower() for suffix in file.suffixes[-2:]}
        files[bool(suffixes & SUFFIXES), bool(suffixes & (SUFFIXES | DOUBTFUL_SUFFIXES))].append(file)
    return files[True, True] or files[False, True]


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    if not path.is_dir():
        return read_files([path], options, stack)
    scores = Path(options.scores_file).resolve() if options.scores_file else None
    files = [file for file in _tables_in(path) if file.resolve() != scores]
    if not files:
        raise CoilError(f"holds no tables; put files ending in {', '.join(sorted(SUFFIXES))} in it")
    log = read_files(files, options, stack)
    if others := [file.name for file in sorted(set(files_in(path)) - set(files)) if file.resolve() != scores]:
        log.notes.append(f"Files left out: {listed(others, 6)}.")
    return log


def read_files(files: list[Path], options: ReadOptions, stack: ExitStack, ids_alone: bool = False) -> Log:
    """`ids_alone` is for formats whose episode ids are unique, whatever the flags say."""
    tables = _tables(files, options)
    stack.callback(tables.close)
    first = next(tables)
    if first.objects:
        objects = [item for table in itertools.chain([first], tables) if table.objects for item in table.objects()]
        return log_from_object(objects[0] if len(objects) == 1 and _is_whole_log(objects[0]) else objects, options)
    return log_from_tables(itertools.chain([first], tables), options, stack, ids_alone)


def _is_whole_log(item: dict[str, object]) -> bool:
    """One object with a flag or an id a step may hold many episodes."""
    marks = names.called(item, names.EPISODE + names.TERMINAL + names.DONE + names.TIMEOUT)
    return not names.called(item, names.ACTION) or any(hasattr(item[name], "__len__") for name in marks)


def _tables(files: list[Path], options: ReadOptions) -> Generator[Table, None, None]:
    for file in files:
        with ExitStack() as stack, reading(file):
            for table in open_tables(file, options, stack):
                table.path = file
                yield table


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

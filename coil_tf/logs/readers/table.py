"""Tables with a row a step: delimited text, workbooks, JSON Lines and Parquet, as one file or a folder."""

import collections
from contextlib import ExitStack
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in
from coil_tf.logs.tables import picture_files
from coil_tf.logs.tables.cells.picture_cells import FILE_NAME
from coil_tf.logs.tables.files import read_files

FORMATS = ("table", "csv", "tsv", "excel", "jsonl", "parquet")
TURN = 120
REVISION = 5
SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".jsonl", ".ndjson", ".parquet", ".arrow", ".feather"}
DOUBTFUL_SUFFIXES = {".txt", ".json", ".log", ".dat"}  # as often notes beside the tables as tables


def recognises(path: Path) -> bool:
    return path.is_file() or bool(tables_in(path))


def tables_in(folder: Path) -> list[Path]:
    files = collections.defaultdict(list)
    for file in files_in(folder):
        suffixes = {suffix.lower() for suffix in file.suffixes[-2:]}
        files[bool(suffixes & SUFFIXES), bool(suffixes & (SUFFIXES | DOUBTFUL_SUFFIXES))].append(file)
    return files[True, True] or files[False, True]


def linked_pictures(path: Path, options: ReadOptions) -> list[Path] | None:
    scores = Path(options.scores_file).resolve() if options.scores_file else None
    files = [file for file in tables_in(path) if file.resolve() != scores] if path.is_dir() else [path]
    return picture_files.named_in(files, options)


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    if not path.is_dir():
        return read_files([path], options, stack)
    scores = Path(options.scores_file).resolve() if options.scores_file else None
    files = [file for file in tables_in(path) if file.resolve() != scores]
    if not files:
        raise CoilError(f"holds no tables; put files ending in {', '.join(sorted(SUFFIXES))} in it")
    log = read_files(files, options, stack)
    unread = [file for file in files_in(path) if not (log.cameras and FILE_NAME.search(file.name))]
    if others := [file.name for file in sorted(set(unread) - set(files)) if file.resolve() != scores]:
        log.notes.append(f"Files left out: {listed(others, 6)}.")
    return log

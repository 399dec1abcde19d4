"""CSV, TSV and their like. Arrow parses tidy files; Python's parser takes over from the first untidy block."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.trees import matching
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.formats.sample import header_rows
from coil_tf.logs.tables.formats.table import HEADER_WITHIN, Batch, Table, batches_of_rows, find_header
from coil_tf.schema.names import EPISODE, called

SEPARATORS = "\t;|, "  # on a tie the comma loses, since it may be a decimal mark
FRACTION = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))(e[-+]?\d+)?")  # 1.234 might be thousands
LEARN_WITHIN = 200_000  # lines. Later on, starting again costs more than it saves
LINE_CHARACTERS = 4 * limits.CELL_BYTES


def open_table(path: Path, options: ReadOptions) -> Table:
    with path.open(encoding="utf-8", newline="") as file:
        lines = list(itertools.islice(_lines(file), HEADER_WITHIN))
    separator = _separator(lines, options)
    sample = list(itertools.islice(_rows(path, separator, 0), HEADER_WITHIN))
    names, first, units = find_header([row for _, row in sample], options)
    skip = sample[first - 1][0] if first else 0
    body = [row for _, row in sample[first:] if row]
    numbered = all(len(row) == len(names) + 1 and row[0] == str(index) for index, row in enumerate(body, 1))
    if len(body) > 1 and numbered and body[0][-1]:  # R leaves the column of row numbers out of the header
        names = ["", *names]
    fractions = set() if options.decimal == "," else _fraction_columns(names, body, options)
    return Table(names, _batches(path, separator, skip, len(names), fractions), separator=separator, units=units)


def _fraction_columns(header: list[str], rows: list[list[str]], options: ReadOptions) -> set[int]:
    """Columns that Arrow may parse straight to floats, which is twice as fast: those that prove a decimal point."""
    if any("," in cell and "[" not in cell for row in rows for cell in row):
        return set()
    ids = {*called(header, EPISODE), *matching(header, options.episode, "--episode")}  # 1.1 and 1.10 are two ids
    columns = zip(header, zip(*(row for row in rows if len(row) == len(header)), strict=True), strict=False)
    return {i for i, (name, texts) in enumerate(columns) if name not in ids and any(map(FRACTION.fullmatch, texts))}


def _lines(file: IO[str]) -> Iterator[str]:
    while line := file.readline(LINE_CHARACTERS):
        if len(line) == LINE_CHARACTERS:
            raise CoilError(
                f"has a line of more than {LINE_CHARACTERS:,} characters, which is the limit; keep fewer columns"
            )
        yield line


def _separator(lines: list[str], options: ReadOptions) -> str:
    if options.separator:
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.separator, options.separator)
        if len(separator) != 1 or separator in '"\r\n':
            raise CoilError(f"--separator must be one character, 'tab' or 'space', not {options.separator!r}")
        return separator
    if lines and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]

    def agreeing_lines(separator: str) -> int:
        widths = collections.Counter(len(row) for _, row in _parsed(iter(lines), separator, 0) if len(row) > 1)
        return max(widths.values(), default=0)

    counts = {separator: agreeing_lines(separator) for separator in SEPARATORS}
    best = max(SEPARATORS[:-1], key=lambda separator: counts[separator])
    return " " if counts[" "] > counts[best] and not any(best in line for line in lines[:1] if counts[best]) else best


def _parsed(lines: Iterator[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.strip().removeprefix("# ") if index == 0 else line.strip() for index, line in enumerate(lines))
    csv.field_size_limit(max(csv.field_size_limit(), limits.CELL_BYTES))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield skipped + reader.line_num, row
    except csv.Error as error:
        raise CoilError(
            f"line {skipped + reader.line_num} cannot be split ({error}); close any open quote, and keep cells under "
            f"{limits.CELL_BYTES // 2**20} MiB"
        ) from error


def _rows(path: Path, separator: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    with path.open(encoding="utf-8", newline="") as file:
        yield from _parsed(itertools.islice(_lines(file), skip, None), separator, skip)


def _batches(path: Path, separator: str, skip: int, width: int, fractions: set[int]) -> Iterator[Batch]:
    gaps = {""}
    floats = fractions
    while separator != " ":
        types = {str(index): pa.float64() if index in floats else pa.string() for index in range(width)}
        # Status words stop Arrow's floats. Once a block of text has shown which they are, it can pass over them.
        learning = not floats and bool(fractions) and skip < LEARN_WITHIN
        try:
            with contextlib.closing(_tidy_batches(path, separator, skip, types, gaps)) as batches:
                for batch in batches:
                    yield batch
                    skip = int(batch.lines[-1])
                    if learning and (new := _statuses(batch, fractions) - gaps):
                        gaps, floats = gaps | new, fractions
                        break
                    learning = False
                else:
                    return
        except pa.ArrowInvalid:
            if not floats:
                break
            floats = set()
    yield from batches_of_rows(_rows(path, separator, skip), width)


def _statuses(batch: Batch, columns: set[int]) -> set[str]:
    found: collections.Counter[str] = collections.Counter()
    rows = pa.array(~header_rows(batch))
    try:
        for index in columns:
            cells.numbers_with_gaps(batch.columns[index].filter(rows), ".", found)
    except cells.CellError:
        return set()
    return set(found)


def _tidy_batches(
    path: Path, separator: str, skip: int, types: dict[str, pa.DataType], gaps: set[str]
) -> Generator[Batch, None, None]:
    """While every line is one row, with a cell of each type."""
    with path.open(encoding="utf-8", newline="") as text:
        offset = sum(len(line.encode()) for line in itertools.islice(_lines(text), skip))
    parse = pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False)
    convert = pyarrow.csv.ConvertOptions(column_types=types, null_values=sorted(gaps), check_utf8=False)
    with pa.OSFile(str(path)) as file, ThreadPoolExecutor(1) as ahead:
        file.seek(offset)
        read = pyarrow.csv.ReadOptions(column_names=list(types), use_threads=False, block_size=2**21)
        reader = pyarrow.csv.open_csv(file, read, parse, convert)
        coming = ahead.submit(next, reader, None)  # the next block is split while this one is converted
        while (batch := coming.result()) is not None:
            coming = ahead.submit(next, reader, None)
            if _is_untidy(batch):
                raise pa.ArrowInvalid("untidy")
            if len(batch):
                yield Batch(batch.columns, skip + 1 + np.arange(len(batch)))
            skip += len(batch)


def _is_untidy(batch: pa.RecordBatch) -> bool:
    """Whether it has a comment, a rule, a stray quote or a cell over several lines."""
    texts = [column for column in batch.columns if pa.types.is_string(column.type)]
    contents = [(column.buffers()[2] or pa.py_buffer(b"")).to_pybytes() for column in texts]
    if any(b"\n" in content or b'"' in content for content in contents):
        return True
    if not texts or not any(mark in contents[0] for mark in (b"#", b"--", b"=", b"_", b"`")):
        return False
    return bool(pc.any(pc.match_substring_regex(texts[0], r"^\s*(#|[-=_`]{2})")).as_py())

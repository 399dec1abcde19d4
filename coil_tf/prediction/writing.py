"""Batches of predictions into a file of the kind that its name says."""

import functools
import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coil_tf.base.errors import CoilError

FORMULA = r"^\s*[=+\-@]|^[\t\r]"
NUMBER = r"^-(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
NEEDS_QUOTES = r'[",;\t\r\n]'

Writer = Callable[[Iterator[pa.RecordBatch], IO[bytes]], None]


def write_csv(batches: Iterator[pa.RecordBatch], file: IO[bytes], separator: str = ",") -> None:
    """Arrow's own writer would put every text in quotes."""
    for index, batch in enumerate(batches):
        if not index:
            file.write((separator.join(_cells(pa.array(batch.schema.names)).to_pylist()) + "\n").encode())
        lines = pc.binary_join_element_wise(*map(_cells, batch.columns), separator)
        whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        file.write(whole[0].as_buffer().to_pybytes() + b"\n")


def _cells(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string()).fill_null("")
    if pa.types.is_timestamp(column.type):
        return pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")
    if column.type != pa.string():
        return text
    # A spreadsheet would run text that starts like a formula, and may split a line at a semicolon or a tab.
    if pc.any(formula := pc.match_substring_regex(text, FORMULA)).as_py():
        formula = pc.and_not(formula, pc.match_substring_regex(text, NUMBER))
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    if pc.any(quoted := pc.match_substring_regex(text, NEEDS_QUOTES)).as_py():
        text = pc.if_else(
            quoted, pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', ""), text
        )
    return text


def write_parquet(batches: Iterator[pa.RecordBatch], file: IO[bytes]) -> None:
    first = next(batches)
    with pq.ParquetWriter(file, first.schema) as writer:
        for batch in itertools.chain([first], batches):
            writer.write_batch(batch)


def write_json_lines(batches: Iterator[pa.RecordBatch], file: IO[bytes]) -> None:
    encoder = json.JSONEncoder(ensure_ascii=False, default=str)
    for batch in batches:
        file.write("".join(f"{encoder.encode(row)}\n" for row in batch.to_pylist()).encode())


WRITERS: dict[str, Writer] = {
    ".csv": write_csv,
    ".tsv": functools.partial(write_csv, separator="\t"),
    ".parquet": write_parquet,
    ".jsonl": write_json_lines,
}


def writer_for(out: Path, inputs: list[Path]) -> Writer:
    """Refuses a place that would fail, or do harm, before any work is done."""
    if out.exists() and not out.is_file():
        raise CoilError("is not a file; give --out a file's name, such as actions.csv", out)
    if out.exists() and any(map(out.samefile, inputs)):
        raise CoilError("is a table that is being read; give --out another name or folder", out)
    suffix = {"": ".csv", ".txt": ".csv", ".ndjson": ".jsonl"}.get(out.suffix.lower(), out.suffix.lower())
    if suffix not in WRITERS:
        raise CoilError(f"is of a kind that predict does not write; end --out in one of {', '.join(WRITERS)}", out)
    return WRITERS[suffix]

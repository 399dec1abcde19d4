"""Parquet files, Arrow files and data frames."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.logs.arrays import NOT_NUMBERS
from coil_tf.logs.sources import head
from coil_tf.logs.tables.cells import is_list, picture_cells
from coil_tf.logs.tables.formats.json_lines import column_of, holds_episodes
from coil_tf.logs.tables.formats.table import BATCH_ROWS, Batch, Table

BATCH_BYTES = 2**24
PARQUET_MAGIC, FILE_MAGIC, STREAM_MAGIC = b"PAR1", b"ARRO", b"\xff\xff\xff\xff"


def recognises(path: Path) -> bool:
    return head(path, 4) in (PARQUET_MAGIC, FILE_MAGIC, STREAM_MAGIC)


def _record_batches(path: Path) -> Iterator[pa.RecordBatch]:
    magic, size = head(path, 4), 0
    with pa.OSFile(str(path)) as file:
        if magic == PARQUET_MAGIC:
            batches = _parquet_batches(file)
        elif magic == FILE_MAGIC:
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(file)
        for batch in batches:
            batch.validate(full=True)
            size += batch.nbytes
            limits.check_unpacked(size, path.stat().st_size)
            yield batch


def read_arrow(path: Path) -> pa.Table:
    return pa.Table.from_batches(list(_record_batches(path)))


def open_table(path: Path) -> Table:
    first = next((batch for batch in _record_batches(path) if len(batch)), None)
    if first is None:
        raise CoilError("holds no rows; check that the log was written")
    if holds_episodes(first.slice(0, 1).to_pylist()[0]):
        return Table([], iter(()), objects=lambda: episode_rows(read_arrow(path)))
    return _table(first, _record_batches(path))


def table_of_frame(frame: Any) -> Table:
    if hasattr(frame, "iloc"):  # pandas: a named index may hold the episode, and a column may mix types
        frame = frame.reset_index(drop=not any(name and name not in frame.columns for name in frame.index.names))
        series = (frame.iloc[:, index] for index in range(frame.shape[1]))
        columns = [column_of(list(column)) if column.dtype == object else pa.array(column) for column in series]
        table = pa.table(columns, names=[str(name) for name in frame.columns])
    else:
        table = pa.table(frame)
    if not len(table):
        raise CoilError("the table holds no rows")
    batches = table.to_batches(BATCH_ROWS)
    whole = _table(batches[0], batches)
    whole.reopen = lambda: [_table(batches[0], batches)]
    return whole


def _table(first: pa.RecordBatch, batches: Iterable[pa.RecordBatch]) -> Table:
    def numbered() -> Iterator[Batch]:
        done = 0
        for batch in batches:
            yield Batch([column for _, column in _flat(batch)], done + 1 + np.arange(len(batch)))
            done += len(batch)

    return Table([name for name, _ in _flat(first)], numbered(), "row")


def _flat(batch: pa.RecordBatch) -> list[tuple[str, pa.Array]]:
    def members(name: str, column: pa.Array, depth: int) -> Iterator[tuple[str, pa.Array]]:
        limits.check_nesting(depth)
        column = picture_cells.unwrapped(column.storage if isinstance(column, pa.ExtensionArray) else column)
        if pa.types.is_struct(column.type):
            for field, member in zip(column.type, column.flatten(), strict=True):
                yield from members(f"{name}.{field.name}", member, depth + 1)
        else:
            column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
            is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
            yield name, column.cast(pa.string()) if is_text else column

    return [
        pair
        for name, column in zip(batch.schema.names, batch.columns, strict=True)
        for pair in members(name, column, 0)
    ]


def to_arrays(column: Any) -> Any:
    """A column with a row a step as an array, or a dict of arrays for a struct."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    if pa.types.is_struct(column.type):
        return {field.name: to_arrays(member) for field, member in zip(column.type, column.flatten(), strict=True)}
    if is_list(column.type):
        if len(pc.unique(pc.list_value_length(column))) > 1:
            return NOT_NUMBERS
        inner = to_arrays(column.flatten())
        usable = isinstance(inner, np.ndarray) and inner.dtype != object and inner.size
        return inner.reshape(len(column), -1, *inner.shape[1:]) if usable else NOT_NUMBERS
    return column.to_numpy(zero_copy_only=False)


def episode_rows(table: pa.Table) -> Iterator[dict[str, Any]]:
    """A table with a row an episode, whose cells are lists over its steps."""

    def value(cell: Any) -> Any:
        cell = cell.value if isinstance(cell, pa.ExtensionScalar) else cell
        if pa.types.is_struct(cell.type):
            return {key: value(member) for key, member in cell.items()}
        return to_arrays(cell.values) if is_list(cell.type) and cell.is_valid else cell.as_py()

    for row in range(len(table)):
        yield {name: value(table[name][row]) for name in table.column_names}


def _parquet_batches(file: Any) -> Iterator[pa.RecordBatch]:
    """Few rows at a time if they hold raw bytes, as a batch of pictures could fill the memory."""
    parquet = pq.ParquetFile(file)
    if not any(c.physical_type == "BYTE_ARRAY" and c.logical_type.type == "NONE" for c in parquet.schema):
        return iter(parquet.iter_batches(BATCH_ROWS))
    size = sum(parquet.metadata.row_group(index).total_byte_size for index in range(parquet.num_row_groups))
    rows = min(BATCH_ROWS, max(1, BATCH_BYTES * parquet.metadata.num_rows // max(1, size)))
    return iter(pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False).iter_batches(rows))

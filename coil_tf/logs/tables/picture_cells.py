"""Telling a table's columns of pictures: names of files, the files' bytes, or moments in videos."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.logs import cameras, frames
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.columns import Roles
from coil_tf.logs.tables.table import BATCH_ROWS

SUFFIX = r"\.(png|jpe?g|bmp|webp|tiff?|gif|p[gp]m)"
FILE_NAME = re.compile(rf"{SUFFIX}\s*$", re.IGNORECASE)
MOMENT = pa.struct({"video": pa.string(), "seconds": pa.float64(), "rate": pa.float64()})
CELLS_JUDGED = 20
BATCH_BYTES = 2**24


def holds_bytes(column: pa.Array) -> bool:
    kinds = (pa.binary(), pa.large_binary())
    return column.type in kinds and any(map(frames.is_encoded, column[:CELLS_JUDGED].to_pylist()))


def holds_file_names(column: pa.Array) -> bool:
    cells = column[:CELLS_JUDGED].to_pylist() if pa.types.is_string(column.type) else []
    filled = [cell for cell in cells if cell and cell.strip()]
    return 2 * sum(bool(FILE_NAME.search(cell)) for cell in filled) > len(filled)


def holds_pictures(column: pa.Array) -> bool:
    return column.type == MOMENT or holds_bytes(column) or holds_file_names(column)


def unwrapped(column: pa.Array) -> pa.Array:
    """Hugging Face writes a picture as a struct of its `bytes` and its `path`, either of which may be empty."""
    if not pa.types.is_struct(column.type) or {field.name for field in column.type} != {"bytes", "path"}:
        return column
    parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    by_path = parts["bytes"].null_count == len(column) and parts["path"].null_count < len(column)
    return parts["path" if by_path else "bytes"]


def parquet_batches(file: Any) -> Iterator[pa.RecordBatch]:
    """Few rows at a time if they hold raw bytes, as a batch of pictures could fill the memory."""
    parquet = pq.ParquetFile(file)
    if not any(c.physical_type == "BYTE_ARRAY" and c.logical_type.type == "NONE" for c in parquet.schema):
        return iter(parquet.iter_batches(BATCH_ROWS))
    size = sum(parquet.metadata.row_group(index).total_byte_size for index in range(parquet.num_row_groups))
    rows = min(BATCH_ROWS, max(1, BATCH_BYTES * parquet.metadata.num_rows // max(1, size)))
    return iter(pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False).iter_batches(rows))


def file_named(cell: str, table: Path | None) -> Path:
    """Relative to the table's folder, or to the working folder for a data frame."""
    folder = table.parent if table else Path()
    file = folder / cell.strip().replace("\\", "/")
    if not stays_inside(file, folder).is_file():
        raise CoilError("is missing; put the picture there, or correct its path, which is relative to the table", file)
    return file


def set_aside(roles: Roles, options: ReadOptions) -> list[str]:
    """Keeps the columns of pictures from the other inputs, and returns them."""
    offered = [name for name in (*roles.observation, *roles.free()) if holds_pictures(roles.sample[name])]
    if options.pictures and not offered:
        raise CoilError(cameras.NO_CAMERAS)
    roles.cameras = [name for name in offered if name in roles.observation] or (offered if options.pictures else [])
    for name in offered:
        roles.leave_out(name, "pictures")
    return offered


def settle(roles: Roles, offered: list[str]) -> None:
    """Once the other inputs are chosen."""
    if not roles.observation:
        roles.cameras = roles.cameras or offered
    for name in roles.cameras:
        del roles.left_out[name]
    if offered and not roles.cameras:
        roles.warnings.append(cameras.unseen(offered))

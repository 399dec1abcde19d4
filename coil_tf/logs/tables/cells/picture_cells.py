"""Telling a table's columns of pictures: names of files, the files' bytes, or moments in videos."""

import re
from pathlib import Path

import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.logs import frames

SUFFIX = r"\.(png|jpe?g|bmp|webp|tiff?|gif|p[gp]m)"
FILE_NAME = re.compile(rf"{SUFFIX}\s*$", re.IGNORECASE)
MOMENT = pa.struct({"video": pa.string(), "seconds": pa.float64(), "rate": pa.float64()})
CELLS_JUDGED = 20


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


def file_named(cell: str, table: Path | None) -> Path:
    """Relative to the table's folder, or to the working folder for a data frame."""
    folder = table.parent if table else Path()
    file = folder / cell.strip().replace("\\", "/")
    if not stays_inside(file, folder).is_file():
        raise CoilError("is missing; put the picture there, or correct its path, which is relative to the table", file)
    return file

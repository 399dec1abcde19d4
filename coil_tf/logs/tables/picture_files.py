"""The picture files that tables name, found ahead of a conversion so that a changed one is noticed."""

import re
import zipfile
from contextlib import closing, suppress
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import ZIP_MAGIC, unpacked_head, zip_members
from coil_tf.logs.tables.cells import picture_cells
from coil_tf.logs.tables.formats import arrow
from coil_tf.logs.tables.formats.opening import tables_of
from coil_tf.logs.tables.formats.sample import look_ahead, places_of
from coil_tf.logs.tables.pictures import lightened
from coil_tf.logs.tables.roles import assign

HEAD_BYTES = 2**22
OPAQUE = (arrow.PARQUET_MAGIC, arrow.FILE_MAGIC, arrow.STREAM_MAGIC, ZIP_MAGIC)


def named_in(files: list[Path], options: ReadOptions) -> list[Path] | None:
    """Those of the cameras in use. None if the tables have no cameras, or will be refused anyway."""
    if not files or not _may_hold_pictures(files[0]):
        return None
    found: dict[Path, None] = {}
    with closing(tables_of(files, options)) as tables:
        try:
            sample, pieces = look_ahead(map(lightened, tables))
            if not any(map(picture_cells.holds_pictures, sample.values())):
                return None
            cameras = assign(sample, options, by_clock=True).cameras
        except CoilError:
            return None
        named = [name for name in cameras if picture_cells.holds_file_names(sample[name])]
        for table, batch in pieces if named else ():
            columns = (batch.columns[place] for places in places_of(table, named).values() for place in places)
            for cell in (cell for column in columns for cell in column.drop_null().to_pylist()):
                with suppress(CoilError):  # the conversion says so, if that row is a step
                    found[picture_cells.file_named(str(cell), table.path)] = None
    return list(found)


def _may_hold_pictures(file: Path) -> bool:
    """A glance at the bytes, which spares most tables from being opened twice."""
    heads = [unpacked_head(file, HEAD_BYTES)]
    if len(members := zip_members(file)) > 1:  # a workbook
        with zipfile.ZipFile(file) as archive:
            heads = [
                _head_of(archive, member) for member in members if re.search("sheet|string|content\\.", member, re.I)
            ]
    suffix = re.compile(picture_cells.SUFFIX.encode(), re.IGNORECASE)
    return any(head.startswith(OPAQUE) or suffix.search(head.replace(b"\0", b"")) for head in heads)


def _head_of(archive: zipfile.ZipFile, member: str) -> bytes:
    with archive.open(member) as file:
        return file.read(HEAD_BYTES)

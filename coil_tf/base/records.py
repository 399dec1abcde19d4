"""A matrix of float32, or of bytes, kept as TFRecord shards, which `tf.data` can stream and which can be read by row.

A record is a `tf.train.Example` whose one feature, `rows`, holds a fixed number of rows as little-endian bytes.
The framing is written here because importing TensorFlow takes longer than converting most logs.
"""

import math
import mmap
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import google_crc32c
import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import stays_inside
from coil_tf.base.protobuf import field_header

RECORD_BYTES = 2**18
RECORDS_PER_SHARD = 128
CRC_BYTES = 4


def _masked_crc(content: bytes) -> bytes:
    crc = google_crc32c.value(content)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


def framed(record: bytes) -> bytes:
    length = struct.pack("<Q", len(record))
    return b"".join((length, _masked_crc(length), record, _masked_crc(record)))


def read_records(path: Path) -> Iterator[bytes]:
    """The records of any uncompressed TFRecord file, checked."""
    damaged = CoilError("is cut short or damaged (a record fails its checksum); get a whole copy", path)
    with path.open("rb") as file:
        while header := file.read(12):
            if _masked_crc(header[:8]) != header[8:]:
                raise damaged
            record = file.read(min(struct.unpack("<Q", header[:8])[0], path.stat().st_size))
            if _masked_crc(record) != file.read(CRC_BYTES):
                raise damaged
            yield record


def is_tfrecord(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(12)
    return len(header) == 12 and _masked_crc(header[:8]) == header[8:]


def _example_prefix(size: int) -> bytes:
    """What precedes `size` bytes of rows in Example.features.feature["rows"].bytes_list.value[0]."""
    prefix = b""
    for number, before in ((1, b""), (1, b""), (2, field_header(1, 4) + b"rows"), (1, b""), (1, b"")):
        prefix = before + field_header(number, len(prefix) + size) + prefix
    return prefix


@dataclass(frozen=True)
class Matrix:
    """Where the rows of one matrix lie."""

    folder: Path
    name: str
    rows: int
    width: int
    rows_per_record: int
    records_per_shard: int
    dtype: str = "<f4"

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * self.width

    @property
    def rows_per_shard(self) -> int:
        return self.rows_per_record * self.records_per_shard

    def shard(self, index: int) -> Path:
        return self.folder / f"{self.name}-{index:05d}.tfrecord"

    def shards(self) -> Iterator[Path]:
        return map(self.shard, range(math.ceil(self.rows / self.rows_per_shard) if self.width else 0))

    def layout(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in ("rows", "width", "rows_per_record", "records_per_shard")}

    def check_shards(self) -> None:
        for index, shard in enumerate(self.shards()):
            last_row = min((index + 1) * self.rows_per_shard, self.rows) - 1
            size = int(self._byte_offsets(np.array([last_row]))[0]) + self.row_bytes + CRC_BYTES
            if not stays_inside(shard, self.folder).is_file() or shard.stat().st_size != size:
                raise CoilError("is missing or cut short; convert the dataset again with --overwrite", shard)

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Any rows, in the order given. One shard is mapped at a time, so memory stays flat."""
        result = np.empty((len(rows), self.row_bytes), np.uint8)
        shard_of = rows // self.rows_per_shard
        order = np.argsort(shard_of, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(shard_of[order])) + 1) if result.size else ():
            with self.shard(int(shard_of[part[0]])).open("rb") as file:
                content = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
            windows = np.lib.stride_tricks.sliding_window_view(content, self.row_bytes)
            result[part] = windows[self._byte_offsets(rows[part])]
        return result.view(self.dtype)

    def read_unmapped(self, rows: np.ndarray) -> np.ndarray:
        """The same with a system call a row, which suits long rows: no page of a shard becomes resident."""
        if len(rows) and not 0 <= rows.min() <= rows.max() < self.rows:
            raise IndexError(f"there are only {self.rows} rows")
        result = np.empty((len(rows), self.row_bytes), np.uint8)
        shard_of, offsets = rows // self.rows_per_shard, self._byte_offsets(rows)
        for shard in np.unique(shard_of).tolist():
            with self.shard(shard).open("rb", buffering=0) as file:
                for place in np.flatnonzero(shard_of == shard):
                    file.seek(offsets[place])
                    if file.readinto(result[place].data) != self.row_bytes:
                        raise CoilError("is cut short; convert the dataset again with --overwrite", self.shard(shard))
        return result.view(self.dtype)

    def _byte_offsets(self, rows: np.ndarray) -> np.ndarray:
        row_bytes = self.row_bytes
        whole, rest = divmod(self.rows, self.rows_per_record)
        lead, last_lead = (12 + len(_example_prefix(count * row_bytes)) for count in (self.rows_per_record, rest))
        record, within = np.divmod(rows.astype(np.int64), self.rows_per_record)
        stride = lead + self.rows_per_record * row_bytes + CRC_BYTES
        return record % self.records_per_shard * stride + np.where(record < whole, lead, last_lead) + within * row_bytes


class MatrixWriter:
    def __init__(self, folder: Path, name: str, width: int, dtype: str = "<f4") -> None:
        rows_per_record = max(1, RECORD_BYTES // (np.dtype(dtype).itemsize * max(1, width)))
        self._layout = Matrix(folder, name, 0, width, rows_per_record, RECORDS_PER_SHARD, dtype)
        self._pending = bytearray()
        self._rows = self._records = 0

    def append(self, rows: np.ndarray) -> None:
        self._rows += len(rows)
        if not rows.size:
            return
        self._pending += np.ascontiguousarray(rows, self._layout.dtype).data.cast("B")
        size = self._layout.row_bytes * self._layout.rows_per_record
        while len(self._pending) >= size:
            self._write(size)

    def close(self) -> Matrix:
        if self._pending:
            self._write(len(self._pending))
        return replace(self._layout, rows=self._rows)

    def _write(self, size: int) -> None:
        record = _example_prefix(size) + self._pending[:size]
        del self._pending[:size]
        with self._layout.shard(self._records // self._layout.records_per_shard).open("ab") as file:
            file.write(framed(record))
        self._records += 1

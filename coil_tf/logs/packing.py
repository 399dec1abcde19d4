"""Compressed files, known by their first bytes."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.logs.sources import head

ZIP_MAGIC = b"PK\x03\x04"


def zip_members(path: Path) -> list[str]:
    """The files in a zip archive, once its unpacked size has passed; none for any other file."""
    if head(path, 4) != ZIP_MAGIC:
        return []
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        return [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]


@contextmanager
def _unpacking(path: Path) -> Iterator[Any]:
    """A stream of the unpacked bytes, or None for a file that is not compressed."""
    start = head(path, 10)
    if start.startswith(b"\x1f\x8b"):
        stream: Any = gzip.GzipFile(path)
    elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        stream = bz2.BZ2File(path)
    elif start.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(path)  # noqa: SIM115  closed below
    elif codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
        import pyarrow as pa

        stream = pa.CompressedInputStream(pa.OSFile(str(path)), codec)
    elif len(members := zip_members(path)) == 1:
        with zipfile.ZipFile(path) as archive:
            stream = archive.open(members[0])
    else:
        yield None
        return
    with stream:
        yield stream


def unpacked_head(path: Path, size: int) -> bytes:
    with _unpacking(path) as stream:
        return head(path, size) if stream is None else bytes(stream.read(size))


def scratch_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="coil-tf-")))


def unpacked(path: Path, stack: ExitStack) -> Path:
    """The file itself, or a temporary unpacked copy."""
    with _unpacking(path) as stream:
        if stream is None:
            return path
        copy = scratch_folder(stack) / "unpacked"
        with copy.open("wb") as file:
            while chunk := stream.read(2**24):
                limits.check_unpacked(file.tell() + len(chunk), path.stat().st_size)
                try:
                    file.write(chunk)
                except OSError as error:
                    raise CoilError(f"cannot be unpacked ({error.strerror}); free some space, or set TMPDIR") from error
    return copy

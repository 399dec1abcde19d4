"""What our stored formats share: a name and a version, plain arrays, and one message for damage."""

import json
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath, atomic_file

# What parsers raise on a damaged file. Arrow's and h5py's errors derive from these.
DAMAGE = (
    OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError,
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error,
)  # fmt: skip


def check_version(header: Json, kind: str, version: int, path: StrPath) -> None:
    if header.get("format") != kind or not isinstance(header.get("version"), int):
        raise CoilError(f"is not a {kind} file; check the path", path)
    if header["version"] > version:
        raise CoilError(f"has format version {header['version']}, from a newer release; upgrade coil-tf", path)


@contextmanager
def stored(path: Path, cure: str) -> Iterator[None]:
    """Report whatever goes wrong while one of our own files is parsed as damage to it."""
    try:
        yield
    except DAMAGE as error:
        raise CoilError(f"is missing or damaged ({error}); {cure}", path) from error


def write_arrays(path: Path, header: Json, arrays: Mapping[str, np.ndarray]) -> None:
    """An `.npz` of plain arrays, with a JSON header among them."""
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    with atomic_file(path) as file:
        np.savez(file, **members)


def read_arrays(path: Path, kind: str, version: int) -> tuple[Json, dict[str, np.ndarray]]:
    with path.open("rb") as raw, np.lib.npyio.NpzFile(raw, allow_pickle=False) as file:
        header = json.loads(file["header"].tobytes())
        check_version(header, kind, version, path)
        return header, {name: file[name] for name in file.files if name != "header"}

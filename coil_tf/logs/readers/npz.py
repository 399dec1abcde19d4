"""NumPy `.npz` files with a row a step, Stable-Baselines' among them."""

import math
import tempfile
import weakref
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.files import writing
from coil_tf.logs import unpickle
from coil_tf.logs.frames import Frames
from coil_tf.logs.log import Log
from coil_tf.logs.members import is_image
from coil_tf.logs.named import log_from_object
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import zip_members

FORMATS = ("npz", "stable-baselines")
TURN = 80
REVISION = 3
UNUSED_OPTIONS = ("encoding", "split")


class Archive(Mapping[str, Any]):
    """Members are read when asked for, so that a pickled `infos` stays unread."""

    def __init__(self, path: Path) -> None:
        self._path, self._read = path, dict[str, Any]()
        self._keys = [name.removesuffix(".npy") for name in zip_members(path) if name.endswith(".npy")]

    def __getitem__(self, key: str) -> Any:
        if key not in self._read:
            with zipfile.ZipFile(self._path) as archive, archive.open(key + ".npy") as file:
                newer = np.lib.format.read_magic(file) > (1, 0)
                read_header = np.lib.format.read_array_header_2_0 if newer else np.lib.format.read_array_header_1_0
                shape, by_columns, dtype = read_header(file)
                limits.check_unpacked(int(np.prod(shape, dtype=float)) * dtype.itemsize, self._path.stat().st_size)
                if dtype.kind in "fiub" and is_image(shape[1:]) and not by_columns:
                    self._read[key] = _Pictures(self._path, key, dtype).frames(shape, file.tell())
                    return self._read[key]
                if not dtype.hasobject:
                    file.seek(0)
                self._read[key] = unpickle.load(file) if dtype.hasobject else np.lib.format.read_array(file)
        return self._read[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class _Pictures:
    """A member too large for memory. When first needed it is unpacked to disk, where any row can be reached."""

    def __init__(self, path: Path, key: str, dtype: np.dtype) -> None:
        self._path, self._key, self._dtype = path, key, dtype

    def frames(self, shape: tuple[int, ...], offset: int) -> Frames:
        size = math.prod(shape[1:]) * self._dtype.itemsize

        def picture(row: int) -> Any:
            if len(shape) > 4:  # a row is a whole episode
                return self.frames(shape[1:], offset + row * size)
            self._unpacked.seek(offset + row * size)
            return np.frombuffer(self._unpacked.read(size), self._dtype).reshape(shape[1:])

        return Frames(shape, picture)

    @cached_property
    def _unpacked(self) -> IO[bytes]:
        copy = tempfile.TemporaryFile()  # noqa: SIM115  closed with this object
        weakref.finalize(self, copy.close)
        with zipfile.ZipFile(self._path) as archive, archive.open(self._key + ".npy") as file:
            while chunk := file.read(2**22):
                with writing(Path(tempfile.gettempdir())):
                    copy.write(chunk)
        return copy


def recognises(path: Path) -> bool:
    return len(Archive(path)) > 0


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    return log_from_object(Archive(path), options)

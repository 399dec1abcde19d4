"""NumPy `.npz` files with a row a step, Stable-Baselines' among them."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.logs import unpickle
from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_object
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import zip_members

FORMATS = ("npz", "stable-baselines")
TURN = 80
REVISION = 1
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
                shape, _, dtype = read_header(file)
                limits.check_unpacked(int(np.prod(shape, dtype=float)) * dtype.itemsize, self._path.stat().st_size)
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


def recognises(path: Path) -> bool:
    return len(Archive(path)) > 0


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    return log_from_object(Archive(path), options)

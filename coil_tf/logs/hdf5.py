"""Opening HDF5 files, which four formats share, so that nothing in them reaches another file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from coil_tf.base import limits
from coil_tf.base.errors import CoilError

SELF_CONTAINED = "save a copy that holds its own data"


def root_keys(path: Path) -> set[str]:
    """Empty for a file that is not HDF5."""
    if not path.is_file() or not h5py.is_hdf5(path):
        return set()
    with h5py.File(path, "r") as file:
        return set(file)


class Group(Mapping[str, Any]):
    """A group whose members are checked as they are opened."""

    def __init__(self, group: h5py.Group, file_size: int) -> None:
        self._group, self._file_size = group, file_size
        self.attrs = group.attrs

    def __getitem__(self, key: str) -> Any:
        member = self._group[key]
        if isinstance(member, h5py.Group):
            return Group(member, self._file_size)
        if member.is_virtual or member.external:
            raise CoilError(f"{member.name} is stored in another file; {SELF_CONTAINED}")
        limits.check_unpacked(member.nbytes, self._file_size)
        return member

    def __contains__(self, key: object) -> bool:
        return key in self._group

    def __iter__(self) -> Iterator[str]:
        return iter(self._group)

    def __len__(self) -> int:
        return len(self._group)


@contextmanager
def open_hdf5(path: Path) -> Iterator[Group]:
    # The cache must hold a chunk of every column, or reading a block at a time unpacks each chunk many times.
    with h5py.File(path, "r", rdcc_nbytes=2**24) as file:
        inside = (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT)
        link = file.id.links.visit(lambda name, info: None if info.type in inside else name, info=True)
        if link:
            raise CoilError(f"{link.decode(errors='replace')} is a link to another file; {SELF_CONTAINED}")
        yield Group(file, path.stat().st_size)

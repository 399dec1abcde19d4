"""Writing files so that a crash leaves the old state or the new one."""

import json
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import filelock

from coil_tf.base.errors import CoilError

logger = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]
Json = dict[str, Any]


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into a message."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise CoilError(f"cannot be written ({cause}); free some space or choose another place", path) from error


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_file(path) as file:
        file.write(content)


def write_json(path: Path, content: Json, indent: int | None = 2) -> None:
    write_bytes(path, (json.dumps(content, indent=indent, allow_nan=False) + "\n").encode())


@contextmanager
def locked(lock_file: Path, subject: Path, wait: bool = False) -> Iterator[None]:
    """Be the only writer of `subject`. The system frees the lock if the process dies."""
    lock = filelock.FileLock(lock_file, timeout=0)
    with writing(subject):
        lock_file.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            if not wait:
                raise CoilError("another process is writing it; wait for it or choose another --out", subject) from None
            logger.info("Waiting for another process to write %s.", subject)
            lock.acquire(timeout=-1)
    try:
        yield
    finally:
        with suppress(OSError):  # Windows cannot remove an open file
            lock_file.unlink()
        lock.release()


def in_turn(cached: Path) -> AbstractContextManager[None]:
    """For what commands share without choosing to: the first one makes it, and the others wait and find it made."""
    return locked(cached.with_name(f".{cached.name}.turn"), cached, wait=True)


@contextmanager
def staged_folder(target: Path, replace: bool = False) -> Iterator[Path]:
    """A hidden folder that takes the name `target` once the block has filled it."""
    place = target.resolve()
    staging, displaced, lock = (place.with_name(f".{place.name}.{role}") for role in ("partial", "old", "lock"))
    with locked(lock, target), writing(target):
        if displaced.exists() and not place.exists():  # an earlier writer died between its two renames
            displaced.rename(place)
        if is_occupied(place) and not replace:
            raise CoilError("already exists; pass --overwrite or choose another --out", target)
        for leftover in (staging, displaced):
            shutil.rmtree(leftover, ignore_errors=True)
        staging.mkdir()
        try:
            yield staging
            for path in staging.rglob("*"):
                if path.is_file():
                    with path.open("rb+") as file:
                        os.fsync(file.fileno())
            if place.exists():
                place.rename(displaced)
            staging.rename(place)
            shutil.rmtree(displaced, ignore_errors=True)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def is_occupied(path: Path) -> bool:
    return path.exists() and (not path.is_dir() or any(path.iterdir()))


def stays_inside(path: Path, folder: Path) -> Path:
    """Refuse a member of a dataset that a link or a `..` leads out of it."""
    real, root = path.resolve(), folder.resolve()
    # Hugging Face's cache keeps each file of a snapshot as a link into the same dataset's `blobs`.
    blobs = [parent.parent / "blobs" for parent in root.parents if parent.name == "snapshots"]
    if not any(real.is_relative_to(place) for place in (root, *blobs)):
        raise CoilError(f"leads outside {folder}; copy the file into the dataset's folder", path)
    return path

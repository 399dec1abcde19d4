"""A dataset's pictures: a row of bytes a step, holding each camera's reduced picture in turn."""

import hashlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.base.text import counted
from coil_tf.logs.fields import Camera
from coil_tf.logs.log import Block, Shot

NAME = "pictures"
STREAM_BYTES = 2**22


def described(camera: Camera) -> str:
    height, width, _ = camera.reduced_shape
    kept = f", kept at {width}x{height}" if camera.factor > 1 else ""
    return f"{camera.name} ({camera.width}x{camera.height}, {counted(camera.channels, 'channel')}{kept})"


def _sizes(cameras: tuple[Camera, ...]) -> list[int]:
    return [math.prod(camera.reduced_shape) for camera in cameras]


class StoredPictures:
    """Pictures come as a list with a uint8 [rows, *reduced_shape] for each camera."""

    def __init__(self, folder: Path, cameras: tuple[Camera, ...], layout: Json, steps: int) -> None:
        self.cameras, self.bytes_a_row = cameras, sum(_sizes(cameras))
        self.matrix = Matrix(folder, NAME, **layout, dtype="u1")
        if (self.matrix.rows, self.matrix.width) != (steps, self.bytes_a_row):
            raise ValueError("its pictures do not match its steps")

    def shards(self) -> list[Path]:
        return list(self.matrix.shards())

    def read(self, rows: np.ndarray) -> list[np.ndarray]:
        """Any rows, in the order given."""
        return self._by_camera(self.matrix.read_unmapped(np.asarray(rows, np.int64)))

    def decoded(self, content: bytes) -> list[np.ndarray]:
        """From the joined `rows` features of consecutive records."""
        return self._by_camera(np.frombuffer(content, np.uint8).reshape(-1, self.bytes_a_row))

    def shots(self, rows: np.ndarray) -> Iterator[Shot]:
        count = max(1, STREAM_BYTES // self.bytes_a_row)
        for start in range(0, len(rows), count):
            yield from zip(*self.read(rows[start : start + count]), strict=True)

    def _by_camera(self, rows: np.ndarray) -> list[np.ndarray]:
        parts = np.split(rows, np.cumsum(_sizes(self.cameras))[:-1], axis=1)
        return [part.reshape(-1, *camera.reduced_shape) for part, camera in zip(parts, self.cameras, strict=True)]


class PictureWriter:
    def __init__(self, folder: Path, cameras: tuple[Camera, ...]) -> None:
        self._writer = MatrixWriter(folder, NAME, sum(_sizes(cameras)), "u1")
        self.digest = hashlib.sha256()

    def append(self, block: Block) -> None:
        count = 0
        for shot in block.pictures or ():
            row = np.concatenate([picture.ravel() for picture in shot])
            self._writer.append(row[None])
            self.digest.update(row.data)
            count += 1
        if count != len(block.actions):
            raise CoilError(f"has {count} pictures for {len(block.actions)} steps; give one a step")

    def close(self) -> Matrix:
        return self._writer.close()

"""Arrays of pictures that are read, or decoded, only a few at a time."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError, import_extra

CHUNK_VALUES = 2**21
# Pillow knows many more, and reads some of them by starting another program.
FILE_FORMATS = ("PNG", "JPEG", "BMP", "WEBP", "TIFF", "GIF", "PPM")
MAGIC = (b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff", b"II*\0", b"MM\0*")  # PNG, JPEG and TIFF
MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Frames:
    """Stands for an array with a picture a row. `picture` gives that of one row."""

    dtype = np.dtype(object)  # so that it is never taken for a vector

    def __init__(self, shape: tuple[int, ...], picture: Callable[[int], Any]) -> None:
        self.shape, self.ndim, self._picture = shape, len(shape), picture

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | int) -> Any:
        if not isinstance(rows, slice):
            return self._picture(range(len(self))[rows])
        return np.array([self._picture(row) for row in range(len(self))[rows]])


def taken(array: Any, order: np.ndarray) -> Frames:
    """Some rows of an array of pictures, which stay unread meanwhile."""
    return Frames((len(order), *array.shape[1:]), lambda row: array[int(order[row])])


def chunks(array: Any, rows: slice = slice(None)) -> Iterator[np.ndarray]:
    start, stop, _ = rows.indices(len(array))
    count = max(1, CHUNK_VALUES // math.prod(array.shape[1:]))
    return (np.asarray(array[first : min(first + count, stop)]) for first in range(start, stop, count))


def is_encoded(cell: Any) -> bool:
    if isinstance(cell, np.ndarray) and cell.dtype == np.uint8 and cell.ndim == 1:
        cell = cell[:8].tobytes()
    return isinstance(cell, bytes) and cell.startswith(MAGIC)


def from_encoded(count: int, content: Callable[[int], Any], name: Callable[[int], str]) -> Frames:
    """Picture files, whose bytes `content` gives by row. All take the channels of the first, and need its size."""
    with _opened(content(0), name(0)) as first:
        grey = _is_deep(first) or first.mode in ("1", "L")
        shape = first.height, first.width, 1 if grey else 4 if first.mode in ("RGBA", "LA") else 3
        deep = _is_deep(first)

    def picture(row: int) -> np.ndarray:
        values = decoded(content(row), name(row), shape)
        if (values.dtype != np.uint8) != deep:
            raise CoilError(f"{name(row)} has other bits a pixel than the first; save a camera's pictures alike")
        return values

    return Frames((count, *shape), picture)


def decoded(content: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """One picture file, as [height, width] or [height, width, channels]."""
    with _opened(content, name) as image:
        limits.check_picture(name, image.height, image.width)
        if (image.height, image.width) != shape[:2]:
            raise CoilError(
                f"{name} is {image.width}x{image.height}, but its camera is {shape[1]}x{shape[0]}; "
                "give a camera's pictures one size"
            )
        return np.asarray(image if _is_deep(image) else image.convert(MODES[math.prod(shape[2:])])).reshape(shape)


def _is_deep(image: Any) -> bool:
    return bool(image.mode[0] in "IF")  # more than 8 bits, which converting would clip


@contextmanager
def _opened(content: Any, name: str) -> Iterator[Any]:
    pillow = import_extra("PIL.Image", "video")
    try:
        with (
            warnings.catch_warnings(action="ignore"),  # of sizes that our own limit refuses
            pillow.open(io.BytesIO(b"" if content is None else bytes(content)), formats=FILE_FORMATS) as image,
        ):
            yield image
    except pillow.DecompressionBombError as error:
        raise CoilError(f"{name} is past the limit of {limits.PICTURE_PIXELS:,} pixels; scale it down") from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise CoilError(f"{name} is damaged, or no picture; save it again as PNG or JPEG") from error

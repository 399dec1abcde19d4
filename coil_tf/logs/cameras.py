"""Which of a log's arrays are cameras, which of those are used, and how their values become bytes."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import listed
from coil_tf.base.trees import natural
from coil_tf.logs import frames, keys
from coil_tf.logs.fields import Camera
from coil_tf.logs.log import Shot
from coil_tf.logs.members import is_image, members
from coil_tf.logs.options import ReadOptions

BARE_NAME = "observation"
NO_CAMERAS = "has no cameras among its observations; leave out --pictures, or name them with --observation"
MOST_CHANNELS = 15  # room for a stack of frames; a longer side is a height or a width
CAMERA_WORD = re.compile(r"image|img|pixel|rgb|cam(?![a-z])|camera|frames|picture|photo|video|screen", re.IGNORECASE)
OTHER_STEP = re.compile(r"next|(?<![a-z])(new|prev|final)", re.IGNORECASE)
OVERSHOOT = 0.05  # resizing leaves floats a little outside their range
DARKEST = 32  # fractions that stay below this are distances, of which rounding would keep only a few levels
NARROWEST_DEPTH = 0.25  # of the range from 0 to 1


def holds_pictures(array: Any) -> bool:
    if isinstance(array, frames.Frames):
        return True
    if array.dtype.kind in "fiub":
        return is_image(array.shape[1:])
    return array.dtype.kind in "OS" and len(array.shape) == 1 and len(array) > 0 and frames.is_encoded(array[0])


def beside(columns: Mapping[str, Any]) -> dict[str, int]:
    """The top-level keys that hold nothing but cameras, with their rows. Only those named so are looked into."""
    found = {}
    for key in keys.top_level(columns):
        if CAMERA_WORD.search(key) and not OTHER_STEP.search(key):
            with suppress(CoilError, KeyError, TypeError, ValueError):
                arrays = list(members(columns[key]).values())
                if arrays and all(map(holds_pictures, arrays)):
                    found[key] = len(arrays[0])
    return found


@dataclass(frozen=True)
class Choice:
    """What the options ask of a log's observations."""

    cameras: list[str]
    patterns: tuple[str, ...]  # those of --observation that are left for the other inputs
    cameras_only: bool
    warnings: list[str]


def choose(cameras: list[str], others: list[str], has_numbers: bool, options: ReadOptions) -> Choice:
    """A pattern that fits other inputs too, such as `robot0_*`, takes no camera without --pictures."""
    if options.pictures and not cameras:
        raise CoilError(NO_CAMERAS)
    wanted = options.pictures or not has_numbers
    for_others = {pattern for pattern in options.observation if keys.picked_if_any(others, pattern)}
    by_pattern = {
        pattern: keys.picked_if_any(cameras, pattern)
        for pattern in options.observation
        if wanted or pattern not in for_others
    }
    patterns = tuple(p for p in options.observation if p in for_others or not by_pattern[p])
    named = list(dict.fromkeys(key for found in by_pattern.values() for key in found))
    used = named or (cameras if wanted else [])
    return Choice(used, patterns, bool(named) and not patterns, [unseen(cameras)] if cameras and not used else [])


def unseen(cameras: Iterable[str]) -> str:
    names = listed((key or BARE_NAME for key in cameras), 6)
    return f"The policy does not see the pictures in {names}; --pictures turns them on."


class UnfitError(Exception):
    """Why an array of two long sides cannot be a camera."""


@dataclass(frozen=True)
class _Feed:
    """One camera, and how the log writes it."""

    key: str
    camera: Camera
    logged_shape: tuple[int, ...]
    in_bytes: bool
    scale: float

    def pictures(self, array: Any, rows: slice) -> Iterator[np.ndarray]:
        array = _decoding(array, self.camera.name)
        if array.shape[1:] != self.logged_shape:
            raise CoilError(
                f"{self.camera.name} has pictures of {self.logged_shape} and of {array.shape[1:]}; give them one size"
            )
        for chunk in frames.chunks(array, rows):
            if _channels_first(self.logged_shape):
                chunk = np.moveaxis(chunk, 1, -1)
            if chunk.dtype != np.uint8 and self.in_bytes:
                raise CoilError(f"{self.camera.name} holds bytes at first and {chunk.dtype} later; give it one type")
            if not self.in_bytes:
                chunk = np.rint(chunk * np.float32(self.scale)).clip(0, 255).astype(np.uint8)
            yield from self.camera.reduced(chunk.reshape(-1, *self.camera.shape))


class Cameras:
    """Laid out from a sample. Values other than bytes take a pass over `everything`, to find their range."""

    def __init__(
        self, used: list[str], sample: Mapping[str, Any], everything: Callable[[], Iterable[Mapping[str, Any]]]
    ) -> None:
        limits.check_cameras(len(used))
        self._feeds: list[_Feed] = []
        reasons = []
        for key in used:
            name = key or BARE_NAME
            array = _decoding(sample[key], name)
            try:
                camera = Camera(name, *_height_width_channels(array.shape[1:]))
                limits.check_picture(name, camera.height, camera.width)
                are_bytes = array[:1].dtype == np.uint8
                scale = 1.0 if are_bytes else _scale(name, (_decoding(arrays[key], name) for arrays in everything()))
                self._feeds.append(_Feed(key, camera, array.shape[1:], are_bytes, scale))
            except UnfitError as error:
                reasons.append(f"{name} {error}")
        if reasons and not self._feeds:
            raise CoilError(f"has no camera that can be used: {reasons[0]}; save pictures as bytes from 0 to 255")
        self.warnings = [f"Left out: {reason}." for reason in reasons]
        self.keys = [feed.key for feed in self._feeds]
        self.cameras = tuple(feed.camera for feed in self._feeds)

    @property
    def formats(self) -> Json:
        """How the log wrote each camera, so that new pictures are read in the same way."""
        return {
            feed.camera.name: {"scale": feed.scale, "channels_first": _channels_first(feed.logged_shape)}
            for feed in self._feeds
        }

    def shots(self, arrays: Mapping[str, Any], rows: slice) -> Iterator[Shot] | None:
        if not self._feeds:
            return None
        return zip(*(feed.pictures(arrays[feed.key], rows) for feed in self._feeds), strict=True)


def cameras_in(arrays: Mapping[str, Any]) -> list[str]:
    return sorted((key for key, array in arrays.items() if holds_pictures(array)), key=natural)


def _decoding(array: Any, name: str) -> Any:
    if isinstance(array, frames.Frames) or array.dtype.kind not in "OS":
        return array
    return frames.from_encoded(len(array), array.__getitem__, lambda row: f"picture {row} (from 0) of {name}")


def _channels_first(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[0] <= MOST_CHANNELS < shape[2]


def _height_width_channels(shape: tuple[int, ...]) -> tuple[int, int, int]:
    if len(shape) == 2:
        return shape[0], shape[1], 1
    if _channels_first(shape):
        return shape[1], shape[2], shape[0]
    if len(shape) != 3 or shape[2] > MOST_CHANNELS:
        raise UnfitError(f"has the shape {shape}, which is not one picture of at most {MOST_CHANNELS} channels")
    return shape[0], shape[1], shape[2]


def _scale(name: str, arrays: Iterable[Any]) -> float:
    """What brings the values to the range of a byte. All are looked at, as the first pictures may be dark."""
    low, high, whole, integers = np.inf, -np.inf, True, False
    for chunk in (chunk for array in arrays for chunk in frames.chunks(array)):
        if chunk.dtype.kind not in "fiub" or not np.isfinite(chunk).all():
            raise UnfitError("holds values that are not finite numbers")
        low, high = min(low, float(chunk.min())), max(high, float(chunk.max()))
        whole = whole and (chunk.dtype.kind != "f" or bool((chunk == np.rint(chunk)).all()))
        integers = chunk.dtype.kind in "iu"
    depth = "depth" in name.lower()
    in_unit = not integers and low >= -OVERSHOOT and high <= 1 + OVERSHOOT
    if in_unit and (not depth or high - low >= NARROWEST_DEPTH):
        return 255.0
    if whole and low >= 0 and high <= 255:
        return 1.0
    if not whole and not depth and low >= -255 * OVERSHOOT and DARKEST < high <= 255 * (1 + OVERSHOOT):
        return 1.0
    raise UnfitError(f"runs from {low:.4g} to {high:.4g}, which the 256 levels of a picture cannot hold")

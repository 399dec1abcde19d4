"""What a caller hands a policy, as its rows: a vector, a grid, a batch, or anything with names."""

import functools
import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import leaves
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import TASK_KEYS, UNKNOWN, Camera, Category, Mask, Task
from coil_tf.logs.members import word_of
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.moments import Moment, moments
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.rows import completed
from coil_tf.schema.cell_text import decimal_evidence, label, parse_number, proven_mark
from coil_tf.schema.clock import FIRST_MONDAY, HOUR, WEEK, Clock
from coil_tf.schema.matching import UNSEEN, columns_like, units_differ

logger = logging.getLogger(__name__)


class Reading(NamedTuple):
    rows: np.ndarray  # float32 [rows, input size], with NaN for what is no number
    shape: tuple[int, ...]  # of the batch: () for one observation
    unseen: np.ndarray  # [rows, categories]: the words that the policy does not know
    ids: list[tuple[str, ...]]  # of each row's machine or episode, if any are given
    moments: list[Moment | None]  # likewise


class Observations:
    def __init__(self, inputs: Inputs) -> None:
        self._spec, self._uses_clock = inputs.spec, inputs.clock != "none"
        self._size, self._names = inputs.spec.observation_size, [field.name for field in inputs.spec.fields]
        self._ops, self._warned = NumpyOps(), False
        spec = inputs.spec
        self._clock = spec.schema.clock or Clock()
        self._times = self._clock.columns or (() if spec.extras.clock is None else (spec.extras.clock,))
        self._wanted = (
            *self._names,
            *(field.name for field in spec.extras.fields),
            *(name for mask in spec.extras.masks for name in mask.columns),
            *(camera.name for camera in spec.cameras),
            *self._times,
        )
        self._id_keys: dict[tuple[str, ...], list[str]] = {}  # a control loop sends the same keys at every step

    def pictures(self, observation: Any) -> list[np.ndarray]:
        """For each camera, uint8 [rows, height, width, channels]."""
        formats = self._spec.schema.pictures
        return [
            _as_taken(camera, picture, formats.get(camera.name, {}).get("scale", 1.0))
            for camera, picture in zip(self._spec.cameras, self._given_pictures(observation), strict=True)
        ]

    def rows(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        return self.read(observation)[:2]

    def read(self, observation: Any, in_series: bool = False) -> Reading:
        """`in_series` asks also for the ids and times that only say which row follows which."""
        offered = self._by_name(observation)
        parts = None if offered is None else self._renamed(offered)
        try:
            if not self._size:
                vector = np.zeros((*self._batch_of_pictures(observation), 0), np.float32)
            else:
                vector = self._vector(observation) if parts is None else self._joined(parts)
            times = self._moments(parts, in_series) if parts else []
            given = _extras(self._spec, parts, times * self._uses_clock) if parts and self._spec.extras.size else None
            shape = vector.shape[:-1]
            rows = completed(self._ops, self._spec, vector.reshape(math.prod(shape), self._size), given)
        except (TypeError, ValueError) as error:
            raise CoilError(f"an observation must be {counted(self._size, 'number')} ({error})") from error
        words = rows[:, self._size : self._size + len(self._spec.extras.categories)]
        unseen = words == UNSEEN
        if words.size:  # otherwise the rows may be the caller's own, and read-only
            words[unseen] = UNKNOWN
        return Reading(rows, shape, unseen, self._ids(offered) if offered and in_series else [], times)

    def _moments(self, parts: dict[str, Any], in_series: bool) -> list[Moment | None]:
        if (
            not self._times
            or self._times[0] not in parts
            or not (self._uses_clock or (in_series and self._clock.pause))
        ):
            return []
        whole = all(name in parts for name in self._times)  # or else the first holds all of the time
        try:
            return moments([parts[name] for name in self._times[: None if whole else 1]], self._clock)
        except CoilError:
            if self._uses_clock:
                raise
            return []

    def _ids(self, offered: dict[str, Any]) -> list[tuple[str, ...]]:
        if (keys := self._id_keys.get(names := tuple(offered))) is None:
            schema = self._spec.schema
            keys = schema.ids_among([name for name in names if name not in self._wanted or name in schema.series])
            self._id_keys = {names: keys}
        if not keys:
            return []
        columns = ([label(word_of(cell)) for cell in np.asarray(offered[key], object).flat] for key in keys)
        return list(zip(*columns, strict=False))

    def _given_pictures(self, observation: Any) -> list[Any]:
        cameras = self._spec.cameras
        if not cameras:
            return []
        parts = leaves(observation) if isinstance(observation, Mapping) else {}
        if not parts and len(cameras) == 1 and not self._size:
            return [observation]
        parts = self._renamed(parts)
        if missing := [camera.name for camera in cameras if camera.name not in parts]:
            wanted = ", ".join([*self._names, *(camera.name for camera in cameras)])
            raise CoilError(f"the observation lacks the picture {missing[0]!r}; give a dict of {wanted}")
        return [parts[camera.name] for camera in cameras]

    def _batch_of_pictures(self, observation: Any) -> tuple[int, ...]:
        given = np.asarray(self._given_pictures(observation)[0])
        count = math.prod(_channels_last(self._spec.cameras[0], given).shape[:-3])
        return (count,) if count != 1 or given.ndim > 3 else ()

    def _renamed(self, parts: dict[str, Any]) -> dict[str, Any]:
        """The parts that the policy takes, under its own names."""
        keys = _keys(self._wanted, tuple(self._spec.action_names), tuple(parts))
        if (task := self._spec.extras.task) and task.name not in keys:
            keys = keys | dict(zip([task.name], (key for key in TASK_KEYS if key in parts), strict=False))
        return {name: math.nan if parts[key] is None else parts[key] for name, key in keys.items()}

    def _by_name(self, observation: Any) -> dict[str, Any] | None:
        if isinstance(observation, np.ndarray | list):
            return None
        if isinstance(observation, Mapping):
            return leaves(observation)
        if hasattr(observation, "_asdict"):  # a row of `itertuples`
            columns = observation._asdict()
        elif isinstance(observation, tuple):
            return leaves(observation) if self._names[0].split("/")[0] == "0" else None
        elif hasattr(observation, "iloc"):
            columns = dict(observation.items())
        elif labels := getattr(observation, "column_names", None) or getattr(observation, "columns", None):
            columns = {name: observation[name] for name in labels}
        else:
            return None
        parts = {str(name): column for name, column in columns.items()}
        if self._renamed(parts).keys() & self._names:
            return parts
        if len(self._names) > 1 and not self._warned and not all(map(str.isdecimal, parts)):
            logger.warning("No column is called any of %s, so they are read in that order.", listed(self._names))
            self._warned = True
        return None

    def _vector(self, observation: Any) -> np.ndarray:
        vector = np.atleast_1d(self._numbers([observation])[0])
        for first_side in reversed(range(vector.ndim)):  # a grid is read row by row
            if math.prod(vector.shape[first_side:]) == self._size:
                return vector.reshape(*vector.shape[:first_side], self._size)
        raise CoilError(
            f"an observation must have {counted(self._size, 'value')}, but the shape given is {vector.shape}"
        )

    def _numbers(self, values: list[Any]) -> list[np.ndarray]:
        """Text is read by the decimal mark that it proves, or else by the log's."""
        if self._spec.schema.decimal != ",":
            try:
                return [np.asarray(value, np.float32) for value in values]
            except (TypeError, ValueError):
                pass
        arrays = (np.asarray(value) for value in values if not isinstance(value, float | int))
        texts = [cell for own in arrays if own.dtype.kind in "OU" for cell in own.flat[:200] if isinstance(cell, str)]
        decimal = (proven_mark(decimal_evidence(texts)[0]) or self._spec.schema.decimal) if texts else None
        return [_numbers(value, decimal) for value in values]

    def _joined(self, parts: dict[str, Any]) -> np.ndarray:
        if missing := [name for name in self._names if name not in parts]:
            raise CoilError(f"the observation lacks {missing[0]!r}; give {', '.join(self._names)}")
        numbers = self._numbers([parts[name] for name in self._names])
        arrays = [(array, field.size) for array, field in zip(numbers, self._spec.fields, strict=True)]
        in_a_table = any(hasattr(part, "iloc") or hasattr(part, "to_numpy") for part in parts.values())
        single = all(array.size == size and (array.ndim < 2 or len(array) > 1) for array, size in arrays)
        one_row = single and not (in_a_table and all(array.ndim for array, _ in arrays))
        return np.concatenate([array.reshape(size if one_row else (-1, size)) for array, size in arrays], axis=-1)


def _as_taken(camera: Camera, picture: Any, scale: float) -> np.ndarray:
    """Channels may come first. Floats are scaled as the log's were; beside a log of bytes, 0 to 1 is taken as such."""
    array = np.asarray(picture)
    if array.dtype.kind == "f":
        highest = array.max(initial=0)
        array = np.rint(array * 255 if highest <= 1 or (scale > 1 and highest < 2) else array)
    if not np.isfinite(array).all():
        raise CoilError(f"{camera.name} must be a picture of shape {camera.shape}, but holds NaN or infinity")
    return _channels_last(camera, array).clip(0, 255).astype(np.uint8).reshape(-1, *camera.shape)


def _channels_last(camera: Camera, given: np.ndarray) -> np.ndarray:
    """A view that ends in the camera's shape."""
    array = given
    if array.shape[-3:-1] != camera.shape[:2] and array.shape[-2:] == camera.shape[:2]:
        array = array[..., None] if camera.channels == 1 or array.ndim == 2 else np.moveaxis(array, -3, -1)
    if array.shape[-3:-1] != camera.shape[:2] or array.shape[-1] < camera.channels:
        raise CoilError(f"{camera.name} must be a picture of shape {camera.shape}, but has {given.shape}")
    return array[..., : camera.channels]


@functools.lru_cache(maxsize=64)  # a control loop sends the same keys at every step
def _keys(wanted: tuple[str, ...], actions: tuple[str, ...], offered: tuple[str, ...]) -> dict[str, str]:
    """The key for each wanted name that has one. Another unit is another column."""
    present, exact = set(offered), {*wanted, *actions}
    loose = [key for key in offered if key not in exact]  # `T [K]` must not stand in for a missing `T` as well
    keys = {}
    for name in wanted:
        alike = [name] if name in present else columns_like(name, [key for key in loose if not units_differ(key, name)])
        if len(alike) == 1:
            keys[name] = alike[0]
    return keys


def _numbers(value: Any, decimal: str | None = None) -> np.ndarray:
    if decimal != ",":
        with suppress(TypeError, ValueError):
            return np.asarray(value, np.float32)
    cells = np.asarray(value, object)
    if cells.size and np.ndim(cells.flat[0]):  # a column with a vector in each cell
        return np.array(cells.tolist(), np.float32)
    parsed = (parse_number(str(cell), decimal if isinstance(cell, str) else None) for cell in cells.flat)
    return np.array([math.nan if number is None else number for number in parsed], np.float32).reshape(cells.shape)


def _extras(spec: Spec, parts: Mapping[str, Any], times: list[Moment | None]) -> dict[str, np.ndarray]:
    given = {}
    for category in spec.extras.categories:
        if (words := parts.get(category.name)) is not None:
            given[category.name] = _indices(category, words)
    if times and spec.extras.clock is not None:
        hours = [[(time.wall - FIRST_MONDAY) % WEEK / HOUR if time else UNKNOWN] for time in times]
        given[spec.extras.clock] = np.array(hours, np.float32)
    for mask in spec.extras.masks:
        if (allowed := _allowed(mask, parts)) is not None:
            given[mask.name] = allowed
    return given


def _indices(category: Category, words: Any) -> np.ndarray:
    texts = [word_of(cell) for cell in np.asarray(words, object).flat]
    indices = np.array([category.index_of(text) for text in texts], np.float32)
    if isinstance(category, Task) and (indices < 0).any():
        raise category.refusal(texts[indices.argmin()])
    return indices[:, None]


def _allowed(mask: Mask, parts: Mapping[str, Any]) -> np.ndarray | None:
    columns = [parts.get(name) for name in mask.columns]
    if (whole := parts.get(mask.name)) is not None:
        allowed = _numbers(whole).reshape(-1, len(mask.labels))
    elif any(column is not None for column in columns):
        if missing := [name for name, column in zip(mask.columns, columns, strict=True) if column is None]:
            raise CoilError(f"the observation lacks {missing[0]!r}; give all of the mask, or none of it")
        allowed = np.column_stack([_numbers(column).ravel() for column in columns])
    else:
        return None
    allowed = np.nan_to_num(allowed, nan=1.0)  # a gap forbids nothing
    if not (allowed > 0).any(1).all():
        raise CoilError(f"the mask allows no {mask.action}; no action follows from it")
    return (allowed > 0).astype(np.float32)


def shaped(answer: Any, shape: tuple[int, ...]) -> Any:
    """An answer with a row for each of `Observations.rows`, in the shape of the caller's batch."""
    if isinstance(answer, dict):
        return {name: shaped(part, shape) for name, part in answer.items()}
    return answer.reshape(*shape, *answer.shape[1:]) if shape else answer[0]

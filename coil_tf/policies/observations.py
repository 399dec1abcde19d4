"""What a caller hands a policy, as its rows: a vector, a grid, a batch, or anything with names."""

import datetime
import functools
import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import leaves
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, Camera, Category, Mask
from coil_tf.logs.members import word_of
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.rows import HOURS_FROM_MONDAY_TO_1970, WEEK_SECONDS, completed
from coil_tf.schema.cell_text import parse_number
from coil_tf.schema.matching import UNSEEN, columns_like, units_differ, word_index

logger = logging.getLogger(__name__)


class Observations:
    def __init__(self, inputs: Inputs) -> None:
        self._spec, self._uses_clock = inputs.spec, inputs.clock != "none"
        self._size, self._names = inputs.spec.observation_size, [field.name for field in inputs.spec.fields]
        self._ops, self._warned = NumpyOps(), False
        spec = inputs.spec
        self._wanted = (
            *self._names,
            *(field.name for field in spec.extras.fields),
            *(name for mask in spec.extras.masks for name in mask.columns),
            *(camera.name for camera in spec.cameras),
        )

    def pictures(self, observation: Any) -> list[np.ndarray]:
        """For each camera, uint8 [rows, height, width, channels]."""
        habits = self._spec.habits.get("pictures", {})
        return [
            _as_taken(camera, picture, habits.get(camera.name, {}).get("scale", 1.0))
            for camera, picture in zip(self._spec.cameras, self._given_pictures(observation), strict=True)
        ]

    def rows(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """Float32 [rows, input size] with NaN for what is no number, and the batch's shape: () for one observation."""
        return self.rows_and_unseen(observation)[:2]

    def rows_and_unseen(self, observation: Any) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
        """As `rows`, and then [rows, categories]: which words the policy does not know."""
        parts = self._by_name(observation)
        try:
            if not self._size:
                vector = np.zeros((*self._batch_of_pictures(observation), 0), np.float32)
            else:
                vector = self._vector(observation) if parts is None else self._joined(parts)
            given = _extras(self._spec, parts, self._uses_clock) if parts and self._spec.extras.size else None
            shape = vector.shape[:-1]
            rows = completed(self._ops, self._spec, vector.reshape(math.prod(shape), self._size), given)
        except (TypeError, ValueError) as error:
            raise CoilError(f"an observation must be {counted(self._size, 'number')} ({error})") from error
        words = rows[:, self._size : self._size + len(self._spec.extras.categories)]
        unseen = words == UNSEEN
        if words.size:  # otherwise the rows may be the caller's own, and read-only
            words[unseen] = UNKNOWN
        return rows, shape, unseen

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
        return {name: math.nan if parts[key] is None else parts[key] for name, key in keys.items()}

    def _by_name(self, observation: Any) -> dict[str, Any] | None:
        if isinstance(observation, np.ndarray | list):
            return None
        if isinstance(observation, Mapping):
            return self._renamed(leaves(observation))
        if hasattr(observation, "_asdict"):  # a row of `itertuples`
            columns = observation._asdict()
        elif isinstance(observation, tuple):
            return self._renamed(leaves(observation)) if self._names[0].split("/")[0] == "0" else None
        elif hasattr(observation, "iloc"):
            columns = dict(observation.items())
        elif labels := getattr(observation, "column_names", None) or getattr(observation, "columns", None):
            columns = {label: observation[label] for label in labels}
        else:
            return None
        parts = {str(label): column for label, column in columns.items()}
        if (own := self._renamed(parts)).keys() & self._names:
            return own
        if len(self._names) > 1 and not self._warned and not all(map(str.isdecimal, parts)):
            logger.warning("No column is called any of %s, so they are read in that order.", listed(self._names))
            self._warned = True
        return None

    def _vector(self, observation: Any) -> np.ndarray:
        vector = np.atleast_1d(_numbers(observation))
        for first_side in reversed(range(vector.ndim)):  # a grid is read row by row
            if math.prod(vector.shape[first_side:]) == self._size:
                return vector.reshape(*vector.shape[:first_side], self._size)
        raise CoilError(
            f"an observation must have {counted(self._size, 'value')}, but the shape given is {vector.shape}"
        )

    def _joined(self, parts: dict[str, Any]) -> np.ndarray:
        arrays = []
        for field in self._spec.fields:
            if (value := parts.get(field.name)) is None:
                raise CoilError(f"the observation lacks {field.name!r}; give {', '.join(self._names)}")
            arrays.append((_numbers(value), field.size))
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


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.asarray(value, np.float32)
    except (TypeError, ValueError):
        cells = np.asarray(value, object)
    if cells.size and np.ndim(cells.flat[0]):  # a column with a vector in each cell
        return np.array(cells.tolist(), np.float32)
    parsed = (parse_number(str(cell), None) for cell in cells.flat)
    return np.array([math.nan if number is None else number for number in parsed], np.float32).reshape(cells.shape)


def _extras(spec: Spec, parts: Mapping[str, Any], uses_clock: bool) -> dict[str, np.ndarray]:
    given = {}
    for category in spec.extras.categories:
        if (words := parts.get(category.name)) is not None:
            given[category.name] = _indices(category, words)
    if uses_clock and spec.extras.clock is not None and (times := parts.get(spec.extras.clock)) is not None:
        cells = list(times) if np.ndim(times) else [times]
        given[spec.extras.clock] = np.array([[_week_hours(time)] for time in cells], np.float32)
    for mask in spec.extras.masks:
        if (allowed := _allowed(mask, parts)) is not None:
            given[mask.name] = allowed
    return given


def _indices(category: Category, words: Any) -> np.ndarray:
    cells = np.asarray(words, object).flat
    return np.array([word_index(category.labels, word_of(cell)) for cell in cells], np.float32)[:, None]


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
    if not (allowed > 0).any(1).all():
        raise CoilError(f"the mask allows no {mask.action}; no action follows from it")
    return (allowed > 0).astype(np.float32)


def _week_hours(time: Any) -> float:
    """From a datetime, ISO text, or wall-clock seconds since 1970."""
    time = time.as_py() if hasattr(time, "as_py") else time
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, str) and time.strip():
        try:
            time = datetime.datetime.fromisoformat(time.strip())
        except ValueError:
            raise CoilError(f"the time {time!r} is not like 2026-01-31 14:00; give it so, or as a datetime") from None
    if not time or time != time:  # NaN and NaT differ from themselves
        return UNKNOWN
    if isinstance(time, datetime.datetime):
        return 24 * time.weekday() + time.hour + time.minute / 60 + time.second / 3600
    return float(time % WEEK_SECONDS / 3600 + HOURS_FROM_MONDAY_TO_1970)


def shaped(answer: Any, shape: tuple[int, ...]) -> Any:
    """An answer with a row for each of `Observations.rows`, in the shape of the caller's batch."""
    if isinstance(answer, dict):
        return {name: shaped(part, shape) for name, part in answer.items()}
    return answer.reshape(*shape, *answer.shape[1:]) if shape else answer[0]

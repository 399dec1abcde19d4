"""An environment's spaces, set against a dataset's columns."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.base.trees import leaves
from coil_tf.data.joining import Member, members_of, one_hot, size_of
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Field, column_names
from coil_tf.logs.members import is_image
from coil_tf.schema import names


@dataclass(frozen=True)
class ActionColumn:
    name: str
    low: float
    high: float
    whole: bool  # a choice among the whole numbers from `low` to `high`

    @property
    def labels(self) -> tuple[int, ...]:
        return tuple(range(int(self.low), int(self.high) + 1)) if self.whole else ()


def action_columns(space: Any, name: str = "") -> list[ActionColumn]:
    """A space's values one by one, in its own order."""
    from gymnasium import spaces

    if isinstance(space, spaces.Dict | spaces.Tuple):
        members = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        return [column for key, member in members for column in action_columns(member, f"{name}/{key}".lstrip("/"))]
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        low, high = np.array(space.start), np.array(space.start + space.n - 1)
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        raise CoilError(f"the environment takes actions from {space}, which holds no numbers; leave out --env")
    names, whole = column_names((Field(name, low.size),)), not isinstance(space, spaces.Box)
    return [
        ActionColumn(*column, whole) for column in zip(names, low.ravel().tolist(), high.ravel().tolist(), strict=True)
    ]


def column_places(action_names: Sequence[str], columns: Sequence[ActionColumn]) -> list[int]:
    """Which of a space's columns each logged one is: by name, as `action_door` is `door`, or else by order."""
    own, places = [names.plain(column.name) for column in columns], []
    for name in map(names.plain, action_names):
        fitting = [index for index, key in enumerate(own) if f"_{name}".endswith(f"_{key}")]
        places.append(max(fitting, key=lambda index: len(own[index]), default=-1))
    numbered = all(key.replace("_", "").isdecimal() for key in own)
    return places if sorted(places) == list(range(len(columns))) and not numbered else list(range(len(columns)))


def packed(space: Any, values: Iterator[Any]) -> Any:
    """An action of `space`, from values in the order of its columns."""
    from gymnasium import spaces

    if isinstance(space, spaces.Dict):
        return {key: packed(member, values) for key, member in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(packed(member, values) for member in space.spaces)
    own = np.array(list(itertools.islice(values, math.prod(space.shape)))).reshape(space.shape)
    if isinstance(space, spaces.Box):
        return own
    return round(float(own)) if isinstance(space, spaces.Discrete) else np.rint(own).astype(space.dtype)


def check_fit(spec: Spec, env: Any, env_id: str) -> None:
    """Refuse an environment whose observations or actions are not those of `spec`."""
    columns = action_columns(env.action_space)
    pictures = pictures_in(spec, env.observation_space.sample())
    for camera in spec.cameras:
        if camera.name not in pictures or not {camera.height, camera.width} <= set(np.shape(pictures[camera.name])):
            raise CoilError(f"{env_id} shows no {camera.name} of shape {camera.shape}; pass the data's own --env")
    size = size_of(observed_members(spec, env.observation_space, env_id))
    if size != spec.observation_size or not _actions_fit(spec, columns):
        takes = counted(len(columns), "continuous action")
        if any(column.whole for column in columns):
            takes = (
                f"one of {len(columns[0].labels)} actions" if len(columns) == 1 else f"actions from {env.action_space}"
            )
        raise CoilError(
            f"the data has {spec.describe()}, but {env_id} has {size} observation values and {takes}; "
            "pass the --env that the data came from"
        )


def observed_members(spec: Spec, space: Any, env_id: str) -> list[Member]:
    """The members that make the log's vector: by name, or else all in the space's order. Check that their size fits."""
    if not spec.fields:
        return []
    every = members_of(space)
    offered = {key: every[key] for key in observed_parts(spec, space.sample()) if key in every}
    keys = observation_keys(spec, list(offered))
    if missing := [key for key in keys or () if key not in offered]:
        raise CoilError(
            f"{env_id} has no observation {missing[0]!r}, only {', '.join(offered)}; pass the data's own --env"
        )
    ways = [[offered[key] for key in keys]] if keys else []
    # A flat log's one field is called `observation`, and so is one key among several in a goal task.
    if not keys or keys == ["observation"]:
        ways.append(list(offered.values()))
    fitting = (way for way in (*ways, *map(one_hot, ways)) if size_of(way) == spec.observation_size)
    return next(fitting, ways[0])


def _actions_fit(spec: Spec, columns: Sequence[ActionColumn]) -> bool:
    if len(columns) != spec.action_size or spec.worded:
        return False
    if len(columns) == 1 and spec.discrete != columns[0].whole:
        return False
    for name, place in zip(spec.action_names, column_places(spec.action_names, columns), strict=True):
        column = columns[place]
        if column.whole and not all(column.low <= int(label) <= column.high for label in spec.labels_of(name)):
            return False
    return True


def observed_parts(spec: Spec, observation: Any) -> dict[str, Any]:
    """An environment's observation by key, without the words and masks that are extras alone."""
    extras = {field.name for field in spec.extras.fields} - {field.name for field in spec.fields}
    parts = {key: part for key, part in leaves(observation).items() if key not in extras}
    return {key: part for key, part in parts.items() if not spec.cameras or not _is_picture(spec, key, part)}


def _is_picture(spec: Spec, key: str, part: Any) -> bool:
    """By the readers' rule. A camera that was logged as picture files may be smaller than that asks."""
    shape = np.shape(part)
    if is_image(shape):
        return True
    fits = any((camera.height, camera.width) in (shape[:2], shape[-2:]) for camera in spec.cameras)
    return fits and all(field.name != key for field in spec.fields)


def pictures_in(spec: Spec, observation: Any) -> dict[str, Any]:
    """An environment's pictures under the cameras' names, where it has them: by name, or as the only one."""
    offered = {key: part for key, part in leaves(observation).items() if _is_picture(spec, key, part)}
    if len(offered) == len(spec.cameras) == 1:
        return {spec.cameras[0].name: next(iter(offered.values()))}
    by_last_word = {re.split("[./]", key)[-1]: part for key, part in offered.items()}
    found = {c.name: offered.get(c.name, by_last_word.get(re.split("[./]", c.name)[-1])) for c in spec.cameras}
    return {name: part for name, part in found.items() if part is not None}


def observation_keys(spec: Spec, offered: list[str]) -> list[str] | None:
    """The keys to take from an environment's observation, or None to take all of it in its own order."""
    names = [field.name for field in spec.fields]
    positional = len(offered) == 1 or all(key.isdecimal() for key in offered)
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return names if set(names) <= set(offered) or not (positional or numbered) else None

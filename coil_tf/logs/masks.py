"""Arrays that say which choices are allowed at each step, and the actions that they belong to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.base.trees import natural
from coil_tf.logs import keys
from coil_tf.logs.fields import Label, Mask
from coil_tf.logs.members import holds_numbers, members, width
from coil_tf.schema import names

MOST_FORBIDDEN_SHARE = 0.1  # past this, the mask means something else, or has its 0 and 1 the other way round

Labels = dict[str, tuple[Label, ...]]


@dataclass(frozen=True)
class MaskSource:
    """Where the masks are: among the observation's members, or beside the other arrays."""

    paths: tuple[str, ...]
    in_observation: bool

    @classmethod
    def find(
        cls, observations: Mapping[str, Any], beside: Mapping[str, Any], patterns: tuple[str, ...]
    ) -> "MaskSource | None":
        inner = sorted(filter(None, observations), key=natural)
        if not patterns:
            if found := names.called(keys.top_level(beside), keys.MASK):
                return cls(tuple(found[:1]), False)
            found = [path for path in inner if names.called(path.split("/"), keys.MASK)]
            return cls(tuple(found), True) if found else None
        if not all(keys.matches(keys.top_level(beside), pattern) for pattern in patterns):
            try:
                return cls(tuple(keys.picked(inner, patterns, "--mask")), True)
            except CoilError:
                if not beside:
                    raise
        return cls(tuple(keys.keys_for(beside, patterns, "--mask")), False)

    def arrays(self, observations: Mapping[str, Any], beside: Mapping[str, Any]) -> dict[str, Any]:
        if self.in_observation:
            return {path: observations[path] for path in self.paths}
        return members({path: keys.member_at(beside, path) for path in self.paths})


def assigned(arrays: Mapping[str, Any], labels: Labels, fixed: Iterable[str]) -> list[tuple[Mask, np.ndarray]]:
    """Each mask, with its columns among the arrays joined. The `fixed` actions cannot gain labels from a mask."""
    if not labels:
        raise CoilError("the actions are continuous, not discrete")
    if not all(map(holds_numbers, arrays.values())):
        raise CoilError("it holds something other than 0 and 1")
    edges = np.cumsum([0, *map(width, arrays.values())])
    columns = {path: np.arange(start, end) for path, start, end in zip(arrays, edges, edges[1:], strict=False)}
    fixed = set(fixed)

    def mask(name: str, action: str, places: np.ndarray, own_names: tuple[str, ...] = ()) -> tuple[Mask, np.ndarray]:
        return Mask(name, action, _widened(labels[action], len(places), action in fixed), own_names), places

    if len(labels) == 1 and len(arrays) > 1 and edges[-1] == len(arrays):  # an array a label
        ((action, known),) = labels.items()
        by_name = [path for label in known for path in arrays if _ends_with(path, label)]
        order = by_name if sorted(by_name) == sorted(arrays) else sorted(arrays, key=natural)
        shared = order[0].rpartition("/")[0] or keys.MASK[0]
        return [mask(shared, action, np.concatenate([columns[path] for path in order]), tuple(order))]
    named = {action: path for path in arrays for action in labels if _ends_with(path, action)}
    if len(named) == len(arrays):
        return [mask(path, action, columns[path]) for action, path in named.items()]
    if len(arrays) == len(labels):
        return [mask(path, action, columns[path]) for action, path in zip(labels, arrays, strict=True)]
    sizes = [len(known) for known in labels.values()]
    if len(arrays) == 1 and sum(sizes) == edges[-1]:  # the masks of several actions, end to end
        parts = np.split(np.arange(edges[-1]), np.cumsum(sizes)[:-1])
        return [
            mask(f"{next(iter(arrays))}/{action}", action, part) for action, part in zip(labels, parts, strict=True)
        ]
    raise CoilError(f"it has {counted(int(edges[-1]), 'value')} a step for choices among {listed(sizes)}")


def _ends_with(path: str, name: Label) -> bool:
    return f"_{names.plain(path)}".endswith(f"_{names.plain(name)}")


def _widened(labels: tuple[Label, ...], size: int, fixed: bool) -> tuple[Label, ...]:
    """A mask has a column for every choice, also for those that were never taken."""
    if len(labels) == size:
        return labels
    for start in () if fixed else (0, 1):
        if set(labels) <= set(range(start, start + size)):
            return tuple(range(start, start + size))
    raise CoilError(f"it has {counted(size, 'value')} a step for the choices {listed(labels, 6)}")


def taken_columns(mask: Mask, actions: np.ndarray, indexed: bool) -> np.ndarray:
    """The mask's column for each logged action. `indexed` actions are places among the labels already."""
    places = actions if indexed else np.searchsorted(np.array(mask.labels), actions)
    return np.clip(places, 0, len(mask.labels) - 1).astype(np.int64)

"""How an environment's observation becomes the vector that a log has."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.trees import leaves


@dataclass(frozen=True)
class Member:
    """A part of an observation space, with the keys and indices that lead to it."""

    path: tuple[Any, ...]
    space: Any
    one_hot: bool = False

    @property
    def size(self) -> int:
        from gymnasium import spaces

        return spaces.flatdim(self.space) if self.one_hot else math.prod(self.space.shape or ())

    def values(self, observation: Any) -> np.ndarray:
        for key in self.path:
            observation = observation[key]
        if self.one_hot:
            from gymnasium import spaces

            observation = spaces.flatten(self.space, np.asarray(observation))
        return np.ravel(observation)


def members_of(space: Any) -> dict[str, Member]:
    """By name, in the space's order, which need not be that of the dicts that the environment returns."""
    from gymnasium import spaces

    def tree(part: Any, path: tuple[Any, ...]) -> Any:
        if isinstance(part, spaces.Dict):
            return {key: tree(member, (*path, key)) for key, member in part.spaces.items()}
        if isinstance(part, spaces.Tuple):
            return tuple(tree(member, (*path, index)) for index, member in enumerate(part.spaces))
        return Member(path, part)

    return leaves(tree(space, ()))


def one_hot(members: list[Member]) -> list[Member]:
    """As `gymnasium.spaces.flatten` has them: a column for each value of a choice."""
    from gymnasium import spaces

    return [Member(m.path, m.space, isinstance(m.space, spaces.Discrete | spaces.MultiDiscrete)) for m in members]


def size_of(members: list[Member]) -> int:
    return sum(member.size for member in members)


def joined(members: list[Member], observation: Any) -> np.ndarray:
    try:
        parts = [member.values(observation) for member in members]
    except (LookupError, TypeError) as error:
        raise CoilError(f"an observation does not fit its space ({error!r}); correct the environment") from error
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.float32), *parts])

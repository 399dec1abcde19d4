"""What every reader hands to the store: blocks of whole episodes, and what the source says about them."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from coil_tf.logs.environments import Environment
from coil_tf.logs.fields import Field, Label


class End(enum.IntEnum):
    TERMINATED = 0
    TRUNCATED = 1
    CUT_SHORT = 2  # the log stops before the episode does


@dataclass
class Block:
    """Whole episodes, one after the other."""

    observations: np.ndarray  # [steps, observation size]
    actions: np.ndarray  # [steps, action size]
    rewards: np.ndarray | None  # [steps]
    lengths: np.ndarray  # [episodes]
    ends: np.ndarray  # [episodes] of End
    final_observations: np.ndarray | None = None  # [episodes, observation size]; NaN where unknown


@dataclass
class Log:
    """`blocks` may be called again, and then starts over. With `labels`, an action is a label's index."""

    blocks: Callable[[], Iterable[Block]]
    fields: tuple[Field, ...]
    action_names: tuple[str, ...]
    labels: tuple[Label, ...] = ()
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    discrete: bool | None = None  # None leaves it to a look at the values
    choices: range = range(0)  # discrete actions that the source declares, whether or not they were taken
    scores: np.ndarray | None = None  # one an episode, in place of the summed rewards
    episode_ids: list[str] | None = None
    environment: Environment | None = None
    reference_scores: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths, dtype=np.int64) - lengths


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges [start, start + length), joined."""
    return np.repeat(starts - starts_of(lengths), lengths) + np.arange(int(lengths.sum()))


def batches(lengths: np.ndarray, rows: int) -> Iterable[slice]:
    """Runs of whole episodes with about `rows` steps each."""
    cuts = np.flatnonzero(np.diff(starts_of(lengths) // rows)) + 1
    edges = [0, *cuts.tolist(), len(lengths)] if len(lengths) else []
    return map(slice, edges, edges[1:])

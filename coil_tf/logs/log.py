"""What every reader hands to the store: blocks of whole episodes, and what the source says about them."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from coil_tf.logs.environments import Environment
from coil_tf.logs.fields import Camera, Extras, Field, Label
from coil_tf.schema.schema import Schema

Shot = tuple[np.ndarray, ...]  # one step's pictures: a uint8 array of `Camera.reduced_shape` for each camera


class End(enum.IntEnum):
    TERMINATED = 0
    TRUNCATED = 1
    CUT_SHORT = 2  # the log stops before the episode does


class Hint(enum.IntEnum):
    """How likely a source is to have a habit that it does not record."""

    NONE = 0
    POSSIBLE = 1
    USUAL = 2


@dataclass(frozen=True)
class Remarks:
    """What a stage of reading has to tell the user."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(self.notes + other.notes, self.warnings + other.warnings)


def note(*texts: str) -> Remarks:
    return Remarks(notes=texts)


def warning(*texts: str) -> Remarks:
    return Remarks(warnings=texts)


@dataclass
class Block:
    """Whole episodes, one after the other."""

    observations: np.ndarray  # [steps, observation size]
    actions: np.ndarray  # [steps, action size]
    rewards: np.ndarray | None  # [steps]
    lengths: np.ndarray  # [episodes]
    ends: np.ndarray  # [episodes] of End
    final_observations: np.ndarray | None = None  # [episodes, observation size]; NaN where unknown
    extras: np.ndarray | None = None  # [steps, Extras.size]
    acted: np.ndarray | None = None  # [steps]; false where the action is only bridged, and must not be imitated
    pictures: Iterable[Shot] | None = None  # one a step; read as they are taken, and only once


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
    warnings: list[str] = field(default_factory=list)
    extras: Extras = field(default_factory=Extras)
    # With several action columns, the labels of those that are choices. A block holds a word's index, or the number.
    choices_by_name: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    spellings: dict[str, tuple[str, str]] = field(default_factory=dict)  # how a flag among the actions writes 0 and 1
    costs: bool = False  # the rewards or scores are costs with their sign turned
    ends_known: bool = False  # an episode that is short and not TERMINATED was cut off; it did not finish early
    schema: Schema = field(default_factory=Schema)
    cameras: tuple[Camera, ...] = ()
    start_times: list[str] | None = None  # of each episode, on the wall clock: 2025-10-01T06:00:00
    in_charge: dict[str, list[str]] = field(default_factory=dict)  # by column, each episode's commonest value, or ""
    terms: dict[str, list[float]] = field(default_factory=dict)  # of a formula, with each episode's total
    partial_episodes: list[int] = field(default_factory=list)  # those that --where took steps from
    scaled_actions: Hint = Hint.NONE  # amounts are logged from -1 to 1, whatever their bounds
    time_outs_as_ends: Hint = Hint.NONE  # the one flag is set when time runs out, too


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

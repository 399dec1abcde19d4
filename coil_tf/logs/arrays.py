"""Logs made of arrays: either a row a step, or an episode at a time. Arrays may be lazy, as HDF5's are."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import leaves, matching, natural
from coil_tf.logs.fields import Field, column_names
from coil_tf.logs.log import Block, End, Log, batches, starts_of
from coil_tf.logs.options import ReadOptions

BLOCK_VALUES = 2**19
NOT_NUMBERS = np.empty(0, object)  # stands for images or text that a reader leaves undecoded


@dataclass
class Episode:
    observations: Any  # an array, or a dict or tuple of them, with a row a step and perhaps one more
    actions: Any
    rewards: Any
    end: End


def flat_log(
    steps: Episode, lengths: np.ndarray, ends: np.ndarray, options: ReadOptions, next_observations: Any = None
) -> Log:
    """`steps` holds all episodes, one after the other."""
    layout, rows = _Layout(steps, options), int(lengths.sum())
    observations, actions = layout.select(steps)
    rewards = None if steps.rewards is None else as_array(steps.rewards)
    for name, array in (observations | actions | {"rewards": rewards}).items():
        if array is not None and len(array) != rows:
            raise CoilError(f"{name or 'an array'} has {len(array)} rows where there are {rows} steps; make them equal")
    following = {} if next_observations is None else {k: as_array(v) for k, v in leaves(next_observations).items()}
    complete = all(key in following and following[key].shape == array.shape for key, array in observations.items())
    offsets = starts_of(lengths)

    def blocks() -> Iterator[Block]:
        for part in batches(lengths, max(1, BLOCK_VALUES // layout.width)):
            span = slice(offsets[part.start], offsets[part.start] + lengths[part].sum())
            block = Block(
                _joined(array[span] for array in observations.values()),
                _joined(array[span] for array in actions.values()),
                None if rewards is None else _rewards(rewards[span]),
                lengths[part],
                ends[part],
            )
            if complete:
                last = np.cumsum(lengths[part]) - 1
                block.final_observations = _joined(following[key][span][last] for key in observations)
            yield block

    return layout.log(blocks)


def episodic_log(episodes: Callable[[], Iterable[Episode]], options: ReadOptions) -> Log:
    first = next((episode for episode in episodes() if _length(episode)), None)
    if first is None:
        raise CoilError("holds no steps; check that the log was written to its end")
    layout = _Layout(first, options)

    def blocks() -> Iterator[Block]:
        pending, rows = [], 0
        for index, episode in enumerate(episodes()):
            if length := _length(episode):
                pending.append(layout.block(episode, index))
                rows += length
            if rows * layout.width >= BLOCK_VALUES:
                yield _concatenated(pending)
                pending, rows = [], 0
        if pending:
            yield _concatenated(pending)

    return layout.log(blocks)


def as_array(value: Any) -> Any:
    if hasattr(value, "shape") and isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "iloc"):
        return value
    return np.asarray(value)


def stacked(value: Any) -> Any:
    """A list of dicts, one a step, as a dict of lists."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = list(value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {key: stacked([step[key] for step in value]) for key in value[0]}
    return value


def is_image(shape: tuple[int, ...]) -> bool:
    """Whether one step's value is a picture: two long sides, whatever the channels."""
    return sum(side >= 16 for side in shape) >= 2 and math.prod(shape) >= 768


class _Layout:
    """Which arrays are used, and in which order they are joined."""

    def __init__(self, sample: Episode, options: ReadOptions) -> None:
        self.notes: list[str] = []
        self.observation_keys, self.fields = self._choose(sample.observations, options.observation, "observation")
        self.action_keys, action_fields = self._choose(sample.actions, options.action, "action")
        self.action_names = tuple(column_names(action_fields))
        self.sizes = sum(field.size for field in self.fields), len(self.action_names)
        self.width = sum(self.sizes)
        actions = list(self.select(sample)[1].values())
        self.integer_actions = self.sizes[1] == 1 and actions[0].dtype.kind in "iub"
        if self.sizes[1] > 1 and all(array.dtype.kind in "iub" for array in actions):
            self.notes.append("Actions of several whole numbers are learned as continuous: round the policy's output.")

    def _choose(self, tree: Any, patterns: tuple[str, ...], role: str) -> tuple[list[str], tuple[Field, ...]]:
        arrays = {key: as_array(leaf) for key, leaf in leaves(stacked(tree)).items()}
        numeric = [key for key, a in arrays.items() if a.shape and a.dtype.kind in "fiub" and not is_image(a.shape[1:])]
        usable = sorted((key for key in numeric if math.prod(arrays[key].shape[1:])), key=natural)
        if not usable:
            raise CoilError(f"its {role}s are images, text or empty; only vectors of numbers can be used, so add those")
        keys = matching(usable, patterns, f"--{role}") if patterns and usable != [""] else usable
        if skipped := [key for key in arrays if key not in usable]:
            self.notes.append(f"Skipped {role}s that are images or text: {listed(skipped)}.")
        if unused := [key for key in usable if key not in keys]:
            self.notes.append(f"Left out: {listed(unused)}.")
        fields = tuple(Field(key or role, math.prod(arrays[key].shape[1:])) for key in keys)
        limits.check_width(sum(field.size for field in fields))
        return keys, fields

    def select(self, episode: Episode) -> tuple[dict[str, Any], dict[str, Any]]:
        observations, actions = leaves(stacked(episode.observations)), leaves(stacked(episode.actions))
        return (
            {key: as_array(observations[key]) for key in self.observation_keys},
            {key: as_array(actions[key]) for key in self.action_keys},
        )

    def block(self, episode: Episode, index: int) -> Block:
        observations, actions = (_joined(array[:] for array in part.values()) for part in self.select(episode))
        rewards = None if episode.rewards is None else _rewards(as_array(episode.rewards)[:])
        length = len(actions)
        if len(observations) - length not in (0, 1) or (rewards is not None and len(rewards) != length):
            counts = f"{len(observations)} observations, {length} actions and {0 if rewards is None else len(rewards)}"
            raise CoilError(
                f"episode {index} has {counts} rewards; give one of each a step, and at most one last observation"
            )
        if (observations.shape[1], actions.shape[1]) != self.sizes:
            raise CoilError(f"episode {index} has other observation or action sizes than the first; convert them apart")
        final = observations[length:] if len(observations) > length else np.full((1, self.sizes[0]), np.nan)
        return Block(observations[:length], actions, rewards, np.array([length]), np.array([episode.end]), final)

    def log(self, blocks: Callable[[], Iterable[Block]]) -> Log:
        return Log(blocks, self.fields, self.action_names, discrete=self.integer_actions or None, notes=self.notes)


def _length(episode: Episode) -> int:
    return max((len(leaf) for leaf in leaves(episode.actions).values()), default=0)


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    parts = [np.asarray(array).reshape(len(array), -1) for array in arrays]
    if any(part.dtype.kind not in "fiub" for part in parts):
        raise CoilError("an observation or action holds something other than numbers; correct it")
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _rewards(values: np.ndarray) -> np.ndarray:
    if values.size != len(values):
        raise CoilError(f"a step has {values.size // len(values)} rewards; sum them into one")
    return values.ravel().astype(np.float64)


def _concatenated(blocks: list[Block]) -> Block:
    if len({block.rewards is None for block in blocks}) > 1:
        raise CoilError("has rewards in some episodes and none in others; give them in all or in none")
    columns = zip(*(vars(block).values() for block in blocks), strict=True)
    joined: list[Any] = [None if parts[0] is None else np.concatenate(parts) for parts in columns]
    return Block(*joined)

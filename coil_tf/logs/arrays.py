"""Logs made of arrays: either a row a step, or an episode at a time. Arrays may be lazy, as HDF5's are."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.logs.layout import Declared, Episode, Layout, length_of
from coil_tf.logs.log import Block, End, Log, batches, starts_of
from coil_tf.logs.members import NOT_NUMBERS, as_array, members
from coil_tf.logs.options import ReadOptions

__all__ = ["BLOCK_VALUES", "NOT_NUMBERS", "Episode", "episodic_log", "flat_log"]

BLOCK_VALUES = 2**19


def flat_log(
    steps: Episode, lengths: np.ndarray, ends: np.ndarray, options: ReadOptions, next_observations: Any = None
) -> Log:
    """`steps` holds all episodes, one after the other."""
    layout, rows = Layout(steps, lambda: [steps], options, {}), int(lengths.sum())
    observations, actions, allowed = layout.arrays(steps)
    rewards = None if steps.rewards is None else as_array(steps.rewards)
    for name, array in (*observations.items(), *actions.items(), ("rewards", rewards)):
        if array is not None and len(array) != rows:
            raise CoilError(f"{name or 'an array'} has {len(array)} rows where there are {rows} steps; make them equal")
    following = {} if next_observations is None else members(next_observations)
    complete = bool(layout.observation_keys) and all(
        key in following and following[key].shape == observations[key].shape for key in layout.observation_keys
    )
    offsets = starts_of(lengths)

    def blocks() -> Iterator[Block]:
        for part in batches(lengths, max(1, BLOCK_VALUES // layout.width)):
            span = slice(offsets[part.start], offsets[part.start] + lengths[part].sum())
            taken, acted = layout.actions(actions, span)
            yield Block(
                layout.observations(observations, span),
                taken,
                None if rewards is None else _rewards(rewards[span], steps.costs),
                lengths[part],
                ends[part],
                layout.observations(following, span)[np.cumsum(lengths[part]) - 1] if complete else None,
                layout.extras(observations, allowed, taken, span),
                acted,
                layout.cameras.shots(observations, span),
            )

    return layout.log(blocks)


def episodic_log(
    episodes: Callable[[], Iterable[Episode]], options: ReadOptions, declared: Declared | None = None
) -> Log:
    first = next((episode for episode in episodes() if length_of(episode)), None)
    if first is None:
        raise CoilError("holds no steps; check that the log was written to its end")
    layout = Layout(first, episodes, options, declared or {})

    def blocks() -> Iterator[Block]:
        pending, rows = [], 0
        for index, episode in enumerate(episodes()):
            if length := length_of(episode):
                if episode.rewards is not None and episode.costs != first.costs:
                    raise CoilError("has rewards in some episodes and not in others; give the same keys in all")
                pending.append(_cut(_block(layout, episode, index, length), options.episode_length))
                rows += length
            # An episode that waits would keep its source's pictures in memory.
            if rows * layout.width >= BLOCK_VALUES or (pending and layout.cameras.keys):
                yield _concatenated(pending)
                pending, rows = [], 0
        if pending:
            yield _concatenated(pending)

    return layout.log(blocks)


def _block(layout: Layout, episode: Episode, index: int, length: int) -> Block:
    observation_arrays, action_arrays, allowed = layout.arrays(episode)
    rewards = None if episode.rewards is None else _rewards(as_array(episode.rewards)[:], episode.costs)
    for count in {len(array) for array in observation_arrays.values()}:
        if count - length not in (0, 1) or (rewards is not None and len(rewards) != length):
            counts = f"{count} observations, {length} actions and {0 if rewards is None else len(rewards)}"
            raise CoilError(
                f"episode {index} has {counts} rewards; give one of each a step, and at most one last observation"
            )
    observations = layout.observations(observation_arrays, slice(None))
    actions, acted = layout.actions(action_arrays, slice(None))
    if (observations.shape[1], actions.shape[1]) != layout.sizes:
        raise CoilError(f"episode {index} has other observation or action sizes than the first; convert them apart")
    final = observations[length:] if len(observations) > length else np.full((1, layout.sizes[0]), np.nan)
    extras = layout.extras(observation_arrays, allowed, actions, slice(length))
    lengths, ends = np.array([length]), np.array([episode.end])
    pictures = layout.cameras.shots(observation_arrays, slice(length))
    return Block(observations[:length], actions, rewards, lengths, ends, final, extras, acted, pictures)


def _cut(episode: Block, limit: int | None) -> Block:
    """Also end the block's one episode after every `limit` steps."""
    length = len(episode.actions)
    if limit and length > limit and episode.final_observations is not None:
        starts = np.arange(limit, length, limit)
        episode.lengths = np.diff([0, *starts, length])
        episode.ends = np.append(np.full(len(starts), End.TRUNCATED), episode.ends)
        episode.final_observations = np.vstack([episode.observations[starts], episode.final_observations])
    return episode


def _rewards(values: np.ndarray, costs: bool) -> np.ndarray:
    if values.size != len(values):
        raise CoilError(f"a step has {values.size // len(values)} {'costs' if costs else 'rewards'}; sum them into one")
    numbers = values.ravel().astype(np.float64)
    return 0.0 - numbers if costs else numbers


def _concatenated(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    if len({block.rewards is None for block in blocks}) > 1:
        raise CoilError("has rewards in some episodes and none in others; give them in all or in none")
    columns = zip(*(vars(block).values() for block in blocks), strict=True)
    joined: list[Any] = [None if parts[0] is None else np.concatenate(parts) for parts in columns]
    return Block(*joined)

"""Telling time-outs from true ends, where one flag marks both."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from coil_tf.base.text import counted
from coil_tf.logs.log import Block, End, Hint, Log

SHORTEST_LIMIT = 20  # steps; anything shorter is as likely a game's full length
FEWEST_AT_LIMIT = 3
LEAST_SHARE_AT_LIMIT = 0.05
PRIZE = 0.5  # of the range of the other rewards, beyond it


def settle_time_outs(log: Log, env_limit: int | None) -> None:
    """The longest episodes ran out of time if that is the environment's limit, or if many stop just there."""
    usual = log.time_outs_as_ends is Hint.USUAL
    if not log.time_outs_as_ends or not (env_limit or usual):
        return
    lengths, ends, prized = _episodes(log)
    limit = int(lengths.max(initial=0))
    longest = lengths == limit
    many = longest.sum() >= max(FEWEST_AT_LIMIT, LEAST_SHARE_AT_LIMIT * len(lengths))
    # The last step before a time-out teaches a critic nothing, so an end with a prize or a fine stays a true one.
    timed_out = longest & (ends == End.TERMINATED) & ~prized
    if not timed_out.any() or not (limit == env_limit or (usual and many and limit >= SHORTEST_LIMIT)):
        return
    source, settled = log.blocks, np.where(timed_out, End.TRUNCATED, ends).astype(np.int8)

    def blocks() -> Iterator[Block]:
        start = 0
        for block in source():
            yield dataclasses.replace(block, ends=settled[start : start + len(block.ends)])
            start += len(block.ends)

    log.blocks = blocks
    log.notes.append(
        f"One flag marks every kind of end, so {counted(int(timed_out.sum()), 'episode')} of exactly {limit:,} steps "
        "counted as out of time; naming the flag with --done keeps its ends as true ones."
    )


def _episodes(log: Log) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lengths, ends, and whether the last reward is unlike any that comes earlier in an episode."""
    lengths, ends, last_rewards = [], [], []
    least, most = np.inf, -np.inf
    for block in log.blocks():
        last_rows = np.cumsum(block.lengths) - 1
        rewards = np.zeros(len(block.actions)) if block.rewards is None else block.rewards
        earlier = np.delete(rewards, last_rows)
        least, most = earlier.min(initial=least), earlier.max(initial=most)
        lengths.append(block.lengths)
        ends.append(block.ends)
        last_rewards.append(rewards[last_rows])
    last, margin = np.concatenate(last_rewards), PRIZE * max(most - least, 0)
    return np.concatenate(lengths), np.concatenate(ends), (last < least - margin) | (last > most + margin)

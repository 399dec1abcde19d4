"""The episodes still to be imitated, and the return filter that thins them."""

from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import checked
from coil_tf.curriculum.scoring import best
from coil_tf.data.pipeline import check_episodes


def next_threshold(threshold: float, lowest_picked: float, alpha: float) -> float:
    """V ← αV + (1 − α) min R. The paper prints α and 1 − α swapped; its ablation and its code mean this."""
    return alpha * threshold + (1 - alpha) * lowest_picked


class Pool:
    """The episodes that a curriculum has still to imitate. It is false once it is empty.

    Args:
        returns: The return of every episode of the dataset.
        episodes: The numbers of those to start with (default: all).
        alpha: The share of the return threshold that is kept when it moves. 1 is no filter.
        filter_every: Stages between the threshold's moves.
        copies: How often an episode can be picked.

    Raises:
        CoilError: If there are no returns, or an argument is out of range.

    Example:
        >>> pool = coil_tf.Pool([10, 30, 50, 90], alpha=0.5)
        >>> picked = pool.pick([-3.0, -2.0, -1.0, -4.0], n=1)
        >>> pool.advance(picked)
        >>> picked.tolist(), pool.threshold, pool.episodes.tolist()
        ([2], 25.0, [1, 3])
    """

    def __init__(
        self, returns: Any, episodes: Any = None, alpha: float = 0.85, filter_every: int = 1, copies: int = 1
    ) -> None:
        returns = np.asarray(returns, np.float64)  # None becomes NaN
        if returns.ndim != 1 or not len(returns) or not np.isfinite(returns).all():
            raise CoilError("a pool needs a finite return for each episode; give the dataset rewards or scores")
        episodes = check_episodes(episodes, len(returns))
        self.returns, self.alpha = returns, checked("alpha", alpha, float, within="[0, 1]")
        self.filter_every = checked("filter_every", filter_every, int, within="[1, inf)")
        checked("copies", copies, int, within="[1, 127]")
        self.remaining = np.isin(np.arange(len(returns)), episodes) * np.int8(copies)  # of each episode
        self.level = np.array(min(0.0, returns.min()))  # the paper's 0 would empty a pool of negative returns
        self.waiting = np.array(0)  # stages since the threshold last moved
        self.lowest = np.array(0.0)  # the lowest return that they picked

    @property
    def state(self) -> list[np.ndarray]:
        """The arrays that a checkpoint holds. They change in place."""
        return [self.remaining, self.level, self.waiting, self.lowest]

    def __len__(self) -> int:
        return int(self.remaining.sum())

    @property
    def episodes(self) -> np.ndarray:
        """The numbers of the episodes that are left, in ascending order."""
        return np.flatnonzero(self.remaining)

    @property
    def threshold(self) -> float:
        """The return below which episodes have been dropped."""
        return float(self.level)

    def pick(self, scores: Any, n: int = 2) -> np.ndarray:
        """Return the numbers of the `n` best-scoring episodes, best first. They stay in the pool until `advance`.

        Args:
            scores: One for each of the pool's `episodes`, as `score_episodes` gives them.
            n: How many to pick. Fewer are left at the end.

        Raises:
            CoilError: If the scores do not match the pool's episodes.
        """
        episodes, scores = self.episodes, np.asarray(scores, np.float64)
        if scores.shape != episodes.shape or np.isnan(scores).any():
            raise CoilError(f"the pool needs a number for each of its {len(episodes)} episodes; score pool.episodes")
        return best(episodes, scores, checked("n", n, int, within="[1, inf)"))

    def advance(self, picked: Any) -> None:
        """End a stage: take its picks out, move the threshold towards their lowest return, and drop what is below it.

        Args:
            picked: The numbers of the episodes that were imitated.

        Raises:
            CoilError: If one of them is not in the pool.
        """
        picked = check_episodes(picked, len(self.returns))
        if not self.remaining[picked].all():
            raise CoilError("a picked episode is not in the pool; pass what pick returned, once")
        self.remaining[picked] -= 1
        lowest = float(self.returns[picked].min())
        self.lowest[...] = min(float(self.lowest), lowest) if self.waiting else lowest
        self.waiting[...] = (self.waiting + 1) % self.filter_every
        if not self.waiting:
            self._filter(float(self.lowest))

    def _filter(self, lowest: float) -> None:
        # Rounding must not lift V past equal returns, or all of them would go at once.
        self.level[...] = min(next_threshold(self.threshold, lowest, self.alpha), max(self.threshold, lowest))
        self.remaining[self.returns < self.threshold] = 0

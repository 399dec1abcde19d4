"""The episodes still to be imitated, and the return filter that thins them."""

import numpy as np


def next_threshold(threshold: float, lowest_picked: float, alpha: float) -> float:
    """V ← αV + (1 − α) min R. The paper prints α and 1 − α swapped; its ablation and its code mean this."""
    return alpha * threshold + (1 - alpha) * lowest_picked


class Pool:
    """Its arrays change in place, so that a checkpoint can hold them."""

    def __init__(
        self, returns: np.ndarray, episodes: np.ndarray, alpha: float, filter_every: int = 1, copies: int = 1
    ) -> None:
        self.returns, self.alpha, self.filter_every = returns, alpha, filter_every
        self.remaining = np.isin(np.arange(len(returns)), episodes) * np.int8(copies)  # of each episode
        self.level = np.array(min(0.0, returns.min()))  # the paper's 0 would empty a pool of negative returns
        self.waiting = np.array(0)  # stages since the threshold last moved
        self.lowest = np.array(0.0)  # the lowest return that they picked

    @property
    def state(self) -> list[np.ndarray]:
        return [self.remaining, self.level, self.waiting, self.lowest]

    def __len__(self) -> int:
        return int(self.remaining.sum())

    @property
    def episodes(self) -> np.ndarray:
        return np.flatnonzero(self.remaining)

    @property
    def threshold(self) -> float:
        return float(self.level)

    def advance(self, picked: np.ndarray) -> None:
        """Take the picks out. Every `filter_every` stages, move the threshold and drop what falls below it."""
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

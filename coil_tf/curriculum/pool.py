"""The episodes still to be imitated, and the return filter that thins them."""

import numpy as np


def next_threshold(threshold: float, lowest_picked: float, alpha: float) -> float:
    """V ← αV + (1 − α) min R. The paper prints α and 1 − α swapped; its ablation and its code mean this."""
    return alpha * threshold + (1 - alpha) * lowest_picked


class Pool:
    """`remaining` and `level` change in place, so that a checkpoint can hold them."""

    def __init__(self, returns: np.ndarray, episodes: np.ndarray, alpha: float) -> None:
        self.returns, self.alpha = returns, alpha
        self.remaining = np.isin(np.arange(len(returns)), episodes)
        self.level = np.array(min(0.0, returns.min()))  # the paper's 0 would empty a pool of negative returns

    def __len__(self) -> int:
        return int(self.remaining.sum())

    @property
    def episodes(self) -> np.ndarray:
        return np.flatnonzero(self.remaining)

    @property
    def threshold(self) -> float:
        return float(self.level)

    def advance(self, picked: np.ndarray) -> None:
        """Take the picks out, raise the threshold, and drop what falls below it."""
        lowest = float(self.returns[picked].min())
        # Rounding must not lift V past equal returns, or all of them would go at once.
        self.level[...] = min(next_threshold(self.threshold, lowest, self.alpha), max(self.threshold, lowest))
        self.remaining[picked] = False
        self.remaining &= self.returns >= self.threshold

"""The episodes that training ends on."""

import numpy as np

NEAR_THE_TOP = 0.2  # of the way down from the best returns to the mean
LEAST_EPISODES = 3
LEAST_STEPS = 4_000
ENOUGH_STEPS = 75_000


def best_first(returns: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    return episodes[np.argsort(-returns[episodes], kind="stable")]


def top_share(returns: np.ndarray, episodes: np.ndarray, share: float) -> np.ndarray:
    return np.sort(best_first(returns, episodes)[: max(1, round(share * len(episodes)))])


def elite(returns: np.ndarray, lengths: np.ndarray, episodes: np.ndarray, least: int = 0) -> np.ndarray:
    """The episodes near the top, best first: at least `least`, and enough to learn from.

    Past `ENOUGH_STEPS`, more episodes add more policies than knowledge, and a blend of good policies can be a bad one.
    Equal returns are never parted, since nothing says which of them is better.
    """
    ranked = best_first(returns, episodes)
    ordered, steps = returns[ranked], np.cumsum(lengths[ranked])
    top = ordered[:LEAST_EPISODES].mean()
    near = int((ordered >= top - NEAR_THE_TOP * (top - ordered.mean())).sum())
    enough, too_few = np.searchsorted(steps, [ENOUGH_STEPS, min(LEAST_STEPS, steps[-1] / 10)]) + 1
    count = min(len(ranked), max(min(near, enough), too_few, LEAST_EPISODES, least))
    return np.asarray(ranked[ordered >= ordered[count - 1]])


def plateau_share(returns: np.ndarray, lengths: np.ndarray, episodes: np.ndarray) -> float:
    """The share of the steps in episodes near the top, or 0 unless those are twice as many as in the band below.

    Many that reach one level show a behaviour that repeats. A thin tail shows the luck of a behaviour that does not.
    """
    own = returns[episodes]
    top = np.sort(own)[-LEAST_EPISODES:].mean()
    near, next_too = (own >= top - bands * NEAR_THE_TOP * (top - own.mean()) for bands in (1, 2))
    if near.sum() < 2 * (next_too & ~near).sum():
        return 0.0
    return float(lengths[episodes[near]].sum() / lengths[episodes].sum())

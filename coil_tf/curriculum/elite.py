"""Choosing the best episodes by their returns."""

import numpy as np

from coil_tf.hyperparameters import Hyperparameters

TOP_EPISODES = 3  # whose mean is the top, so that one lucky episode is not


def best_first(returns: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    return episodes[np.argsort(-returns[episodes], kind="stable")]


def top_share(returns: np.ndarray, episodes: np.ndarray, share: float) -> np.ndarray:
    return np.sort(best_first(returns, episodes)[: max(1, round(share * len(episodes)))])


def elite(
    returns: np.ndarray, lengths: np.ndarray, episodes: np.ndarray, hyper: Hyperparameters, least_share: float = 0.0
) -> np.ndarray:
    """Return the episodes near the top, and at least `least_share` of them all. Equal returns are never parted."""
    ranked = best_first(returns, episodes)
    ordered, steps = returns[ranked], np.cumsum(lengths[ranked])
    top, (fewest, most) = ordered[:TOP_EPISODES].mean(), hyper.elite_rows
    near = int((ordered >= top - hyper.elite_band * (top - ordered.mean())).sum())
    too_few, enough = np.searchsorted(steps, [min(fewest, steps[-1] * hyper.best_share), most]) + 1
    count = min(len(ranked), max(min(near, enough), too_few, TOP_EPISODES, round(least_share * len(ranked))))
    return np.sort(ranked[ordered >= ordered[count - 1]])

"""Keeping to one way of acting, where the best episodes have several that do not blend."""

import numpy as np

ROUNDS = 4
CONFLICT = 2.0  # times the error on the nearer half, once the other half is cloned with it


def nearer_half(episodes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.sort(episodes[np.argsort(errors, kind="stable")[: (len(episodes) + 1) // 2]])


def like_minded(episodes: np.ndarray, alone: np.ndarray, together: np.ndarray) -> np.ndarray:
    """From each episode's error after cloning the nearer half `alone`, and then all of them `together`.

    Episodes that only cover other conditions do the nearer half no harm, and stay. If they do harm it, those go that
    the nearer half's policy explains worse than the blend does.
    """
    near = np.isin(episodes, nearer_half(episodes, alone))
    if np.median(together[near]) <= CONFLICT * np.median(alone[near]):
        return episodes
    return np.asarray(episodes[near | (alone < together)])

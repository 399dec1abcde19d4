"""Keeping to one way of acting, where the best episodes have several that do not blend.

Errors are [episodes, steps], for a sample of each episode's steps.
"""

import math

import numpy as np

# Of the episodes, round by round. A single one has one way, and those nearest to it share that.
SHARES = (0.0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1 / 2)
FURTHEST_SHARE = 0.1  # two ways may differ only at the few steps where they part
CONFLICT = 2.0


def _furthest(errors: np.ndarray) -> np.ndarray:
    return np.asarray(np.sort(errors)[:, -math.ceil(FURTHEST_SHARE * errors.shape[1]) :].mean(1))


def nearest(episodes: np.ndarray, errors: np.ndarray, share: float) -> np.ndarray:
    """At least one."""
    return np.sort(episodes[np.argsort(_furthest(errors), kind="stable")[: max(1, math.ceil(share * len(episodes)))]])


def like_minded(episodes: np.ndarray, alone: np.ndarray, together: np.ndarray) -> np.ndarray:
    """From the errors after cloning the nearer half `alone`, and then all of them `together`.

    Episodes that only cover other conditions do the nearer half no harm, and stay. If some of its steps are harmed,
    those episodes go that its policy explains much worse than the blend does.
    """
    near = np.isin(episodes, nearest(episodes, alone, SHARES[-1]))
    harm, relief = (np.median(_furthest(change[near])) for change in (together - alone, alone - together))
    if harm <= CONFLICT * max(relief, np.median(alone[near].mean(1))):
        return episodes
    return np.asarray(episodes[near | (_furthest(alone) < CONFLICT * _furthest(together))])

"""Whether rows follow one another, judged by how far their values move."""

from collections.abc import Callable

import numpy as np

MOST_PAIRS, MOST_VALUES = 2000, 2**20
STILL = 0.005  # of a column's spread: a move that counts for nothing

Pairs = tuple[np.ndarray, np.ndarray]  # rows, and the row that would follow each


def contrast(read: Callable[[np.ndarray], np.ndarray], pairs: Pairs, usual: Pairs) -> float:
    """Return how many times as far values move within `pairs` as within `usual`, in the column that shows it most."""
    if not len(pairs[0]) or not len(usual[0]):
        return 1.0
    most = max(20, min(MOST_PAIRS, MOST_VALUES // max(1, read(pairs[0][:1]).size)))
    moves = []
    for first, second in (pairs, usual):
        some = np.sort(np.random.default_rng(0).choice(len(first), min(most, len(first)), replace=False))
        before, after = (np.ma.masked_invalid(read(rows[some]).astype(np.float64)) for rows in (first, second))
        moves.append(np.abs(after - before).mean(0))
    return float(np.ma.filled(moves[0] / (moves[1] + STILL * before.std(0)), 0).max(initial=0))


def neighbours(rows: np.ndarray, keys: np.ndarray) -> Pairs:
    """Each of `rows` with the next, where both have the same key."""
    places = np.flatnonzero(keys[rows[1:]] == keys[rows[:-1]])
    return rows[places], rows[places + 1]

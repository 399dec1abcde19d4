"""An episode's score: the ⌊βh⌋-th smallest, from 0, of the log-probabilities of its h steps."""

import numpy as np

from coil_tf.logs.log import starts_of


def score_ranks(lengths: np.ndarray, beta: float) -> np.ndarray:
    return np.minimum(np.floor(beta * lengths + 1e-9).astype(np.int64), lengths - 1)


def _keys(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Integers that order float32 `values` within each run of `lengths`, so that one sort serves all runs."""
    bits = values.astype(np.float32, copy=False).view(np.int32)
    return np.asarray(np.repeat(np.arange(len(lengths)) << 32, lengths) + _flip_negatives(bits))


def _flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Makes the order of the integers that of the floats. It is its own inverse."""
    return np.asarray(bits ^ ((bits >> 31) & 0x7FFFFFFF))


def ascending_within(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.argsort(_keys(values, lengths), kind="stable")  # the quickest on runs that are nearly in order


def kth_smallest(values: np.ndarray, lengths: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    keys = np.sort(_keys(values, lengths))[starts_of(lengths) + ranks]
    return _flip_negatives(keys.astype(np.int32)).view(np.float32)


def episode_scores(log_probs: np.ndarray, lengths: np.ndarray, beta: float) -> np.ndarray:
    return kth_smallest(log_probs, lengths, score_ranks(lengths, beta))


def best(episodes: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """The `count` best-scoring episodes, best first. A tie goes to the earlier episode."""
    return episodes[np.lexsort((episodes, -scores))[:count]]

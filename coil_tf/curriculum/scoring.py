"""An episode's score: the ⌊βh⌋-th smallest, from 0, of the log-probabilities of its h steps."""

import numpy as np

from coil_tf.data.log import starts_of


def score_ranks(lengths: np.ndarray, beta: float) -> np.ndarray:
    return np.minimum(np.floor(beta * lengths + 1e-9).astype(np.int64), lengths - 1)


def ascending_within(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The permutation that sorts float32 `values` within each run of `lengths`. One sort serves all runs."""
    bits = values.astype(np.float32, copy=False).view(np.uint32)
    ordered_bits = np.where(bits >> 31, ~bits, bits | np.uint32(2**31))  # unsigned order equals float order
    return np.argsort(np.repeat(np.arange(len(lengths), dtype=np.uint64) << np.uint64(32), lengths) | ordered_bits)


def episode_scores(log_probs: np.ndarray, lengths: np.ndarray, beta: float) -> np.ndarray:
    return np.asarray(log_probs[ascending_within(log_probs, lengths)[starts_of(lengths) + score_ranks(lengths, beta)]])


def best(episodes: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """The `count` best-scoring episodes, best first. A tie goes to the earlier episode."""
    return episodes[np.lexsort((episodes, -scores))[:count]]

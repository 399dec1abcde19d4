"""An episode's score: the ⌊βh⌋-th smallest, from 0, of the log-probabilities of its h steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import checked
from coil_tf.data import pipeline
from coil_tf.data.dataset import Dataset
from coil_tf.logs.log import batches, starts_of


def score_episodes(
    dataset: Dataset, log_prob: Callable[[Any, np.ndarray], Any], episodes: Any = None, *, beta: float = 0.05
) -> np.ndarray:
    """Return how near each episode is to a policy: the `beta` quantile of its steps' log-probabilities.

    Args:
        dataset: The episodes' dataset.
        log_prob: Maps NumPy batches of observations and actions, in the form of `Dataset.to_tf_data`, to log π(a|s)
            for each step. Minus the squared error of a deterministic policy will do.
        episodes: The numbers of the episodes to score (default: all).
        beta: 0 takes an episode's least likely step, and 0.5 its median one.

    Returns:
        A score for each of `episodes`, in their order. Higher is nearer. It is -inf without any logged action.

    Raises:
        CoilError: If `log_prob` gives NaN, or not one number a step.

    Example:
        >>> dataset = coil_tf.load_dataset("demo")
        >>> coil_tf.score_episodes(dataset, lambda observations, actions: -(actions**2).sum(1), [0, 5]).shape
        (2,)
    """
    checked("beta", beta, float, within="[0, 1]")
    if not isinstance(dataset, Dataset):
        raise CoilError(f"dataset must be a Dataset, not a {type(dataset).__name__}; get one from load_dataset")
    episodes, most = pipeline.check_episodes(episodes, len(dataset)), pipeline.rows_at_once(dataset)
    scores = np.full(len(episodes), -np.inf, np.float32)
    for part in batches(dataset.lengths[episodes], most):
        rows = dataset.rows_of(episodes[part])
        acted = ~np.isin(rows, dataset.unacted_rows)
        rows, lengths = rows[acted], np.add.reduceat(acted, starts_of(dataset.lengths[episodes[part]]), dtype=np.int64)
        values = [_log_probs(log_prob, dataset, rows[first : first + most]) for first in range(0, len(rows), most)]
        if values:
            scores[part][lengths > 0] = episode_scores(np.concatenate(values), lengths[lengths > 0], beta)
    return scores


def _log_probs(log_prob: Callable[[Any, np.ndarray], Any], dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    values = np.asarray(log_prob(*pipeline.read_pairs(dataset, rows)), np.float32)
    if values.shape not in ((len(rows),), (len(rows), 1)):
        raise CoilError(f"log_prob gave the shape {values.shape} for {len(rows)} steps; sum it to one number a step")
    if np.isnan(values).any():
        raise CoilError("log_prob gave NaN, which cannot be ranked; check that the model has not diverged")
    return values.ravel()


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

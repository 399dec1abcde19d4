"""A context baseline: how much of an episode's return follows from its start and its disturbances."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import standardised
from coil_tf.diagnostics.regression import mid_ranks, rank_correlation

MOST_FITTED, LEAST_BAND = 600, 24  # episodes
PARTS, ROWS_A_PART = 4, 8
BANDWIDTHS, RIDGES = (0.1, 0.5, 4.0, 32.0), (1e-3, 1e-2, 0.1, 1.0, 10.0)


@dataclass(frozen=True)
class Baseline:
    adjusted: np.ndarray  # each episode's standing beside its baseline, laid out over the range of the log's returns
    typical: np.ndarray  # the return that each episode's context would lead one to expect
    correlation: float  # of the baseline with the returns of episodes that were left out
    standard_errors: float  # of that correlation, above none


def context_baseline(dataset: Dataset, episodes: np.ndarray, returns: np.ndarray, disturbances: np.ndarray) -> Baseline:
    """Fit a kernel ridge regression of the returns' ranks on the contexts of some `episodes`, and apply it to all."""
    fitted = np.sort(np.random.default_rng(0).choice(episodes, min(len(episodes), MOST_FITTED), replace=False))
    # The same steps of every episode: spread over its own length, a counter would give that length away.
    last = np.quantile(dataset.lengths[episodes], 0.1, method="lower") - 1
    steps = np.linspace(0, last, PARTS * ROWS_A_PART).astype(int)
    ranks, known = mid_ranks(returns) / len(returns) - 0.5, _contexts(dataset, fitted, steps, disturbances)
    bandwidth, weights, left_out = _fit(_distances(known, known), ranks[fitted])
    baseline = np.zeros(len(dataset))
    for some in np.array_split(np.arange(len(dataset)), len(dataset) // MOST_FITTED + 1):
        baseline[some] = np.exp(-_distances(_contexts(dataset, some, steps, disturbances), known) / bandwidth) @ weights
    baseline[fitted] = left_out
    standings, correlation = _standings(ranks, baseline), rank_correlation(left_out, ranks[fitted])
    typical = np.quantile(returns, np.clip(baseline + 0.5, 0, 1))
    return Baseline(returns.min() + standings * np.ptp(returns), typical, correlation, correlation * len(fitted) ** 0.5)


def _standings(ranks: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """Rank each episode, from 0 to 1, among those with a like baseline. Skill shows more under some conditions than
    under others, and each should have its share of the best."""
    standings = np.zeros(len(ranks))
    for band in np.array_split(np.argsort(baseline), int(np.clip(len(ranks) // LEAST_BAND, 1, LEAST_BAND))):
        standings[band] = (mid_ranks((ranks - baseline)[band]) + 0.5) / len(band)
    return standings


def _contexts(dataset: Dataset, episodes: np.ndarray, steps: np.ndarray, disturbances: np.ndarray) -> np.ndarray:
    """Return each episode's first inputs, and the mean of its disturbances over each part of the `steps`."""
    parts = [standardised(dataset, dataset.offsets[episodes])[0]]
    for some in np.split(steps, PARTS) if disturbances.any() else ():
        rows = dataset.offsets[episodes, None] + np.minimum(some, dataset.lengths[episodes, None] - 1)
        inputs = standardised(dataset, rows.ravel())[0][:, disturbances]
        parts.append(inputs.reshape(*rows.shape, -1).mean(1))
    return np.hstack(parts).astype(np.float64)


def _distances(contexts: np.ndarray, known: np.ndarray) -> np.ndarray:
    squares = np.square(contexts).sum(1)[:, None] + np.square(known).sum(1) - 2 * contexts @ known.T
    return np.asarray(squares / (known.var(0).sum() + 1e-9))


def _fit(distances: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the bandwidth, the weights and the leave-one-out predictions of the fit whose predictions are best."""
    fits = []
    for bandwidth in BANDWIDTHS:
        sizes, directions = np.linalg.eigh(np.exp(-distances / bandwidth))
        for ridge in RIDGES:
            inverse = 1 / (np.maximum(sizes, 0) + ridge)
            weights = directions @ (inverse * (targets @ directions))
            fits.append((bandwidth, weights, targets - weights / (np.square(directions) @ inverse)))
    return min(fits, key=lambda fit: np.square(fit[2] - targets).mean())

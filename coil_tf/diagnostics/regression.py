"""Ranks, and the cross-validated ridge regression that the diagnostics are made of."""

import numpy as np

FOLDS, MOST_FEATURES, ROWS_A_FEATURE = 3, 256, 20
NEGLIGIBLE = 0.003  # of a constant's squared error: two fits that are both near perfect do not differ


def mid_ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right") - 1) / 2


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's; 0 where either side is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    return float(np.corrcoef(mid_ranks(first), mid_ranks(second))[0, 1])


def standard_errors(values: np.ndarray) -> float:
    """Return how many standard errors the mean of independent `values` lies above 0."""
    if len(values) < 2:
        return 0.0
    return float(values.mean() / (values.std(ddof=1) / len(values) ** 0.5 + 1e-30))


def random_features(inputs: np.ndarray, width: int = MOST_FEATURES, seed: int = 0) -> np.ndarray:
    """Return up to `width` ReLUs of random projections, as the rows allow, then the inputs and a constant."""
    random, size = np.random.default_rng(seed), inputs.shape[1]
    width = int(np.clip(len(inputs) // ROWS_A_FEATURE, 8, width))
    kernel, bias = random.normal(0, max(size, 1) ** -0.5, (size, width)), random.normal(0, 0.5, width)
    return np.column_stack([np.maximum(inputs @ kernel + bias, 0), inputs[:, :width], np.ones(len(inputs))])


def cross_validate(
    features: np.ndarray, targets: np.ndarray, episodes: np.ndarray, fitted: np.ndarray | bool = True
) -> np.ndarray:
    """Predict each row's `targets` by a ridge regression on the `fitted` rows of other `episodes`."""
    distinct, places = np.unique(episodes, return_inverse=True)
    # At random, since every third episode may be the night shift's.
    folds = np.random.default_rng(0).permutation(len(distinct))[places] % FOLDS
    parts = [(features[own], targets[own]) for own in ((folds == fold) & fitted for fold in range(FOLDS))]
    grams, moments = [x.T @ x for x, _ in parts], [x.T @ y for x, y in parts]
    predictions, ridge = np.zeros(targets.shape), np.eye(features.shape[1])
    for fold in range(FOLDS):
        weights = np.linalg.solve(sum(grams) - grams[fold] + ridge, sum(moments) - moments[fold])
        predictions[folds == fold] = features[folds == fold] @ weights
    return predictions

"""Ranks and quick regressions, which the measurements of a log are made of."""

from collections.abc import Callable, Sequence

import numpy as np

MOST_FEATURES = 256
NEGLIGIBLE = 0.003  # two fits that are both near perfect do not differ

Steps = tuple[np.ndarray, np.ndarray]  # observations and actions


def mid_ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right") - 1) / 2


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Spearman's; 0 where either side is constant."""
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    return float(np.corrcoef(mid_ranks(first), mid_ranks(second))[0, 1])


def random_features(inputs: np.ndarray, width: int, seed: int = 0) -> np.ndarray:
    """ReLUs of random projections, then the inputs themselves and a constant. The same for any rows of one size."""
    random, size = np.random.default_rng(seed), inputs.shape[1]
    kernel, bias = random.normal(0, max(size, 1) ** -0.5, (size, width)), random.normal(0, 0.5, width)
    return np.column_stack([np.maximum(inputs @ kernel + bias, 0), inputs[:, :width], np.ones(len(inputs))])


def ridge(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.solve(features.T @ features + np.eye(features.shape[1]), features.T @ targets)


def regression(inputs: np.ndarray, targets: np.ndarray, width: int | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """Ridge regression on random features, which takes a fraction of a second."""
    width = width or width_for(len(inputs))
    fit = ridge(random_features(inputs, width), targets)
    return lambda some: random_features(some, width) @ fit


def thirds(owners: np.ndarray) -> np.ndarray:
    """0, 1 or 2 for each row, by its episode. At random: every third episode may be the night shift's."""
    episodes, places = np.unique(owners, return_inverse=True)
    return np.asarray(np.random.default_rng(0).permutation(len(episodes))[places] % 3)


def standard_errors(values: np.ndarray) -> float:
    """How many of them the mean of independent `values` lies above 0."""
    if len(values) < 2:
        return 0.0
    return float(values.mean() / (values.std(ddof=1) / len(values) ** 0.5 + 1e-30))


def width_for(rows: int) -> int:
    return int(np.clip(rows // 20, 8, MOST_FEATURES))


def unexplained(sources: Sequence[Steps], unseen: Steps) -> list[float]:
    """The share of the variance of the `unseen` actions that is left by a regression on each of `sources`."""
    width, variance = width_for(len(sources[0][0])), float(unseen[1].var(0).mean()) + 1e-4
    errors = (float(np.square(regression(*source, width)(unseen[0]) - unseen[1]).mean()) for source in sources)
    return [max(error / variance, NEGLIGIBLE) for error in errors]

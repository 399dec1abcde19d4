"""What can be measured in a log before training: whether starts decide returns, and whether skill or luck does."""

from collections.abc import Callable, Sequence

import numpy as np

NEIGHBOURS = 24
REFERENCE_STARTS = 2048
LEAST_EPISODES = 40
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


def reference_episodes(count: int) -> np.ndarray:
    """Neighbours are sought among these alone, which keeps the cost linear in the number of episodes."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, REFERENCE_STARTS), replace=False))


def neighbour_returns(starts: np.ndarray, reference: np.ndarray, returns: np.ndarray, own: np.ndarray) -> np.ndarray:
    """[starts, neighbours] returns from the nearest `reference` starts. `own` marks each start's own place in it."""
    distances = np.square(reference).sum(1) - 2 * starts @ reference.T
    distances[own] = np.inf
    count = min(NEIGHBOURS, len(reference) // 5)
    return returns[np.argpartition(distances, count, axis=1)[:, :count]]


def start_decides(starts: np.ndarray, returns: np.ndarray) -> bool:
    """Whether the neighbours' returns predict an episode's own, beyond chance."""
    if len(starts) < LEAST_EPISODES:
        return False
    expected = np.median(neighbour_returns(starts, starts, returns, np.eye(len(starts), dtype=bool)), axis=1)
    return bool(rank_correlation(expected, returns) > max(0.2, 4 / np.sqrt(len(starts))))


def standing_among(returns: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Each return's rank among its neighbours', in (0, 1). Every kind of start has its share of high ranks."""
    beaten = (returns[:, None] > neighbours).sum(1) + 0.5 * (returns[:, None] == neighbours).sum(1)
    margin = (returns - np.median(neighbours, axis=1)) / (neighbours.std(1) + 1e-12)
    return np.asarray((beaten + 0.5 + 0.49 * np.tanh(margin / 3)) / (neighbours.shape[1] + 1))


def regression(inputs: np.ndarray, targets: np.ndarray, width: int | None = None) -> Callable[[np.ndarray], np.ndarray]:
    """Ridge regression on random ReLU features, which takes a fraction of a second."""
    random, size = np.random.default_rng(0), inputs.shape[1]
    width = width or width_for(len(inputs))
    kernel, bias = random.normal(0, max(size, 1) ** -0.5, (size, width)), random.normal(0, 0.5, width)

    def features(some: np.ndarray) -> np.ndarray:
        return np.column_stack([np.maximum(some @ kernel + bias, 0), some[:, :width], np.ones(len(some))])

    seen = features(inputs)
    fit = np.linalg.solve(seen.T @ seen + np.eye(seen.shape[1]), seen.T @ targets)
    return lambda some: features(some) @ fit


def width_for(rows: int) -> int:
    return int(np.clip(rows // 20, 8, MOST_FEATURES))


def unexplained(sources: Sequence[Steps], unseen: Steps) -> list[float]:
    """The share of the variance of the `unseen` actions that is left by a regression on each of `sources`."""
    width, variance = width_for(len(sources[0][0])), float(unseen[1].var(0).mean()) + 1e-4
    errors = (float(np.square(regression(*source, width)(unseen[0]) - unseen[1]).mean()) for source in sources)
    return [max(error / variance, NEGLIGIBLE) for error in errors]

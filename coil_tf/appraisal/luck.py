"""What an episode's circumstances promised, and how it stands among those that were promised as much."""

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import standardised
from coil_tf.data.dataset import Dataset

LEAST_EPISODES, REFERENCE_EPISODES, EPISODES_AT_ONCE = 10, 600, 1024
PARTS, ROWS_A_PART = 4, 8
BANDWIDTHS, RIDGES = (0.1, 0.5, 4.0, 32.0), (1e-3, 1e-2, 0.1, 1.0, 10.0)
LEAST_CORRELATION, CHANCE_ERRORS = 0.2, 3.0
NEIGHBOURS = 24


class Luck:
    """A kernel regression of the returns' ranks on the start and on the uncontrolled inputs, all through an episode."""

    def __init__(self, dataset: Dataset, episodes: np.ndarray, returns: np.ndarray, uncontrolled: np.ndarray) -> None:
        self._dataset, self._returns, self._uncontrolled = dataset, returns, uncontrolled
        count = min(len(episodes), REFERENCE_EPISODES)
        self._reference = np.sort(np.random.default_rng(0).choice(episodes, count, replace=False))
        # The same steps of every episode: spread over its own length, a counter would give that length away.
        last = np.quantile(dataset.lengths[episodes], 0.1, method="lower") - 1
        self._steps = np.linspace(0, last, PARTS * ROWS_A_PART).astype(int)
        self._ranks = survey.mid_ranks(returns) / len(returns)
        self._circumstances = self._circumstances_of(self._reference)
        self._fit(self._ranks[self._reference] - 0.5)

    @property
    def matters(self) -> bool:
        """Whether it predicts the returns of episodes that were left out, beyond chance."""
        return self.correlation > max(LEAST_CORRELATION, CHANCE_ERRORS / len(self._reference) ** 0.5)

    def merit(self) -> np.ndarray:
        """Each episode's standing, laid out over the range of the log's returns."""
        episodes = np.arange(len(self._dataset))
        standings = [self._standings(some) for some in np.split(episodes, episodes[EPISODES_AT_ONCE::EPISODES_AT_ONCE])]
        return np.asarray(self._returns.min() + np.concatenate(standings) * np.ptp(self._returns))

    def _circumstances_of(self, episodes: np.ndarray) -> np.ndarray:
        dataset = self._dataset
        parts = [standardised(dataset, dataset.offsets[episodes])[0]]
        for steps in np.split(self._steps, PARTS) if self._uncontrolled.any() else ():
            rows = dataset.offsets[episodes, None] + np.minimum(steps, dataset.lengths[episodes, None] - 1)
            inputs = standardised(dataset, rows.ravel())[0][:, self._uncontrolled]
            parts.append(inputs.reshape(*rows.shape, -1).mean(1))
        return np.hstack(parts).astype(np.float64)

    def _distances(self, circumstances: np.ndarray) -> np.ndarray:
        known = self._circumstances
        squares = np.square(circumstances).sum(1)[:, None] + np.square(known).sum(1) - 2 * circumstances @ known.T
        return np.asarray(squares / (known.var(0).sum() + 1e-9))

    def _fit(self, targets: np.ndarray) -> None:
        """With the bandwidth and the ridge that best predict each episode from the others."""
        distances, lowest = self._distances(self._circumstances), np.inf
        for bandwidth in BANDWIDTHS:
            sizes, directions = np.linalg.eigh(np.exp(-distances / bandwidth))
            for ridge in RIDGES:
                inverse = 1 / (np.maximum(sizes, 0) + ridge)
                weights = directions @ (inverse * (targets @ directions))
                misses = weights / (np.square(directions) @ inverse)
                if (error := np.square(misses).mean()) < lowest:
                    lowest, self._bandwidth, self._weights, self._promised = error, bandwidth, weights, targets - misses
        self.correlation = survey.rank_correlation(self._promised, targets)

    def _standings(self, episodes: np.ndarray) -> np.ndarray:
        """In (0, 1). Mild and hard conditions each get their share of the high ones."""
        own = episodes[:, None] == self._reference
        promised = np.exp(-self._distances(self._circumstances_of(episodes)) / self._bandwidth) @ self._weights
        promised = np.where(own.any(1), own @ self._promised, promised)
        gaps = np.where(own, np.inf, np.abs(promised[:, None] - self._promised))
        count = min(NEIGHBOURS, len(self._reference) // 3)
        nearest = np.argpartition(gaps, count, axis=1)[:, :count]
        surplus, theirs = self._ranks[episodes] - promised, (self._ranks[self._reference] - self._promised)[nearest]
        margin = (surplus - np.median(theirs, axis=1)) / (theirs.std(1) + 1e-12)
        return np.asarray(((surplus[:, None] > theirs).sum(1) + 0.5 + 0.49 * np.tanh(margin / 3)) / (count + 1))

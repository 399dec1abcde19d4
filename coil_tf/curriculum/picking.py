"""Finding the N best-scoring episodes of the pool: by scoring all of it, or by proving that most cannot win."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from coil_tf.curriculum.scoring import ascending_within, best, episode_scores, kth_smallest, score_ranks
from coil_tf.logs.log import batches, spans, starts_of

ROWS_AT_ONCE = 2**17
GROWTH = 3
LEAST_ROUND_ROWS = 4096  # a call costs as much as 2,000 rows


class Scorer(Protocol):
    """Log-probabilities of the dataset's rows under the present policy."""

    def of_rows(self, rows: np.ndarray) -> np.ndarray: ...

    def of_episodes(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the (ascending) episodes at a time, with the values of all their rows."""


class FullPicker:
    def __init__(self, lengths: np.ndarray, beta: float, scorer: Scorer) -> None:
        self.lengths, self.beta, self.scorer = lengths, beta, scorer

    def pick(self, pool: np.ndarray, count: int) -> np.ndarray:
        parts = self.scorer.of_episodes(pool)
        scores = [episode_scores(values, self.lengths[episodes], self.beta) for episodes, values in parts]
        return best(pool, np.concatenate(scores), count)

    def witnesses(self, pool: np.ndarray) -> np.ndarray:
        return np.empty(0, np.int64)


class PrunedPicker:
    """The same picks as `FullPicker`.

    With k = ⌊βh⌋, the k-th smallest value over any more than k of an episode's steps is an upper bound on its score.
    Each episode keeps its steps in order of their last known value, so the first few, its witnesses, give a tight
    bound. An episode is looked at further, a few more steps at a time, only while its bound could still win.
    """

    def __init__(self, lengths: np.ndarray, beta: float, scorer: Scorer) -> None:
        self.lengths, self.offsets, self.scorer = lengths, starts_of(lengths), scorer
        self.ranks = score_ranks(lengths, beta)
        self.witness_counts = np.minimum(lengths, self.ranks + self.ranks // 16 + 1)
        # For each episode in turn: its steps, least likely first, and the value that each had when last scored.
        self.order = np.zeros(int(lengths.sum()), np.min_scalar_type(lengths.max()))
        self.values = np.zeros(len(self.order), np.float32)
        self.known = np.zeros(len(lengths), bool)

    def witnesses(self, pool: np.ndarray) -> np.ndarray:
        """The rows that the next pick is sure to read."""
        counts = self.witness_counts[pool]
        return np.asarray(np.repeat(self.offsets[pool], counts) + self.order[spans(self.offsets[pool], counts)])

    def pick(self, pool: np.ndarray, count: int) -> np.ndarray:
        lengths, known = self.lengths[pool], self.known[pool]
        self._score_whole(pool[~known])
        seen = np.where(known, self.witness_counts[pool], lengths)
        self._score(pool[known], np.zeros_like(seen[known]), seen[known])
        bounds = self._bounds(pool, seen)
        while True:
            exact = seen == lengths
            bar = np.partition(bounds[exact], -count)[-count] if exact.sum() >= count else -np.inf
            contenders = np.flatnonzero(~exact & ~(bounds < bar))
            if not len(contenders):
                break
            contenders = contenders[np.argsort(-bounds[contenders], kind="stable")]
            upto = np.minimum(lengths[contenders], np.ceil(GROWTH * seen[contenders]).astype(np.int64))
            enough = int(np.searchsorted(np.cumsum(upto - seen[contenders]), LEAST_ROUND_ROWS, "right"))
            # Until there is a bar, only the front runners go on, so that the first exact scores are high ones.
            take = len(contenders) if np.isfinite(bar) else max(count, enough, len(contenders) // 32)
            some = contenders[:take]
            self._score(pool[some], seen[some], upto[:take])
            seen[some], bounds[some] = upto[:take], self._bounds(pool[some], upto[:take])
        self._reorder(pool[seen > self.witness_counts[pool]])
        return best(pool[exact], bounds[exact], count)

    def _score_whole(self, episodes: np.ndarray) -> None:
        for some, values in self.scorer.of_episodes(episodes):
            places = spans(self.offsets[some], self.lengths[some])
            self.order[places], self.values[places] = spans(np.zeros_like(some), self.lengths[some]), values
        self.known[episodes] = True

    def _score(self, episodes: np.ndarray, start: np.ndarray, stop: np.ndarray) -> None:
        """Bring the values from place `start` to `stop` of each episode's order up to date."""
        for part in batches(stop - start, ROWS_AT_ONCE):
            offsets, counts = self.offsets[episodes[part]], (stop - start)[part]
            places = spans(offsets + start[part], counts)
            self.values[places] = self.scorer.of_rows(np.repeat(offsets, counts) + self.order[places])

    def _bounds(self, episodes: np.ndarray, seen: np.ndarray) -> np.ndarray:
        bounds = np.empty(len(episodes), np.float32)
        for part in batches(seen, ROWS_AT_ONCE):
            values = self.values[spans(self.offsets[episodes[part]], seen[part])]
            bounds[part] = kth_smallest(values, seen[part], self.ranks[episodes[part]])
        return bounds

    def _reorder(self, episodes: np.ndarray) -> None:
        for part in batches(self.lengths[episodes], ROWS_AT_ONCE):
            lengths = self.lengths[episodes[part]]
            places = spans(self.offsets[episodes[part]], lengths)
            ascending = places[ascending_within(self.values[places], lengths)]
            self.order[places], self.values[places] = self.order[ascending], self.values[ascending]

"""Finding the N best-scoring episodes of the pool: by scoring all of it, or by proving that most cannot win."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from coil_tf.curriculum.scoring import ascending_within, best, episode_scores, score_ranks
from coil_tf.data.log import batches, spans, starts_of

ROWS_AT_ONCE = 2**17
GROWTH = 2.5
LEAST_ROUND_ROWS = 2048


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
        self.witness_counts = np.minimum(lengths, self.ranks + self.ranks // 8 + 1)
        self.order = np.zeros(int(lengths.sum()), np.min_scalar_type(lengths.max()))  # steps, least likely first
        self.ordered = np.zeros(len(lengths), bool)

    def witnesses(self, pool: np.ndarray) -> np.ndarray:
        """The rows that the next pick is sure to read."""
        return self._rows(pool, np.zeros_like(pool), self.witness_counts[pool])

    def pick(self, pool: np.ndarray, count: int) -> np.ndarray:
        lengths, seen = self.lengths[pool], np.zeros_like(pool)
        bounds = np.full(len(pool), np.inf, np.float32)
        # Only an episode's k + 1 lowest values can matter again, so only those are kept between rounds.
        kept_counts = self.ranks[pool] + 1
        kept, kept_at = np.full(int(kept_counts.sum()), np.inf, np.float32), starts_of(kept_counts)

        def absorb(some: np.ndarray, values: np.ndarray, upto: np.ndarray) -> None:
            places = spans(kept_at[some], kept_counts[some])
            kept[places] = self._merge(pool[some], seen[some], upto, kept[places], values)
            bounds[some], seen[some] = kept[kept_at[some] + kept_counts[some] - 1], upto

        def look(some: np.ndarray, upto: np.ndarray) -> None:
            for part in batches(upto - seen[some], ROWS_AT_ONCE):
                rows = self._rows(pool[some[part]], seen[some[part]], upto[part])
                absorb(some[part], self.scorer.of_rows(rows), upto[part])

        for episodes, values in self.scorer.of_episodes(pool[~self.ordered[pool]]):
            whole = self.lengths[episodes]
            self.order[spans(self.offsets[episodes], whole)] = spans(np.zeros_like(whole), whole)
            absorb(np.searchsorted(pool, episodes), values, whole)
        self.ordered[pool] = True
        unseen = np.flatnonzero(seen == 0)
        look(unseen, self.witness_counts[pool[unseen]])
        while True:
            exact = seen == lengths
            bar = np.partition(bounds[exact], -count)[-count] if exact.sum() >= count else -np.inf
            open_ = np.flatnonzero(~exact & ~(bounds < bar))
            if not len(open_):
                return best(pool[exact], bounds[exact], count)
            open_ = open_[np.argsort(-bounds[open_], kind="stable")]
            upto = np.minimum(lengths[open_], np.ceil(GROWTH * seen[open_]).astype(np.int64))
            # The front runners go first, since each exact score raises the bar for the rest.
            enough = int(np.searchsorted(np.cumsum(upto - seen[open_]), LEAST_ROUND_ROWS, "right"))
            take = max(count, enough, len(open_) // (2 if np.isfinite(bar) else 8))
            look(open_[:take], upto[:take])

    def _rows(self, episodes: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        offsets = self.offsets[episodes]
        return np.asarray(np.repeat(offsets, stop - start) + self.order[spans(offsets + start, stop - start)])

    def _merge(
        self, episodes: np.ndarray, seen: np.ndarray, upto: np.ndarray, kept: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Sort newly seen steps in among the lowest so far, and return the new k + 1 lowest values."""
        lowest = self.ranks[episodes] + 1
        old, new = np.where(seen > 0, lowest, 0), upto - seen
        sizes, offsets = old + new, self.offsets[episodes]
        starts = starts_of(sizes)
        merged, places = np.empty(int(sizes.sum()), np.float32), np.empty(int(sizes.sum()), np.int64)
        old_at, new_at = spans(starts, old), spans(starts + old, new)
        merged[old_at], merged[new_at] = kept[np.repeat(seen > 0, lowest)], values
        places[old_at], places[new_at] = spans(offsets, old), spans(offsets + seen, new)
        ascending = ascending_within(merged, sizes)
        self.order[places] = self.order[places[ascending]]
        return np.asarray(merged[ascending[spans(starts, lowest)]])

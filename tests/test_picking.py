import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coil_tf.curriculum import picking
from coil_tf.curriculum.pool import Pool
from coil_tf.curriculum.scoring import episode_scores
from coil_tf.logs.log import batches, spans, starts_of


class TableScorer:
    def __init__(self, lengths):
        self.lengths, self.values, self.rows_scored = lengths, None, 0

    def of_rows(self, rows):
        self.rows_scored += len(rows)
        return self.values[rows]

    def of_episodes(self, episodes):
        for part in batches(self.lengths[episodes], 100):
            yield (
                episodes[part],
                self.of_rows(spans(starts_of(self.lengths)[episodes[part]], self.lengths[episodes[part]])),
            )


@given(
    st.lists(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=50), min_size=1), st.integers(0, 100)
)
def test_a_score_is_the_kth_smallest_value(episodes, percent):
    expected = [sorted(values)[min(percent * len(values) // 100, len(values) - 1)] for values in episodes]
    lengths = np.array([len(values) for values in episodes])
    assert episode_scores(np.float32(np.concatenate(episodes)), lengths, percent / 100).tolist() == expected


@settings(max_examples=300)
@given(
    lengths=st.lists(st.one_of(st.just(1), st.integers(1, 300)), min_size=1, max_size=30).map(np.array),
    beta=st.sampled_from([0, 0.05, 0.3, 1]),
    count=st.sampled_from([1, 2, 5, 100]),
    grain=st.sampled_from([1e-6, 1, 100]),  # coarse values tie
    drift=st.sampled_from([0, 0.1, 10]),
    round_rows=st.sampled_from([1, 2048]),
)
def test_pruned_picks_equal_full_picks(monkeypatch, lengths, beta, count, grain, drift, round_rows):
    monkeypatch.setattr(picking, "LEAST_ROUND_ROWS", round_rows)
    monkeypatch.setattr(picking, "ROWS_AT_ONCE", 200)
    random, scorer, pool = np.random.default_rng(lengths), TableScorer(lengths), np.arange(len(lengths))
    full, pruned = (kind(lengths, beta, scorer) for kind in (picking.FullPicker, picking.PrunedPicker))
    values = random.normal(size=lengths.sum())
    while len(pool):
        values += drift * random.normal(size=len(values))
        scorer.values = np.float32(np.round(values / grain) * grain)
        picked = pruned.pick(pool, count)
        assert picked.tolist() == full.pick(pool, count).tolist() and len(picked) == min(count, len(pool))
        pool = np.setdiff1d(pool, [*picked, *random.choice(pool, len(pool) // 8)])


def test_pruning_scores_few_rows_once_it_has_witnesses():
    lengths, random = np.full(200, 400), np.random.default_rng(0)
    scorer = TableScorer(lengths)
    scorer.values = np.float32(random.normal(size=80_000) + np.repeat(random.normal(size=200), 400))
    picker = picking.PrunedPicker(lengths, 0.05, scorer)
    first = picker.pick(np.arange(200), 2)
    scorer.rows_scored = 0
    picker.pick(np.setdiff1d(np.arange(200), first), 2)
    assert scorer.rows_scored < 0.25 * 80_000


def test_alpha_is_the_share_that_the_threshold_keeps():
    pool = Pool(np.array([100.0, 40, 5, 7, 900]), np.arange(5), alpha=0.85)
    pool.advance(np.array([0, 1]))
    assert pool.threshold == pytest.approx(6) and pool.episodes.tolist() == [3, 4]


@given(st.floats(-1e6, 1e6), st.floats(0, 1))
def test_equal_returns_are_never_filtered_out(value, alpha):
    pool = Pool(np.full(50, value), np.arange(50), alpha)
    for episode in range(49):
        pool.advance(np.array([episode]))
    assert len(pool) == 1

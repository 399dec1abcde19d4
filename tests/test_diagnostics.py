"""What the default recipe finds out about a log, on logs whose causes are known."""

import numpy as np
import pytest
from helpers import heated_rooms, plan_of, ranking_of
from hypothesis import given
from hypothesis import strategies as st

from coil_tf import Dataset
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.diagnostics.regression import cross_validate
from coil_tf.engine.returns import n_step_sums
from coil_tf.methods import method_on


def test_the_weather_is_told_from_what_the_actions_move():
    dataset = heated_rooms()
    assert find_disturbances(dataset, np.arange(len(dataset)), 0.15).tolist() == [False, False, True]


def test_where_too_little_can_be_measured_every_input_counts_as_controlled():
    assert not find_disturbances(heated_rooms(episodes=6), np.arange(6), 0.15).any()


def test_weather_that_comes_after_the_start_is_not_taken_for_skill():
    gains = np.tile([0.0, 0.3, 1.0], 40)
    dataset = heated_rooms(gains=gains)
    ranking = ranking_of(dataset, holdout=0)
    cheapest = np.argsort(-dataset.returns)[: len(ranking.elite)]
    assert ranking.by_context and ranking.distinct
    assert (gains[ranking.elite] == 1).mean() > 0.8 > 0.6 > (gains[cheapest] == 1).mean()
    weather = np.array([dataset.episode(index)["observations"][-1, 2] for index in range(len(dataset))])
    assert np.histogram(weather[ranking.elite], np.quantile(weather, [0, 1 / 3, 2 / 3, 1]))[0].min() >= 5


def test_a_counter_does_not_make_a_long_life_look_like_luck():
    random, lengths = np.random.default_rng(0), np.tile([20, 40, 60, 80], 25)
    episodes = [
        {"obs": np.c_[np.arange(n), random.normal(size=n)], "act": np.full(n, n / 100), "rew": np.ones(n), "done": True}
        for n in lengths
    ]
    ranking = ranking_of(Dataset.from_episodes(episodes), holdout=0)
    assert not ranking.by_context and set(lengths[ranking.elite]) == {80}


def test_one_operator_has_a_broad_elite():
    ranking = ranking_of(heated_rooms(), holdout=0)
    assert not ranking.distinct and len(ranking.elite) >= 30


def test_an_action_whose_effect_turns_with_the_state_is_seen_to_move_it():
    random = np.random.default_rng(0)
    turning, actions = random.normal(size=(100, 40, 5)), random.normal(size=(100, 40, 5))
    pushes = (turning * actions).sum(-1)
    seen = np.dstack([np.cumsum(pushes, 1) - pushes, turning]).reshape(-1, 6)
    dataset = Dataset.from_arrays(seen, actions.reshape(-1, 5), episode_length=40)
    assert find_disturbances(dataset, np.arange(100), 0.15).tolist() == [False, *[True] * 5]


def test_a_long_life_is_no_goal_though_its_reward_ramps_up():
    random = np.random.default_rng(0)
    lengths = random.integers(30, 400, 60)
    lives = [
        {"obs": random.normal(size=n), "act": np.full(n, n / 400), "rew": np.minimum(np.arange(n) / 5, 1), "done": True}
        for n in lengths
    ]
    ranking = ranking_of(Dataset.from_episodes(lives))
    assert not ranking.by_goal and lengths[ranking.elite].min() > np.median(lengths)


@given(st.integers(3, 12), st.integers(0, 99))
def test_cross_validation_never_sees_a_rows_own_episode(count, seed):
    random, episodes = np.random.default_rng(seed), np.repeat(np.arange(count), 4)
    features, targets = random.normal(size=(len(episodes), 3)), random.normal(size=len(episodes))
    before, after = (cross_validate(features, targets + shift * (episodes == 0), episodes) for shift in (0, 100))
    assert after[:4] == pytest.approx(before[:4]) and not np.allclose(after, before)


def test_equal_lengths_do_not_choose_the_loss():
    assert {plan_of(heated_rooms(episodes=6), method=method).settings.loss for method in ("coil", "bc")} == {"action"}


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=12), st.integers(0, 5), st.floats(0, 1))
def test_an_n_step_sum_is_the_written_out_one(rewards, most, discount):
    spans = np.minimum(most, np.arange(len(rewards), 0, -1))
    expected = [sum(discount**k * rewards[row + k] for k in range(span)) for row, span in enumerate(spans)]
    assert n_step_sums(np.array(rewards), spans, discount) == pytest.approx(expected, abs=1e-9)


def test_a_log_without_rewards_takes_no_twin_for_an_answer():
    dataset = Dataset.from_arrays(*np.random.default_rng(0).normal(size=(2, 60)), episode_length=10)
    assert method_on(dataset, {"twin": False}).request.method == "bc"

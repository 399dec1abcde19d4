"""What the default recipe finds out about a log, on logs whose causes are known."""

import numpy as np
import pytest
from helpers import heated_rooms, plan_of, quick_run
from hypothesis import given
from hypothesis import strategies as st

from coil_tf import Dataset
from coil_tf.appraisal.conditions import uncontrolled
from coil_tf.appraisal.returns import stretch_sums
from coil_tf.curriculum import focus
from coil_tf.curriculum.elite import plateau_share
from coil_tf.methods import method_on


def test_the_weather_is_told_from_what_the_actions_move():
    dataset = heated_rooms()
    assert uncontrolled(dataset, np.arange(len(dataset))).tolist() == [False, False, True]


def test_where_too_little_can_be_measured_every_input_counts_as_controlled():
    assert not uncontrolled(heated_rooms(episodes=6), np.arange(6)).any()


def test_weather_that_comes_after_the_start_is_not_taken_for_skill():
    gains = np.tile([0.0, 0.3, 1.0], 40)
    dataset = heated_rooms(gains=gains)
    appraisal = plan_of(dataset, holdout=0).method.appraisal
    cheapest = np.argsort(-dataset.returns)[: len(appraisal.finalists)]
    assert appraisal.lucky and appraisal.distinct
    assert (gains[appraisal.finalists] == 1).mean() > 0.8 > 0.6 > (gains[cheapest] == 1).mean()
    weather = np.array([dataset.episode(index)["observations"][-1, 2] for index in range(len(dataset))])
    assert np.histogram(weather[appraisal.finalists], np.quantile(weather, [0, 1 / 3, 2 / 3, 1]))[0].min() >= 5


def test_a_counter_does_not_make_a_long_life_look_like_luck():
    random, lengths = np.random.default_rng(0), np.tile([20, 40, 60, 80], 25)
    episodes = [
        {"obs": np.c_[np.arange(n), random.normal(size=n)], "act": np.full(n, n / 100), "rew": np.ones(n), "done": True}
        for n in lengths
    ]
    appraisal = plan_of(Dataset.from_episodes(episodes), holdout=0).method.appraisal
    assert not appraisal.lucky and set(lengths[appraisal.finalists]) == {80}


def test_one_operator_has_no_best_episodes():
    plan = plan_of(heated_rooms(), holdout=0)
    assert plan.method.appraisal.alike and len(plan.method.appraisal.finalists) == 120
    assert plan.settings.pretrain_steps > 0


def test_equal_lengths_do_not_choose_the_loss():
    assert {plan_of(heated_rooms(episodes=6), method=method).settings.loss for method in ("coil", "bc")} == {"action"}


def test_a_plateau_stands_apart_and_a_tail_does_not():
    poor = np.random.default_rng(0).normal(size=1000)
    assert plateau_share(np.r_[poor, np.full(20, 30.0)], np.ones(1020), np.arange(1020)) == 20 / 1020
    assert plateau_share(poor, np.ones(1000), np.arange(1000)) == 0


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=12), st.integers(0, 5), st.floats(0, 1))
def test_a_stretchs_sum_is_the_written_out_one(rewards, most, discount):
    spans = np.minimum(most, np.arange(len(rewards), 0, -1))
    expected = [sum(discount**k * rewards[row + k] for k in range(span)) for row, span in enumerate(spans)]
    assert stretch_sums(np.array(rewards), spans, discount) == pytest.approx(expected, abs=1e-9)


def test_episodes_that_only_cover_other_conditions_stay():
    episodes, alone = np.arange(4), np.repeat([[1.0], [1], [9], [9]], 10, 1)
    parting = np.tile([4.0, *[1] * 9], (4, 1))
    assert focus.like_minded(episodes, alone, np.full((4, 10), 1.1)).tolist() == [0, 1, 2, 3]
    assert focus.like_minded(episodes, alone, parting).tolist() == [0, 1]


def two_ways(sides):
    observations = np.random.default_rng(0).uniform(-1, 1, (20 * len(sides), 2))
    actions = 0.1 * observations[:, 0] + np.repeat(sides, 20)
    return Dataset.from_arrays(
        observations, actions, np.ones(len(actions)), episode_length=20, action_low=-1, action_high=1
    )


def side(run):
    return run.actor(np.random.default_rng(1).uniform(-1, 1, (200, 2))).mean()


def test_operators_who_are_equally_good_are_not_blended():
    dataset = two_ways(np.random.default_rng(1).permutation(np.repeat([-0.5, 0.5], 12)))
    options = {
        "head": "gaussian",
        "hidden": [32],
        "finish_steps": 1000,
        "max_stages": 0,
        "batch_size": 32,
        "average": 0,
    }
    blended, focused = (quick_run(dataset, focus=wanted, **options) for wanted in (False, True))
    assert abs(side(blended)) < 0.1 and abs(side(focused)) == pytest.approx(0.5, abs=0.05)
    assert len(focused.episodes["finalists"]) == focused.result["findings"]["focus"]["kept"] == 12

    other = quick_run(two_ways(np.full(4, -side(focused))), method="bc", steps=300, hidden=[32])
    continued = quick_run(dataset, focus=True, init=str(other.path), **options)
    assert side(continued) == pytest.approx(-side(focused), abs=0.05)


@pytest.mark.in_full
def test_the_critic_joins_two_half_good_episodes():
    """Turning right twice pays, but no episode from the start does that. Others begin in the middle."""
    start, middle, random = [1.0, 0.0], [0.0, 1.0], np.random.default_rng(0)
    kinds = [([start], [-0.6], [1]), ([middle], [-0.6], [0])] * 8
    kinds += [([start, middle], [0.6, 0.0], [0, 0])] * 2 + [([middle], [0.6], [10])] * 8
    episodes = [
        {"obs": o, "act": a + random.normal(0, 0.05, len(a)), "rew": r, "done": len(o) == 1} for o, a, r in kinds * 50
    ]
    dataset = Dataset.from_episodes(episodes, action_low=-1, action_high=1)
    options = {"finish_steps": 500, "max_stages": 0, "twin": False, "hidden": [32], "head": "gaussian", "holdout": 0}
    assert quick_run(dataset, advantage=True, **options).actor([start, middle]).min() > 0.3
    assert quick_run(dataset, advantage=False, **options).actor(start) < 0.2


@pytest.mark.in_full
def test_a_critic_of_noise_has_no_say():
    random = np.random.default_rng(0)
    dataset = Dataset.from_arrays(*random.normal(size=(3, 6000)), episode_length=30)
    run = quick_run(dataset, max_stages=0, twin=False, hidden=[8])
    assert run.settings["advantage"] and run.result["findings"]["critic"]["share"] == 0


def test_equal_returns_do_not_leave_the_critics_few_rows_to_be_learned_by_heart():
    settings = plan_of(two_ways(np.zeros(300)), advantage=True).settings
    assert settings.pretrain_steps >= 4 * settings.finish_steps


def test_a_log_without_rewards_takes_no_twin_for_an_answer():
    dataset = Dataset.from_arrays(*np.random.default_rng(0).normal(size=(2, 60)), episode_length=10)
    assert method_on(dataset, {"twin": False}).request.method == "bc"

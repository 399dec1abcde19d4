"""The curriculum and the default recipe, on logs whose policies are known."""

import numpy as np
import pytest
from helpers import linear_dataset, quick_run, same_weights

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.curriculum.elite import elite
from coil_tf.methods import planning


def from_policies(offsets, returns, length=40, noise=0.02, starts=None):
    """Episode i acts with `offsets[i]` added to a shared linear policy."""
    random, rows = np.random.default_rng(0), len(offsets) * length
    observations = random.uniform(-1, 1, (rows, 2))
    observations[::length] = 0 if starts is None else starts
    actions = 0.1 * observations[:, :1] + np.repeat(offsets, length)[:, None] + random.normal(0, noise, (rows, 1))
    return Dataset.from_arrays(
        observations, actions, np.repeat(returns, length) / length, episode_length=length, action_low=-1, action_high=1
    )


def picked(run):
    return [episode for stage in run.stages for episode in stage["picked"]]


@pytest.mark.parametrize(
    "options", [{"loss": "action"}, {"recipe": "paper", "std": "learned"}], ids=["default", "paper"]
)
def test_the_policy_nearest_the_current_one_is_picked_first(options):
    # Training starts at the first. The last is nearer to that than the third is, but the curriculum has moved on.
    offsets = np.array([0.0, 0.15, 0.35, -0.25])
    group = np.random.default_rng(1).permutation(np.repeat(np.arange(4), 4))
    first = quick_run(from_policies(np.zeros(4), np.zeros(4)), method="bc", steps=500, **options)
    dataset = from_policies(offsets[group], np.zeros(16))
    run = quick_run(dataset, init=str(first.path), n=2, alpha=1.0, stage_steps=150, learning_rate=3e-4, **options)
    assert group[picked(run)].tolist() == sorted(group)


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("shift", [10, -1000])
def test_threshold_and_pool_follow_the_formula(recipe, shift):
    returns = np.random.default_rng(0).uniform(0, 100, 30) + shift
    dataset = from_policies(np.linspace(-0.5, 0.5, 30), returns)
    run = quick_run(dataset, recipe=recipe, n=3, alpha=0.7)
    threshold, pool = min(0, returns.min()), set(range(30))
    for number, stage in enumerate(run.stages, 1):
        assert stage["stage"] == number and set(stage["picked"]) <= pool and len(stage["picked"]) == min(3, len(pool))
        threshold = 0.7 * threshold + 0.3 * returns[stage["picked"]].min()
        pool = {episode for episode in pool - set(stage["picked"]) if returns[episode] >= threshold}
        assert (stage["threshold"], stage["pool_size"]) == (pytest.approx(threshold), len(pool))
    assert len(run.stages) > 2 and not pool and run.result["stopped_because"] == "the pool was empty"


@pytest.mark.parametrize("precision", ["float32", "auto"])
def test_scoring_and_memory_budget_change_nothing_but_the_cost(precision):
    dataset = linear_dataset(episodes=150, length=500)
    reference, *others = (
        quick_run(dataset, precision=precision, max_stages=6, advantage=False, **options)
        for options in (
            {"scoring": "full"},
            {},
            {"memory_budget": "300kB"},
            {"memory_budget": "1kB", "scoring": "full"},
        )
    )
    for run in others:
        assert run.stages == reference.stages and same_weights(run, reference)
    assert [run.result["streamed"] for run in others] == [False, True, True]
    assert others[0].result["rows_scored"] < reference.result["rows_scored"] / 2


def test_a_few_experts_among_many_poor_episodes_are_found():
    offsets, returns = np.full(300, -0.3), np.random.default_rng(0).normal(0, 1, 300)
    offsets[:30], returns[:30] = 0.6, 20
    run = quick_run(from_policies(offsets, returns), holdout=0.0, n=30, finish_steps=500)
    assert run.episodes["finalists"].tolist() == list(range(30))
    assert run.actor([0, 0]) == pytest.approx(0.6, abs=0.03)


def test_the_elite_stops_at_enough_steps_but_never_parts_equal_returns():
    lengths, episodes = np.full(100, 3000), np.arange(100)
    assert elite(np.r_[np.zeros(40), 100 + np.arange(60) / 100], lengths, episodes).tolist() == list(range(99, 74, -1))
    assert len(elite(np.r_[np.zeros(40), np.ones(60)], lengths, episodes)) == 60


def test_luck_is_told_from_skill():
    returns = np.random.default_rng(0).normal(size=600)
    lucky, skilled = (planning.plan(from_policies(o, returns, length=100), {}) for o in (np.zeros(600), returns / 10))
    assert lucky.settings.pretrain_steps > 0 and lucky.settings.advantage and "much like" in lucky.reasons[0]
    assert skilled.settings.pretrain_steps == 0 and not skilled.settings.advantage


def test_the_steps_that_turned_out_best_beat_the_policy_that_made_them():
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, 3000)
    dataset = Dataset.from_arrays(random.normal(size=(3000, 1)), actions, actions, np.arange(3000) % 3 == 2)
    run = quick_run(dataset, advantage=True, max_stages=0, finish_steps=300, loss="action", batch_size=32)
    assert run.actor([[0.0], [1.0]]).min() > 0.4


def test_every_kind_of_start_stays_covered():
    random = np.random.default_rng(0)
    starts, skill = random.uniform(-1, 1, (400, 2)), random.uniform(size=400)
    plan = planning.plan(from_policies(skill / 2, 10 * starts[:, 0] + 3 * skill, starts=starts), {"holdout": 0})
    finalists = plan.appraisal.finalists
    assert plan.settings.by_start and skill[finalists].mean() > 0.7
    assert np.histogram(starts[finalists, 0], 4, (-1, 1))[0].min() > len(finalists) / 8
    alike = planning.plan(from_policies(skill / 2, 3 * skill, starts=starts), {})
    assert not alike.settings.by_start and alike.appraisal.merit == pytest.approx(3 * skill)


@pytest.mark.parametrize("episodes", [100, 10_000, 200_000])
def test_the_number_of_stages_is_bounded_whatever_the_size(episodes):
    assert episodes / planning.plan(linear_dataset(episodes=episodes, length=2), {"holdout": 0}).settings.n <= 200


def test_an_option_beats_a_preset_and_a_preset_beats_the_data():
    settings = planning.plan(linear_dataset(), {"preset": "walker2d-medium-expert", "n": 3}).settings
    assert (settings.n, settings.alpha, settings.stage_steps, settings.pretrain_steps) == (3, 0.9, 200, 40_000)


def test_the_paper_recipe_adds_nothing():
    run = quick_run(linear_dataset(episodes=120, offset=5), recipe="paper", max_stages=1, finish_steps=0)
    assert (run.actor.shift == 0).all() and (run.actor.gain == 1).all() and (run.actor.log_std == 0).all()
    settings = planning.plan(linear_dataset(episodes=120), {"recipe": "paper", "n": 3}).settings
    assert (settings.stage_steps, settings.finish_steps, settings.average, settings.holdout) == (300, 0, 0, 0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n": 0}, "--n must lie in"), ({"n": 1.5}, "whole number"), ({"alpha": 1.5}, "--alpha"),
        ({"alpha": float("nan")}, "--alpha"), ({"alpah": 0.5}, "did you mean 'alpha'"),
        ({"top": 0.1}, "does not apply"),
        ({"method": "bc", "n": 2}, "does not apply"), ({"preset": "hopper"}, "no preset"),
        ({"memory_budget": "lots"}, "256MB"), ({"std": "learned", "loss": "action"}, "needs --loss likelihood"),
    ],
)  # fmt: skip
def test_settings_are_checked_before_the_data_is_looked_for(options, message):
    with pytest.raises(CoilError, match=message):
        coil_tf.train("no-such-file", **options)

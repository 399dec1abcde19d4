"""The curriculum and the default recipe, on logs whose policies are known."""

import numpy as np
import pytest
from helpers import linear_dataset, plan_of, quick_run, ranking_of, same_weights

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.curriculum.elite import elite
from coil_tf.curriculum.pool import Pool
from coil_tf.curriculum.presets import PRESETS
from coil_tf.engine.checkpoints import load_checkpoint
from coil_tf.engine.compute import choose_compute
from coil_tf.hyperparameters import DEFAULT
from coil_tf.runs.journal import read_log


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


@pytest.mark.parametrize(
    "options, pace", [({}, 1), ({"recipe": "paper"}, 4), ({"filter_every": 2}, 2), ({"preset": "hopper-final"}, 4)]
)
@pytest.mark.parametrize("shift", [10, -1000])
def test_threshold_and_pool_follow_the_formula(options, pace, shift):
    returns = np.random.default_rng(0).uniform(0, 100, 40) + shift
    dataset = from_policies(np.linspace(-0.5, 0.5, 40), returns)
    run = quick_run(dataset, n=3, alpha=0.7, **options)
    threshold, pool, since = min(0, returns.min()), set(range(40)), []
    for number, stage in enumerate(run.stages, 1):
        assert stage["stage"] == number and set(stage["picked"]) <= pool and len(stage["picked"]) == min(3, len(pool))
        since += stage["picked"]
        if number % pace == 0:
            threshold, since = 0.7 * threshold + 0.3 * returns[since].min(), []
        pool = {episode for episode in pool - set(stage["picked"]) if returns[episode] >= threshold}
        assert (stage["threshold"], stage["pool_size"]) == (pytest.approx(threshold), len(pool))
    assert len(run.stages) > 2 * pace and not pool and run.result["stopped_because"] == "the pool was empty"


def test_the_authors_pace_on_a_worked_example():
    pool, thresholds = Pool(np.array([40.0, 20, 80, 60, 9, 11]), np.arange(6), alpha=0.5, filter_every=4), []
    for episode in range(4):
        pool.advance(np.array([episode]))
        thresholds.append(pool.threshold)
    assert thresholds == [0, 0, 0, 10] and pool.episodes.tolist() == [5]


@pytest.mark.parametrize("precision", ["float32", "auto"])
def test_scoring_and_memory_budget_change_nothing_but_the_cost(precision):
    if precision == "auto" and choose_compute().precision == "float32":
        pytest.skip("this processor has no bfloat16")
    dataset = linear_dataset(episodes=150, length=500)
    reference, *others = (
        quick_run(dataset, precision=precision, max_stages=6, advantage=False, hidden=[64, 64], **options)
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
    assert elite(np.r_[np.zeros(40), 100 + np.arange(60) / 100], lengths, episodes, DEFAULT).tolist() == list(
        range(75, 100)
    )
    assert len(elite(np.r_[np.zeros(40), np.ones(60)], lengths, episodes, DEFAULT)) == 60


def test_luck_is_told_from_skill():
    returns = np.random.default_rng(0).normal(size=600)
    lucky, skilled = (plan_of(from_policies(o, returns, length=100)) for o in (np.zeros(600), returns / 10))
    assert "much like" in lucky.reasons[0]
    assert "unlike" in skilled.reasons[0]


@pytest.mark.in_full
def test_the_steps_that_turned_out_best_beat_the_policy_that_made_them():
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, 3000)
    dataset = Dataset.from_arrays(random.normal(size=(3000, 1)), actions, actions, np.arange(3000) % 3 == 2)
    run = quick_run(dataset, advantage=True, twin=False, max_stages=0, finish_steps=300, loss="action", batch_size=32)
    assert run.actor([[0.0], [1.0]]).min() > 0.4


def test_every_kind_of_start_stays_covered():
    random = np.random.default_rng(0)
    starts, skill = random.uniform(-1, 1, (400, 2)), random.uniform(size=400)
    plan = plan_of(from_policies(skill / 2, 10 * starts[:, 0] + 3 * skill, starts=starts), holdout=0)
    finalists = plan.method.recipe.ranking.elite
    assert plan.settings.by_start and skill[finalists].mean() > 0.7
    assert np.histogram(starts[finalists, 0], 4, (-1, 1))[0].min() > len(finalists) / 8
    alike = ranking_of(from_policies(skill / 2, 3 * skill, starts=starts))
    assert not alike.by_context and alike.returns == pytest.approx(3 * skill)


@pytest.mark.parametrize("episodes", [100, 10_000, 200_000])
def test_the_number_of_stages_is_bounded_whatever_the_size(episodes):
    assert episodes / plan_of(linear_dataset(episodes=episodes, length=2), holdout=0).settings.n <= 1000


def test_an_option_beats_a_preset_and_a_preset_beats_the_data():
    settings = plan_of(linear_dataset(), preset="walker2d-medium-expert", n=3).settings
    assert (settings.n, settings.alpha, settings.stage_steps, settings.pretrain_steps) == (3, 0.9, 200, 40_000)


# α, N, a stage's steps divided by N, the rate, and the steps of pre-training.
AUTHORS = {
    "hopper": {
        "final": (0.85, 1, 50, 1e-4, 0), "random": (0.85, 1, 50, 3e-5, 0), "medium-replay": (0.9, 2, 50, 3e-5, 0),
        "medium": (0.9, 2, 100, 3e-5, 20_000), "medium-expert": (0.9, 2, 100, 1e-4, 20_000),
    },
    "walker2d": {
        "final": (0.85, 2, 200, 3e-5, 0), "random": (0.85, 400, 0.25, 3e-5, 0), "medium-replay": (0.85, 1, 50, 3e-5, 0),
        "medium": (0.85, 2, 100, 1e-4, 40_000), "medium-expert": (0.9, 10, 20, 1e-4, 40_000),
    },
    "halfcheetah": {
        "final": (0.8, 5, 400, 1e-4, 0), "random": (0.85, 1, 100, 3e-5, 0), "medium-replay": (0.85, 1, 400, 1e-4, 0),
        "medium": (0.85, 1, 200, 1e-4, 40_000), "medium-expert": (0.8, 4, 200, 1e-4, 20_000),
    },
}  # fmt: skip


@pytest.mark.parametrize("recipe", ["default", "curriculum", "paper"])
def test_every_preset_gives_the_authors_settings(recipe):
    dataset = linear_dataset()
    expected = {f"{body}-{kind}": values for body, kinds in AUTHORS.items() for kind, values in kinds.items()}
    assert set(expected) == set(PRESETS)
    for name, values in expected.items():
        got = plan_of(dataset, recipe=recipe, preset=name).settings
        assert (got.alpha, got.n, got.stage_steps / got.n, got.learning_rate, got.pretrain_steps) == values
        assert (got.filter_every, got.beta, got.batch_size) == (4, 0.05, 256)


@pytest.mark.parametrize(
    "preset, times", [("halfcheetah-random", 3), ("halfcheetah-medium-replay", 3), ("hopper-random", 1)]
)
def test_two_presets_use_each_episode_three_times(preset, times):
    run = quick_run(linear_dataset(episodes=4), recipe="paper", preset=preset, alpha=1.0, stage_steps=1, finish_steps=0)
    assert np.bincount(picked(run)).tolist() == [times] * 4


@pytest.mark.in_full
def test_the_curriculum_recipe_is_the_defaults_curriculum_and_nothing_else():
    dataset, options = linear_dataset(episodes=120, offset=5), {"finish_steps": 0, "holdout": 0, "hidden": [8]}
    alone = quick_run(dataset, recipe="curriculum", **options)
    within = quick_run(dataset, by_start=False, advantage=False, twin=False, keep="curriculum", **options)
    assert alone.stages == within.stages and same_weights(alone, within)
    assert {line["phase"] for line in read_log(alone.path, "losses")} == {"curriculum"}
    settings = plan_of(dataset, recipe="curriculum").settings
    assert (settings.finish_steps, settings.average, settings.normalize, settings.holdout) == (0, 0.9, True, 0)


@pytest.mark.parametrize("episodes, length, n, steps", [(100, 300, 2, 200), (12, 300, 2, 1000), (2000, 2, 100, 300)])
def test_picks_and_stages_suit_the_logs_size(episodes, length, n, steps):
    settings = plan_of(linear_dataset(episodes=episodes, length=length), recipe="curriculum").settings
    assert (settings.n, settings.stage_steps, settings.alpha) == (n, steps, 0.85)


def test_the_paper_recipe_starts_from_the_authors_weights():
    run = quick_run(linear_dataset(), recipe="paper", max_stages=0, finish_steps=0)
    first, first_bias, second, second_bias, last, last_bias = run.actor.weights
    assert second.shape == (256, 256) and (np.r_[first_bias, second_bias] == np.float32(0.1)).all()
    for weights, bound in ((first, 1 / 16), (second, 1 / 16), (np.r_[last.ravel(), last_bias], 1e-3)):
        assert 0.98 * bound < np.abs(weights).max() <= bound and weights.std() == pytest.approx(bound / 3**0.5, rel=0.1)


@pytest.mark.parametrize("recipe, beta_1", [("paper", 0.25), ("default", 0.9)])
def test_adams_first_moment_follows_the_recipe(recipe, beta_1):
    run = quick_run(linear_dataset(), method="bc", recipe=recipe, steps=1)
    saved = load_checkpoint(run.path)[1]
    # After one step the last bias has the mean (1 - β₁)g and the square 0.001g².
    mean, square = saved["policy.11"], saved["policy.17"]
    assert np.abs(mean) / np.sqrt(square / 0.001) == pytest.approx(1 - beta_1, rel=1e-3)


def test_the_paper_recipe_adds_nothing():
    run = quick_run(linear_dataset(episodes=120, offset=5), recipe="paper", max_stages=1, finish_steps=0)
    design = run.actor.design
    assert (design.inputs.shift == 0).all() and (design.inputs.gain == 1).all() and not any(design.head.log_std)
    settings = plan_of(linear_dataset(episodes=120), recipe="paper", n=3).settings
    assert (settings.stage_steps, settings.finish_steps, settings.average, settings.holdout) == (300, 0, 0, 0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n": 0}, "--n must lie in"), ({"n": 1.5}, "whole number"), ({"alpha": 1.5}, "--alpha"),
        ({"alpha": float("nan")}, "--alpha"), ({"alpah": 0.5}, "did you mean 'alpha'"),
        ({"top": 0.1}, "does not apply"), ({"hidden": "64,x"}, "--hidden must be a whole number"),
        ({"hidden": [64, 0]}, "--hidden must lie in"), ({"method": "bc", "filter_every": 4}, "does not apply"),
        ({"method": "bc", "n": 2}, "does not apply"), ({"preset": "hopper"}, "no preset"),
        ({"memory_budget": "lots"}, "256MB"), ({"std": "learned", "loss": "action"}, "needs --loss likelihood"),
    ],
)  # fmt: skip
def test_settings_are_checked_before_the_data_is_looked_for(options, message):
    with pytest.raises(CoilError, match=message):
        coil_tf.train("no-such-file", **options)

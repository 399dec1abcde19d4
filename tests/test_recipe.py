"""The default recipe's candidates and its judge, on logs whose best policy is known."""

from pathlib import Path

import numpy as np
import pytest
from helpers import linear_dataset, plan_of, quick_run, same_weights, use_hyperparameters
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf
from coil_tf.engine import session
from coil_tf.recipe import default
from coil_tf.recipe.choosing import best_by_the_judge
from coil_tf.recipe.judge import LEAST_WEIGHT, Judgement, segment_weights
from coil_tf.recipe.loops import Table

pytestmark = pytest.mark.in_full
SMALL = {"twin": False, "hidden": [32], "batch_size": 64, "max_stages": 2}


def kept(run):
    (name,) = [own["name"] for own in run.result["candidates"] if own["kept"]]
    return name


def test_two_half_good_episodes_are_joined_and_another_candidate_can_be_kept(cli):
    """Turning right twice pays, but no episode from the start does that. Others begin in the middle."""
    start, middle, random = [1.0, 0.0], [0.0, 1.0], np.random.default_rng(0)
    kinds = [([start], [-0.6], [1]), ([middle], [-0.6], [0])] * 8
    kinds += [([start, middle], [0.6, 0.0], [0, 0])] * 2 + [([middle], [0.6], [10])] * 8
    episodes = [
        {"obs": o, "act": a + random.normal(0, 0.05, len(a)), "rew": r, "done": len(o) == 1} for o, a, r in kinds * 50
    ]
    Dataset.from_episodes(episodes, action_low=-1, action_high=1).save("data")
    flags = ["--no-twin", "--hidden", 32, "--max-stages", 2, "--head", "gaussian", "--holdout", 0]
    said = cli("train", "data", "--out", "run", *flags).err
    run = coil_tf.load_run("run")
    gains = {own["name"]: own["gain"] for own in run.result["candidates"]}
    assert run.actor([start, middle]).min() > 0.3 and kept(run) in default.WEIGHTED
    assert gains["clone-all"] == 0 and gains[kept(run)] > max(0, gains["curriculum"])
    assert f"Kept {kept(run)} of 6 candidates: the judge rates it highest" in said
    assert all(name in Path("run/report.html").read_text("utf-8") for name in gains)

    everything = coil_tf.load_policy("run/candidates/clone-all.npz")(start)
    assert "--keep one of curriculum, clone-all" in cli.refuses("train", "--resume", "--out", "run", "--keep", "twin")
    result = cli.json("train", "--resume", "--out", "run", "--keep", "clone-all")
    assert [own["name"] for own in result["candidates"] if own["kept"]] == ["clone-all"]
    assert coil_tf.load_policy("run/saved_model")(start) == everything < 0
    assert same_weights(coil_tf.load_run("run/earlier/keep-default"), run)


def test_the_better_arms_of_a_skewed_bandit_are_found():
    random = np.random.default_rng(0)
    seen, arms = random.uniform(-1, 1, (4000, 2)), random.choice(3, 4000, p=[0.8, 0.1, 0.1])
    chances = np.where(arms == np.where(seen[:, 0] > 0, 1, 2), 0.6, np.where(arms == 0, 0.25, 0.1))
    dataset = Dataset.from_arrays(seen, arms, 1.0 * (random.random(4000) < chances), episode_length=1)
    actions = quick_run(dataset, **SMALL).actor(seen)
    assert (actions == np.where(seen[:, 0] > 0, 1, 2)).mean() > 0.75


def corridor():
    """Each step costs. Most who come to the second cell stay there a while, so its most frequent action is a loop."""
    random, episodes = np.random.default_rng(0), []
    for _ in range(150):
        cells = np.repeat(np.arange(4), [1, random.integers(2, 9), 1, 1])
        moves = np.diff(cells, append=4)
        episodes.append({"obs": np.eye(4)[cells], "act": moves, "rew": -np.ones(len(cells)), "done": True})
    return Dataset.from_episodes(episodes)


def test_a_policy_that_would_loop_is_taught_the_way_out():
    run = quick_run(corridor(), keep="clone-all", advantage=False, history=1, **SMALL)
    assert run.actor(np.eye(4)).tolist() == [1, 1, 1, 1]
    assert [run.result["findings"]["loops"][name] for name in ("found", "left")] == [2, 0]


@pytest.mark.parametrize("pay, stays", [(1.0, True), (-1.0, False)])
def test_a_loop_is_left_alone_where_staying_pays(pay, stays):
    steps, state = np.arange(2), np.zeros(2, int)  # one state, and a step that stays beside one that ends
    table = Table(steps, state, steps, np.array([pay, 0]), np.array([0, 1]), 2)
    assert table.trapped(np.array([True, False]), unknown_leads_out=True).tolist() == [True, False]
    assert table.trapped(table.best_steps(0.9), unknown_leads_out=False)[0] == stays


@pytest.mark.parametrize(
    "rival, name",
    [((0.3, 0.2), "clone-best"), ((0.04, 0.04), "curriculum"), ((2.0, -0.1), "curriculum"), ((-1, -1), "curriculum")],
)
def test_a_rival_must_lead_at_every_horizon_and_near_ties_go_to_the_curriculum(rival, name):
    values = {"curriculum": np.zeros(2), "clone-best": np.array(rival), "twin": np.full(2, 9.0)}
    assert best_by_the_judge(Judgement(values, np.ones(2), 0.05)).name == name


@given(st.integers(0, 99), st.integers(1, 5))
def test_a_segment_weighs_more_for_a_nearer_candidate_and_nothing_for_another_choice(seed, steps):
    near, same = np.random.default_rng(seed).exponential(size=40), np.tile([True, True, False], (40, 1))
    weights = segment_weights(np.c_[near, near + 1, near], same, np.tile(np.arange(10)[::-1], 4), steps, 0.25)
    assert (weights[:, 0] >= weights[:, 1]).all() and weights[:, 0].max() == 1 and (weights[:, 2] == LEAST_WEIGHT).all()


def test_without_rewards_a_step_the_curriculum_is_kept_and_no_gain_is_claimed(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(5, 5))
    arrays = np.random.default_rng(0).normal(size=(2, 1200))
    run = quick_run(Dataset.from_arrays(*arrays, episode_length=40, scores=np.arange(30)), **SMALL)
    assert run.result["candidates"] == [
        {"name": "curriculum", "gain": None, "kept": True},
        {"name": "clone-all", "gain": None, "kept": False},
    ]
    assert "needs a reward" in run.result["findings"]["judge"]["sentence"]


def test_the_paper_recipe_honours_advantage_and_records_no_focus(caplog):
    plan = plan_of(linear_dataset(), recipe="paper", advantage=True, focus=True)
    assert set(default.WEIGHTED) < set(plan.method.recipe.rivals) and not plan.method.recipe.no_judge
    assert not plan.settings.focus and "--focus has no effect" in caplog.text


@pytest.mark.parametrize("options, words", [({"keep": "best"}, "must be one of"), ({"keep": "best-steps"}, "gives no")])
def test_a_candidate_that_will_not_be_made_is_refused_before_training(options, words):
    with pytest.raises(CoilError, match=words):
        plan_of(linear_dataset(), **options)


def test_episodes_without_actions_are_not_held_out():
    episode, values = np.repeat(np.arange(40), 10), np.random.default_rng(0).normal(size=400)
    table = {"episode": episode, "x": values, "action": np.where(episode < 2, np.nan, values), "reward": values}
    dataset = Dataset.from_dataframe(table)
    assert plan_of(dataset, holdout=0.5).held_out.min() >= 2
    assert not quick_run(dataset, method="bc", steps=5, hidden=[8]).result["evidence"]["imitation"]["held_out"]


def test_running_out_of_memory_after_the_curriculum_changes_nothing(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(30, 30))
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
    dataset, judge = linear_dataset(episodes=40), default.judge
    unbroken = quick_run(dataset, advantage=False, **SMALL)

    def exhausted_once(*_):
        monkeypatch.setattr(default, "judge", judge)
        raise tf.errors.ResourceExhaustedError(None, None, "OOM when allocating tensor")

    monkeypatch.setattr(default, "judge", exhausted_once)
    run = quick_run(dataset, advantage=False, **SMALL)
    assert run.result["streamed"] and run.result["candidates"] == unbroken.result["candidates"]

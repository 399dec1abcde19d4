"""Fitted evaluation, the totals of the twin's episodes, and comparisons of runs, on logs whose truth is known."""

from pathlib import Path

import numpy as np
import pytest
from helpers import quick_run
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import Dataset
from coil_tf.prediction.forgetting import check_forgetting
from coil_tf.twin.rollouts import Rollouts
from coil_tf.verdict.comparison import compare
from coil_tf.verdict.fitted import evaluate_on_log, not_timed_out
from coil_tf.verdict.totals import objective_terms, open_loop_runaways, runaway_actions

BC = {"method": "bc", "steps": 200, "hidden": [16], "learning_rate": 0.01, "history": 1, "head": "gaussian"}


def corridor(forwards, pay=-1.0, seed=0):
    """Four cells to cross. Each episode steps forwards with its own chance, and otherwise stays."""
    random, episodes = np.random.default_rng(seed), []
    for chance in forwards:
        cells = np.repeat(np.arange(4), random.geometric(chance, 4))
        moves = np.diff(cells, append=4)
        episodes.append({"obs": np.eye(4)[cells], "act": moves, "rew": np.full(len(cells), pay), "done": True})
    return Dataset.from_episodes(episodes)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corridor")
    log = corridor([0.25] * 180 + [0.9] * 20).save(folder / "log")
    return log, quick_run(log, folder / "quick", top=0.1, **BC), quick_run(log, folder / "stuck", **BC)


def test_a_table_of_the_system_gives_the_exact_return(runs):
    log, quick, _ = runs
    assert quick.actor(np.eye(4)).tolist() == [1] * 4
    fitted = evaluate_on_log(quick.actor, log, np.arange(len(log)))
    assert log.returns.mean() + fitted.gain == pytest.approx(-4, abs=0.7) and fitted.unsupported == 0
    assert quick.verdict["level"] == "promising" and quick.estimate["log_return"] < quick.estimate["low"] <= -4


def test_a_policy_that_never_arrives_has_failed(runs):
    assert runs[2].actor(np.eye(4)).tolist() == [0] * 4 and runs[2].verdict["level"] == "failed"


def test_an_action_that_the_log_never_took_has_no_support():
    seen = np.random.default_rng(0).uniform(-1, 1, (2, 2000, 1))
    logs = [Dataset.from_arrays(seen[0], sign * seen[0], seen[1, :, 0], episode_length=20) for sign in (1, -1)]
    actor = quick_run(logs[0], **BC).actor
    own, opposite = (evaluate_on_log(actor, log, np.arange(100)).unsupported for log in logs)
    assert own < 0.1 and opposite > 0.8


@given(st.lists(st.integers(1, 9), min_size=1, max_size=20))
def test_without_true_ends_the_expected_length_is_the_logs_and_with_only_those_nothing_times_out(lengths):
    lengths = np.array(lengths)
    assert not_timed_out(lengths, np.zeros(len(lengths), bool)).sum() == pytest.approx(lengths.mean())
    assert not_timed_out(lengths, np.ones(len(lengths), bool)).tolist() == [1] * lengths.max()


def test_runs_are_ranked_on_their_own_log_and_on_another(runs, cli):
    _, quick, stuck = runs
    corridor([0.5] * 200, seed=1).save("new")
    for more in ([], ["--on", "new"]):
        result = cli.json("evaluate", stuck.path, quick.path, *more)
        assert result["best"] == str(quick.path) and len(result["runs"]) == 2
    assert "quick is better than stuck" in Path(coil_tf.report(stuck, quick)).read_text("utf-8")


def evidence(gains, twin=None):
    by_twin = twin and {"return": twin, "log_return": 0}
    return {"least_gain": 1, "estimated": {"fitted": {"gains": gains, "unsupported": 0}, "by_twin": by_twin}}


@pytest.mark.parametrize(
    "other, words",
    [
        (evidence([1] * 6), "A is better than B"),
        (evidence([4.5] * 6), "cannot tell"),
        (evidence([1, 1, 1, 1, 9, 9]), "cannot tell"),
        (evidence([1] * 6, twin=8), "cannot tell"),
        ({}, "cannot rank B"),
    ],
)
def test_a_lead_counts_only_if_it_is_clear(other, words):
    assert words in compare(["A", "B"], [evidence([5] * 6), other]).sentences[0]


def test_init_says_what_got_worse_on_the_earlier_log(runs):
    _, quick, _ = runs
    options = {name: BC[name] for name in ("method", "steps", "learning_rate")} | {"init": str(quick.path)}
    worse, same = (quick_run(corridor([chance] * 30), **options).result["findings"]["init"] for chance in (0.2, 0.9))
    assert worse["worse"] and "an episode worse" in worse["sentence"] and same["worse"] is False


def test_terms_and_runaway_actions_are_read_off_the_twins_episodes():
    random = np.random.default_rng(0)
    table = {"episode": np.arange(200) // 10, "Room": random.normal(20, 1, 200), "Pump": random.uniform(40, 60, 200)}
    table["Power"] = table["Pump"] / 10
    formula = "Power + 2 * abs(Room - 20)"
    log = Dataset.from_dataframe(table, action="Pump", observation="Room", cost=formula, action_low=0, action_high=100)
    episodes = np.arange(20)

    def rollouts(pump):
        steps = np.full((20, 1), 20.5), np.full((20, 1), pump / 50 - 1), np.array([10, 10])
        return Rollouts(episodes[:1], np.array([[-40.0, -40.0]]), 0.0, *steps)

    power, comfort = objective_terms(log, episodes, (log.spec, rollouts(30)))
    assert (power.policy, comfort.policy) == (30, 10) and power.logged == pytest.approx(table["Power"].sum() / 20)
    assert [runaway_actions(log, episodes, log.spec, rollouts(pump)) for pump in (0, 48)] == [("Pump",), ()]


@pytest.mark.parametrize(
    "keeps_level, share, found", [(True, 0.98, ("action",)), (False, 0.98, ()), (False, 0.7, ("action",))]
)
def test_a_policy_that_would_drain_an_unlogged_tank_is_caught(keeps_level, share, found):
    random, level, pumped = np.random.default_rng(0), 0.0, []
    demand = random.uniform(2, 6, 120 * 24)
    for used in demand:
        pumped.append(used - 0.1 * level * keeps_level + random.normal(0, 0.5))
        level += pumped[-1] - used
    bounds = {"episode_length": 24, "action_low": -4, "action_high": 12}
    log, stingy = (Dataset.from_arrays(demand, own, -own, **bounds) for own in (np.array(pumped), share * demand))
    assert open_loop_runaways(quick_run(stingy, **BC | {"steps": 1000}).actor, log, np.arange(120)) == found


def test_a_run_can_finish_though_the_run_of_init_has_gone(runs):
    assert check_forgetting(runs[1].actor, "moved-away")["worse"] is None

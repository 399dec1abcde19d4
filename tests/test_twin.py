"""The twin and its guards, on a plant whose best policy is known."""

import numpy as np
import pytest
from helpers import heated_rooms, quick_run, room_return, same_weights, use_hyperparameters

from coil_tf import Dataset, Run
from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.engine import session
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.fields import Field
from coil_tf.policies.inputs import Inputs
from coil_tf.recipe.choosing import twin_objection
from coil_tf.runs.journal import read_log
from coil_tf.training import fit
from coil_tf.twin.model import State, Twin
from coil_tf.twin.rollouts import Rollouts

pytestmark = pytest.mark.in_full
SMALL = {"advantage": False, "max_stages": 0, "pretrain_steps": 0, "finish_steps": 250, "hidden": [32]}


def twin_estimate(run):
    return run.result["evidence"]["estimated"]["by_twin"]


class Crash(Exception):
    pass


def test_a_policy_gets_past_its_operators_with_an_estimate_that_holds_and_resumes_exactly(monkeypatch):
    use_hyperparameters(monkeypatch, optimising_rate=5e-3)
    monkeypatch.setattr(session, "LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(session, "CHECKPOINT_SHARE", np.inf)
    dataset = heated_rooms(gains=np.tile([0.0, 0.3, 0.6], 40))
    run = Run(fit(dataset, SMALL, "run"))
    truth, estimate = room_return(run.actor), run.estimate
    assert run.result["findings"]["twin"]["kept"] and truth > dataset.returns.mean() + 1
    assert run.verdict["level"] == "promising" and estimate["low"] < truth < estimate["high"]

    def crash(now):
        if now.phase == "improving" and now.gradient_steps > run.result["gradient_steps"] - 780:
            raise Crash

    with pytest.raises(Crash):
        fit(dataset, SMALL | {"memory_budget": "1kB"}, "broken", callbacks=[crash])
    resumed = Run(fit(dataset, SMALL, "broken", resuming=True))
    assert same_weights(resumed, run) and read_log(resumed.path, "losses") == read_log(run.path, "losses")
    assert resumed.estimate == estimate


def test_a_twin_that_cannot_predict_is_found_out_early_and_changes_nothing():
    dataset = Dataset.from_arrays(*np.random.default_rng(0).normal(size=(3, 1500)), episode_length=30)
    run, without = (quick_run(dataset, **SMALL, twin=wanted) for wanted in (True, False))
    assert (
        run.stages == without.stages
        and "twin" not in str(run.result["candidates"])
        and not run.result["findings"]["twin"]["passed"]
    )
    assert run.result["gradient_steps"] - without.result["gradient_steps"] == 250
    assert "plain guess" in run.result["findings"]["twin"]["sentence"] and not twin_estimate(run)


def test_a_twins_test_does_not_depend_on_the_seed(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(1, 1), twin_steps=100)
    first, second = (quick_run(heated_rooms(), **SMALL, seed=seed).result["findings"]["twin"] for seed in (0, 1))
    assert first["state_error"] == second["state_error"] > 0 and first["passed"] == second["passed"]


def test_a_log_that_can_have_no_twin_says_why():
    arrays = heated_rooms(episodes=30).block_of(np.arange(30))
    scored = Dataset.from_arrays(arrays.observations, arrays.actions, episode_length=40, scores=np.arange(30))
    assert "no reward or cost for each step" in quick_run(scored).result["findings"]["twin"]["sentence"]
    assert "1,000 steps" in quick_run(heated_rooms(episodes=6)).result["findings"]["twin"]["sentence"]


@pytest.mark.parametrize(
    "gains, lost, objection",
    [((1, 1.2), 0.0, None), ((1, 1.2), 0.3, "unlike any"), ((1, -0.1), 0.0, "confirm"), ((0.2, 2), 0.0, "confirm")],
)
def test_a_gain_counts_only_if_each_judge_sees_it_on_known_ground(gains, lost, objection):
    episodes, noise = np.arange(50), np.random.default_rng(0).normal(0, 0.1, (50, 2))
    steps = [np.empty(0)] * 3
    before, after = Rollouts(episodes, np.zeros((50, 2)), 0.0, *steps), Rollouts(episodes, gains + noise, lost, *steps)
    found = twin_objection(before, after, DEFAULT)
    assert found is None if objection is None else objection in found


def test_a_step_on_written_out_numbers():
    """Two linear members, by which the first column moves by 1 and by 3 times the action. The second is replayed."""
    spec = Spec((Field("x", 2),), ("a",), (-1.0,), (1.0,))
    inputs = Inputs(spec, np.zeros(2, "f"), np.ones(2, "f"), history=2, change_gain=np.zeros(2, "f"))
    linear = np.zeros((2, 6, 4), "f")
    linear[:, 5, 0], linear[:, 0, 2] = (1, 3), 1
    weights = linear, np.zeros((2, 6, 4), "f"), np.float32([[[0, 0, 0, 99]], [[0, 0, 0, -99]]])
    seen = np.float32([[-1] * 6, [1] * 6])
    twin = Twin(inputs, np.array([False, True]), np.zeros(3, "f"), np.float32([2, 1, 10]), seen, True, weights, 0.5)
    state = State(tf.constant([[1.0, 0], [4, 0]]), tf.zeros([2, 3]))
    step = twin.step(state, tf.constant([[0.5], [1.0]]), tf.constant([[9.0, 7], [9, 8]]))
    assert np.array(step.state.rows).tolist() == [[2, 7], [10, 8]]
    assert np.array(step.state.past).tolist() == [[1, 0, 1], [4, 0, 1]]
    assert np.array(step[1:]) == pytest.approx(np.array([[10, 40], [1, 0], [0.5, 1], [0, 3]]))


def test_a_twin_that_misses_a_state_is_not_used():
    block = heated_rooms().block_of(np.arange(120))
    unlogged = np.repeat(np.random.default_rng(0).normal(0, 0.03, 120), 40)
    dataset = Dataset.from_arrays(block.observations, block.actions, block.rewards + unlogged, episode_length=40)
    run = quick_run(dataset, **SMALL)
    assert "not among the inputs" in run.result["findings"]["twin"]["sentence"] and not twin_estimate(run)

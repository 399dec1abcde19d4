"""The baselines: each loss against written-out numbers, and each method on a task whose best policy is known."""

import math

import numpy as np
import pytest
from helpers import linear_arrays, quick_run, write_hdf5
from hypothesis import given
from hypothesis import strategies as st

from coil_tf import CoilError, Dataset, load_dataset
from coil_tf.base.backend import keras, tf
from coil_tf.engine import critics, optimisers, returns, sac
from coil_tf.logs.log import End
from coil_tf.methods import awr, bail, cql, iql

c = tf.constant


@pytest.fixture(autouse=True)
def small_value_networks(monkeypatch):
    monkeypatch.setattr(iql, "HIDDEN", [64, 64])
    monkeypatch.setattr(bail, "HIDDEN", [32, 32])


def test_iql_losses():
    assert float(iql.expectile_loss(c([2.0, -1.0]), 0.9)) == pytest.approx((0.9 * 4 + 0.1 * 1) / 2)
    loss = iql.actor_loss(c([math.log(2) / 10, 9.0]), c([-1.0, -0.5]), 10.0)
    assert float(loss) == pytest.approx((2 * 1 + 100 * 0.5) / 2)


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, (0.7, 3, [0, 20])),
        ({"expectile": 0.9, "inverse_temperature": 10, "reward_shift": -1}, (0.9, 10, [-1, 0])),
        ({"inverse_temperature": 0, "reward_shift": 0}, (0.7, 0, [0, 1])),
    ],
    ids=["locomotion", "maze", "zeros"],
)
def test_iqls_options_reach_its_losses(monkeypatch, options, expected):
    given = {}

    class Stepped(Exception):
        pass

    def one_step(job, step, annealed):
        rows = job.rows.gather(np.arange(2))
        step(rows._replace(next_observations=rows.observations, terminals=tf.ones(2)), None, 0.0)
        raise Stepped

    def watch(name):
        real = getattr(iql, name)
        monkeypatch.setattr(iql, name, lambda *arguments: real(*given.setdefault(name, arguments)))

    for name in ("expectile_loss", "actor_loss", "bellman_loss"):
        watch(name)
    monkeypatch.setattr(iql, "train_on_transitions", one_step)
    dataset = Dataset.from_arrays([[0.0], [1.0]], [[-0.5], [0.5]], [0.0, 1.0], np.ones(2))
    with pytest.raises(Stepped):
        quick_run(dataset, method="iql", hidden=[2], **options)
    rewards = np.asarray(given["bellman_loss"][1]).tolist()
    assert (given["expectile_loss"][1], given["actor_loss"][2], rewards) == expected


def test_a_mazes_goal_is_a_true_end_on_request_as_iqls_authors_have_it():
    arrays = linear_arrays(episodes=2, length=10, observation_size=29)
    arrays["terminals"] = arrays["rewards"] = np.isin(np.arange(20), [4, 5])
    dataset = load_dataset(write_hdf5("antmaze-umaze-v2.hdf5", **arrays), done="terminals")
    assert dataset.lengths.tolist() == [5, 1, 4, 10]
    assert (dataset.ends == End.TERMINATED).tolist() == [True, True, False, False]


def test_iqls_options_are_its_own(cli):
    assert "--expectile does not apply to --method coil" in cli.refuses("train", "--expectile", 0.9)
    assert "--beta does not apply to --method iql" in cli.refuses("train", "--method", "iql", "--beta", 0.5)
    assert "--expectile must lie in" in cli.refuses("train", "--method", "iql", "--reward-shift", -1, "--expectile", 1)


def test_bellman_loss_stops_at_terminals():
    # The targets are 1 + 0.99 * 100 and 2.
    loss = critics.bellman_loss(c([[101.0, 2.0], [100.0, 5.0]]), c([1.0, 2.0]), c([0.0, 1.0]), c([100.0, 100.0]))
    assert float(loss) == pytest.approx(1 / 2 + 9 / 2, abs=1e-4)


def test_values_near_a_hundred_keep_their_differences_in_bfloat16():
    value = critics.value_model(1, [1], np.random.default_rng(0), "bfloat16")
    value.set_weights([np.ones((1, 1)), np.zeros(1), np.ones((1, 1)), np.full(1, 100)])
    assert value.layers[0].compute_dtype == "bfloat16"
    assert value(c([[0.125], [0.25]])).numpy().tolist() == [100.125, 100.25]


@pytest.mark.parametrize("kind", ["adam", "momentum"])
def test_the_fused_optimisers_take_the_steps_that_keras_own_do(kind):
    ours, theirs = (keras.Variable([1.0, -2.0]) for _ in range(2))
    library = keras.optimizers.Adam(beta_1=0.25, epsilon=1e-8) if kind == "adam" else keras.optimizers.SGD(momentum=0.9)
    fused = optimisers.adam([ours], 0.25) if kind == "adam" else optimisers.momentum([ours])
    assert isinstance(fused.optimiser, keras.optimizers.Optimizer)
    for descent in (fused, optimisers.Descent(library, [theirs])):
        for _ in range(5):
            descent.minimise(lambda descent=descent: tf.reduce_sum(descent.weights[0] ** 2), 0.1)
    assert ours.numpy() == pytest.approx(theirs.numpy(), abs=1e-4) and abs(ours.numpy()[0] - 1) > 0.3


def test_sac_losses():
    assert float(sac.actor_loss(c(0.5), c([-2.0, -4.0]), c([1.0, 3.0]))) == pytest.approx((-2 - 5) / 2)
    assert float(sac.temperature_loss(c(0.5), c([1.0, 3.0]), 3)) == pytest.approx(0.5)


def test_cql_gap():
    # Q of ln 1 and ln 3 at densities 1/2 and 1/4 sum to 2 + 12; the second critic's, of 0 and 0, to 2 + 4.
    gap = cql.conservative_gap(tf.math.log([[[1.0, 3.0]], [[1.0, 1.0]]]), tf.math.log([[0.5, 0.25]]), c([[1.0], [0.5]]))
    assert float(gap) == pytest.approx(math.log(14) - 1 + math.log(6) - 0.5)


def test_awr_losses():
    assert float(awr.critic_loss(c([1.0, 0.0]), c([300.0, 100.0]))) == pytest.approx(0.5 * (4 + 1) / 2)
    assert float(awr.actor_loss(c([[1.2]]), c([-2.0]), c([3.0]))) == pytest.approx(6 + 5 * 0.2**2)
    assert awr.advantage_weights(np.array([4.0, 8.0])) == pytest.approx([1 / math.e, math.e], rel=1e-4)
    assert awr.advantage_weights(np.r_[np.zeros(99), 1]).max() == pytest.approx(20)


@given(st.lists(st.tuples(st.integers(1, 8), st.booleans()), min_size=1, max_size=5), st.floats(0, 1))
def test_lambda_returns_follow_their_recursion(episodes, mixing):
    lengths, terminated = map(np.array, zip(*episodes, strict=True))
    rewards, v = np.random.default_rng(0).normal(size=(2, lengths.sum()))
    expected = np.zeros_like(v)
    for end, length, ended in zip(np.cumsum(lengths), lengths, terminated, strict=True):
        following = later = 0 if ended else v[end - 1]
        for t in reversed(range(end - length, end)):
            expected[t] = later = rewards[t] + 0.9 * ((1 - mixing) * following + mixing * later)
            following = v[t]
    assert returns.lambda_returns(rewards, v, lengths, terminated, 0.9, mixing) == pytest.approx(expected)


def test_bail_pieces():
    assert bail.envelope_loss(c([1.0, 5.0]), c([3.0, 2.0])).numpy().tolist() == [4000, 9]
    assert bail.best_steps(np.array([1.0, 8.0]), np.array([2.0, 10.0]), 0.5).tolist() == [1]
    assert bail.best_steps(np.array([-3.0, -12.0]), np.array([-2.0, -4.0]), 0.5).tolist() == [0]
    # The last state is most like the second, so an episode cut after r0..r3 goes on with r1, r2, ...
    rewards, weights = np.array([1.0, 2, 4, 8]), 0.99 ** np.arange(4)
    sums = returns.discounted_sums(rewards, np.array([4]), 0.99)
    augmented = bail.augmented_returns(sums, np.array([[0.0], [5.0], [1.0], [5.0]]))
    assert augmented == pytest.approx([weights @ r for r in ([1, 2, 4, 8], [2, 4, 8, 2], [4, 8, 2, 4], [8, 2, 4, 8])])


def aiming_task():
    """One step; the best action is half the observation, and the log's are random."""
    random = np.random.default_rng(0)
    observations, actions = random.choice([-1.0, 1.0], (3000, 1)), random.uniform(-1, 1, (3000, 1))
    return Dataset.from_arrays(observations, actions, 3 - 4 * np.abs(actions - observations / 2), np.ones(3000))


@pytest.mark.parametrize(
    "options, tolerance",
    [
        ({"method": "bc", "top": 0.1, "steps": 300}, 0.05),
        ({"method": "return-ordered-bc", "n": 300, "stage_steps": 100, "learning_rate": 1e-3, "average": 0.0}, 0.1),
        ({"method": "buffer-shrinking-bc", "stage_steps": 200, "learning_rate": 1e-3, "average": 0.0}, 0.1),
        ({"method": "awr", "steps": 6000, "learning_rate": 1e-3}, 0.2),
        ({"method": "bail", "steps": 300, "batch_size": 64}, 0.1),
        ({"method": "iql", "steps": 1000, "batch_size": 64}, 0.15),
        ({"method": "cql", "steps": 1000, "batch_size": 16, "learning_rate": 1e-3, "hidden": [64, 64]}, 0.2),
    ],
    ids=lambda value: value["method"] if isinstance(value, dict) else "",
)
def test_each_method_learns_to_aim(options, tolerance):
    assert quick_run(aiming_task(), holdout=0.0, **options).actor([[-1], [1]]).ravel() == pytest.approx(
        [-0.5, 0.5], abs=tolerance
    )


@pytest.mark.parametrize("method", ["iql", "cql"])
def test_two_episodes_are_stitched_together(method):
    """From the start, left pays 1 and ends, and right leads on. There, right pays 10 and left nothing.

    No episode from the start goes right twice, so its returns say "left". Other episodes begin in the middle.
    """
    start, middle, random = [1.0, 0.0], [0.0, 1.0], np.random.default_rng(0)
    kinds = [([start], [-0.6], [1]), ([start, middle], [0.6, -0.6], [0, 0]), ([middle], [0.6], [10])]
    dataset = Dataset.from_episodes(
        [{"obs": o, "act": a + random.normal(0, 0.1, len(a)), "rew": r, "done": True} for o, a, r in kinds * 100],
        action_low=-1, action_high=1,
    )  # fmt: skip
    options = {"steps": 1500, "batch_size": 16, "learning_rate": 1e-3, "holdout": 0.0, "hidden": [128, 128]}
    actor = quick_run(dataset, method=method, **options).actor
    assert actor([start, middle]).min() > 0.3


def test_naive_curricula_go_by_return():
    dataset = Dataset.from_arrays(**linear_arrays(episodes=10))
    worst_first = np.argsort(dataset.returns).tolist()
    ordered, shrinking = (
        quick_run(dataset, method=m, stage_steps=1).stages for m in ("return-ordered-bc", "buffer-shrinking-bc")
    )
    assert [stage["picked"] for stage in ordered] == [worst_first[i : i + 2] for i in range(0, 10, 2)]
    assert [stage["picked"][::-1] for stage in shrinking] == [worst_first[i:] for i in range(0, 10, 2)]


@pytest.mark.parametrize("method", ["awr", "bail", "cql", "iql"])
def test_a_method_says_what_it_lacks(method):
    arrays = linear_arrays()
    if method != "iql":
        with pytest.raises(CoilError, match="needs continuous"):
            quick_run(Dataset.from_arrays(**arrays | {"actions": np.arange(360) % 2}), method=method)
    with pytest.raises(CoilError, match="needs a reward a step"):
        quick_run(Dataset.from_arrays(**arrays | {"rewards": None}, scores=np.arange(12)), method=method)

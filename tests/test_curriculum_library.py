"""The curriculum with a model and a loop of one's own, and `evaluate` on a policy that is not ours."""

import gymnasium
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from helpers import ROOT, linear_arrays, linear_dataset
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError
from coil_tf.base.backend import keras
from coil_tf.data import pipeline
from coil_tf.evaluation import evaluate, video


@pytest.fixture(scope="module")
def dataset():
    return linear_dataset()


def test_each_pass_of_the_pipeline_has_every_step_once_in_a_new_order(dataset, monkeypatch):
    monkeypatch.setattr(pipeline, "BYTES_AT_ONCE", 1000)
    batches, arrays = dataset.to_tf_data([1, 3], batch_size=16), linear_arrays()
    wanted = np.c_[arrays["observations"], arrays["actions"]][np.r_[30:60, 90:120]]
    first, second = (np.vstack([np.hstack(pair) for pair in batches]) for _ in range(2))
    assert len(batches) == 4 and not np.array_equal(first, second)
    assert first[first[:, 0].argsort()] == pytest.approx(wanted[wanted[:, 0].argsort()], abs=1e-6)
    assert np.hstack(next(iter(dataset.to_tf_data([1, 3], shuffle=False)))) == pytest.approx(wanted, abs=1e-6)


def test_the_pipeline_gives_pictures_by_name_and_discrete_actions_as_logged():
    pictures = np.arange(20, dtype=np.uint8)[:, None, None, None] * np.ones((32, 32, 3), np.uint8)
    logged = np.array([1, 3] * 10)
    data = coil_tf.Dataset.from_arrays({"front": pictures}, logged, episode_length=10, action_type="discrete")
    observations, actions = next(data.to_tf_data(shuffle=False).as_numpy_iterator())
    assert np.array_equal(observations["front"], pictures) and np.array_equal(actions, logged)


@given(beta=st.floats(0, 1), episodes=st.lists(st.integers(0, 11), min_size=1, max_size=5))
def test_a_score_is_a_quantile_of_the_episodes_steps(dataset, beta, episodes):
    scores = coil_tf.score_episodes(dataset, lambda seen, actions: seen[:, 3] + actions[:, 0], episodes, beta=beta)
    steps = [dataset.episode(episode) for episode in episodes]
    ordered = [np.sort(own["observations"][:, 3] + own["actions"][:, 0]) for own in steps]
    assert scores.tolist() == [values[min(int(beta * 30 + 1e-9), 29)] for values in ordered]


def test_steps_without_a_logged_action_are_neither_scored_nor_cloned(monkeypatch):
    monkeypatch.setattr(pipeline, "BYTES_AT_ONCE", 500)
    data = linear_dataset(episodes=3)
    data.unacted_rows = np.arange(59)
    scores = coil_tf.score_episodes(data, lambda seen, actions: seen[:, 0], beta=0)
    seen = [data.episode(index)["observations"][:, 0] for index in (1, 2)]
    assert scores.tolist() == [-np.inf, seen[0][-1], seen[1].min()]
    assert sum(len(actions) for _, actions in data.to_tf_data()) == 31


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: data.to_tf_data([12]), "whole numbers from 0 to 11"),
        (lambda data: coil_tf.score_episodes(data, lambda seen, actions: actions), "sum it to one number a step"),
        (lambda data: coil_tf.score_episodes(data, lambda seen, actions: seen[:, 0] * np.nan), "gave NaN"),
        (lambda data: coil_tf.Pool(None), "give the dataset rewards or scores"),
        (lambda data: coil_tf.Pool(data.returns, [0, 1]).pick(np.zeros(12)), "each of its 2 episodes"),
        (lambda data: coil_tf.Pool(data.returns, [0, 1]).advance([2]), "not in the pool"),
        (lambda data: coil_tf.evaluate(lambda seen: 0), "names no environment"),
        (lambda data: coil_tf.evaluate(lambda seen: [0, 0], "Pendulum-v1"), r"gave \[0 0\], which is no action of Box"),
        (lambda data: coil_tf.evaluate(lambda seen: np.nan, "Pendulum-v1"), "gave nan"),
        (lambda data: coil_tf.evaluate(lambda seen: 0.5, "CartPole-v1"), r"no action of Discrete\(2\)"),
        (lambda data: coil_tf.evaluate(linear_model(np.ones((5, 1))), "Pendulum-v1"), r"the model fails .*5"),
    ],
)
def test_a_mistake_is_named(dataset, call, message):
    with pytest.raises(CoilError, match=message):
        call(dataset)


def linear_model(kernel):
    model = keras.Sequential([keras.Input([len(kernel)]), keras.layers.Dense(kernel.shape[1], use_bias=False)])
    model.set_weights([kernel])
    return model


def test_a_function_meets_the_episodes_that_an_actor_does(pendulum_run):
    own = coil_tf.evaluate(pendulum_run, episodes=2, seed=3)
    for function in (lambda observation: pendulum_run.actor(observation), pendulum_run.actor.controller()):
        result = coil_tf.evaluate(function, "Pendulum-v1", episodes=2, seed=3)
        assert result.returns == pytest.approx(own.returns, rel=1e-2) and result.verdict is None


def test_a_keras_models_scores_choose_a_discrete_action():
    gains = np.array([0, 0.5, 10, 2])
    by_model = coil_tf.evaluate(linear_model(np.c_[-gains, gains]), "CartPole-v1", episodes=2)
    by_function = coil_tf.evaluate(lambda seen: seen @ gains > 0, lambda: gymnasium.make("CartPole-v1"), episodes=2)
    assert by_model.returns == by_function.returns == [500, 500]


def test_a_function_with_a_memory_is_reset_for_each_episode():
    class Counter:
        def __init__(self):
            self.calls = []

        def reset(self):
            self.calls.append(0)

        def __call__(self, observation):
            self.calls[-1] += 1
            return 0

    counter = Counter()
    assert coil_tf.evaluate(counter, "CartPole-v1", episodes=3).returns == counter.calls


def test_a_function_is_filmed_by_playing_its_actions_back(monkeypatch):
    filmed = []
    monkeypatch.setattr(evaluate, "record_video", lambda *given: filmed.extend(given[0]) or video.record_video(*given))
    result = coil_tf.evaluate(lambda observation: 1, "CartPole-v1", episodes=1, video="clip.gif")
    assert result.video == "clip.gif" and filmed == [1] * int(result.returns[0])


def test_the_notebooks_picks_rise_in_thirty_lines():
    cells = nbformat.read(ROOT / "notebooks" / "curriculum.ipynb", 4).cells
    code = "\n".join([cell.source for cell in cells if cell.cell_type == "code"][1:])  # the first installs
    assert len([line for line in code.splitlines() if line]) <= 30
    plt.switch_backend("agg")
    found = {}
    exec(code.replace("2, 200, 20", "8, 30, 1"), found)
    stages, returns = plt.gca().collections[0].get_offsets().T
    plt.close("all")
    assert np.corrcoef(stages, returns)[0, 1] > 0.4 and not found["pool"]
    assert found["result"].mean_return > 100

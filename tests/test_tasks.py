"""Several tasks in one robot dataset."""

import numpy as np
import pandas as pd
import pytest
import writers
from helpers import quick_run
from hypothesis import given
from hypothesis import strategies as st
from robots import BINS, TEXTS, carry, two_bins, write_lerobot

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.data.task_returns import within_tasks
from coil_tf.recordings.findings import check_recordings, doubts
from coil_tf.reports.wording import verdict_lines

STATE = "observation.state"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bins")
    dataset = coil_tf.convert(write_lerobot(folder / "log", two_bins(), TEXTS), out=folder / "dataset")
    return quick_run(dataset, folder / "run", method="bc", steps=600, hidden=(64, 64))


def texts_of(dataset):
    return [dataset.spec.extras.task.labels[place] for place in dataset.tasks]


@pytest.mark.parametrize("version", [2, 3])
def test_lerobot_tasks_are_read_with_their_own_indices(tmp_path, version):
    episodes = [episode | {"task_index": 2 * episode["task_index"]} for episode in two_bins(6)]
    dataset = coil_tf.load_dataset(write_lerobot(tmp_path / "log", episodes, ["zip it", "unused", "N/A"], version))
    assert dataset.spec.extras.task.indices == ((0, "zip it"), (2, "N/A"))
    assert texts_of(dataset) == ["zip it", "N/A"] * 3


def test_rlds_instructions_are_tasks(tmp_path):
    episodes = [episode | {"rew": np.zeros(25)} for episode in two_bins(6)[::-1]]
    dataset = coil_tf.load_dataset(writers.rlds(episodes, tmp_path, instruction="language_instruction"))
    assert dataset.spec.extras.task.indices == tuple(enumerate(TEXTS))
    assert texts_of(dataset) == TEXTS[::-1] * 3


def test_one_task_however_spelled_is_no_input(tmp_path):
    dataset = coil_tf.load_dataset(write_lerobot(tmp_path / "log", two_bins(6), ["Reach it.", "reach it"]))
    assert not dataset.spec.extras.size and not dataset.warnings


def test_texts_that_seldom_repeat_are_left_out_with_a_warning(tmp_path):
    episodes = [episode | {"task_index": min(index, 8)} for index, episode in enumerate(two_bins(10))]
    dataset = coil_tf.load_dataset(write_lerobot(tmp_path / "log", episodes, [f"take {n}" for n in range(9)]))
    assert not dataset.spec.extras.size
    assert "9 different texts for 10 episodes" in dataset.warnings[0]


def test_an_index_named_as_an_observation_stays_a_number(tmp_path):
    dataset = coil_tf.load_dataset(
        write_lerobot(tmp_path / "log", two_bins(6), TEXTS), observation=[STATE, "task_index"]
    )
    assert (dataset.spec.observation_size, dataset.spec.extras.size) == (3, 0)


@pytest.mark.parametrize("task", [0, 1])
def test_the_policy_does_the_task_that_is_asked_for(run, task):
    for asked in ({"task": TEXTS[task].upper()}, {"task": task}, {"task_index": np.int64(task)}):
        control = run.actor.controller()
        episode = carry(lambda joints: control({STATE: joints} | asked), np.random.default_rng(5))  # noqa: B023
        assert np.abs(episode["obs"][-1] - BINS[task]).max() < 5


def test_a_call_without_a_known_task_is_refused(run):
    for call in (run.actor, run.actor.controller(), run.policy.act):
        with pytest.raises(coil_tf.CoilError, match=r"must be told its task.*0 \(put it in the left bin\)"):
            call(np.zeros((1, 2), np.float32))
    with pytest.raises(coil_tf.CoilError, match="has not learned the task 'dance'"):
        run.actor({STATE: [0, 0], "task": "dance"})
    with pytest.raises(coil_tf.CoilError, match="must be told its task"):
        coil_tf.predict(run, pd.DataFrame({STATE: [[0.0, 0.0]]}))


def test_every_runtime_takes_the_text_or_the_index(run, tmp_path):
    litert, onnx = pytest.importorskip("ai_edge_litert.interpreter"), pytest.importorskip("onnxruntime")
    states, words = np.zeros((4, 2), np.float32), np.array([TEXTS[1], "0", "1", "dance"], object)
    expected = run.actor({STATE: states[:3], "task_index": [1, 0, 1]})
    assert expected[1, 0] < -5 < 5 < expected[0, 0]
    paths = {format: str(coil_tf.export(run, format=format)) for format in ("savedmodel", "tflite", "onnx")}
    served = tf.saved_model.load(paths["savedmodel"]).signatures["serving_default"]
    lite = litert.Interpreter(paths["tflite"]).get_signature_runner()
    for actions in (
        served(observation=tf.constant(states), task=tf.constant(words))["action"].numpy(),
        lite(observation=states, task=words.astype(bytes))["action"],
        onnx.InferenceSession(paths["onnx"]).run(["action"], {"observation": states, "task": words})[0],
    ):
        np.testing.assert_allclose(actions[:3], expected, atol=1e-3)
        assert np.isnan(actions[3]).all()
    np.testing.assert_allclose(
        run.policy.act({STATE: states[:3], "task_index": np.array([1, 0, 1])}), expected, atol=1e-3
    )
    table = coil_tf.predict(run, pd.DataFrame({STATE: list(states[:3]), "task_index": [1, 0, 1]}))
    np.testing.assert_allclose(table["action[0]"], expected[:, 0], atol=1e-3)


def test_a_later_log_of_one_new_task_adds_to_the_tasks(run, tmp_path):
    later = write_lerobot(tmp_path / "later", two_bins(8)[::2], ["wave"])
    tuned = coil_tf.train(later, init=run.path, method="bc", steps=1, learning_rate=1e-7, evaluate=False)
    assert tuned.actor.spec.extras.task.indices == ((0, TEXTS[0]), (1, TEXTS[1]), (2, "wave"))
    asked = {STATE: [0, 0], "task": 1}
    np.testing.assert_allclose(tuned.actor(asked), run.actor(asked), atol=0.01)


def test_merged_datasets_keep_each_episodes_task(tmp_path):
    parts = [write_lerobot(tmp_path / texts[1], two_bins(4), texts) for texts in (["a", "b"], ["b", "c"])]
    merged = coil_tf.Dataset.merge(map(coil_tf.load_dataset, parts))
    assert texts_of(merged) == list("ababbcbc")
    assert merged.spec.extras.task.indices == ((0, "a"), (1, "b"), (2, "c"))


def test_a_task_that_pays_less_has_its_share_of_the_best(tmp_path):
    episodes = [e | {"rew": np.full(25, n // 2 + 100.0 * e["task_index"])} for n, e in enumerate(two_bins())]
    dataset = coil_tf.load_dataset(write_lerobot(tmp_path / "log", episodes, TEXTS))
    assert set(np.argsort(dataset.fair_returns)[-4:]) == {16, 17, 18, 19}


def test_a_success_leads_however_rare():
    returns, tasks = np.array([1.0, 1, 1, 0, 0, 0, 0, 1]), np.arange(8) // 4
    assert within_tasks(returns, tasks).tolist() == returns.tolist()


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 2)), min_size=1, max_size=30))
def test_the_order_within_a_task_is_kept_and_each_best_is_at_the_top(pairs):
    returns, tasks = np.array(pairs, float).T
    ranked = within_tasks(returns, tasks)
    for own in (tasks == task for task in set(tasks)):
        assert (np.diff(ranked[own][np.argsort(returns[own])]) >= -1e-9).all()
        assert ranked[own].max() == pytest.approx(ranked.max())


def test_results_are_shown_by_task(run):
    assert [(own["task"], own["episodes"]) for own in run.result["evidence"]["tasks"]] == [(text, 10) for text in TEXTS]
    assert sum(f'Task "{text}": 10 episodes' in line for text in TEXTS for line in verdict_lines(run)) == 2


def test_a_task_without_good_episodes_is_a_doubt(run, tmp_path):
    dataset = coil_tf.load_dataset(write_lerobot(tmp_path / "log", two_bins(), TEXTS))
    [doubt] = doubts(check_recordings(run.actor, dataset, np.arange(0, 20, 2), np.empty(0, int)))
    assert f"has not learned these tasks: {TEXTS[1]}." in doubt

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import writers
from gymnasium import spaces
from helpers import QUICK_FLAGS, contents, linear_arrays, linear_dataset, write_hdf5
from hypothesis import example, given, settings
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf


@pytest.mark.parametrize("format", writers.WRITERS)
@settings(max_examples=8)
@given(st.lists(st.integers(1, 6), min_size=2, max_size=12), st.integers(1, 12), st.integers(1, 3))
@example([1, 1], 1, 1)
@example([2] * 12, 11, 2)
def test_random_episodes_come_back(format, lengths, observation_size, action_size):
    episodes = writers.random_episodes(lengths, observation_size, action_size)
    path = writers.WRITERS[format](episodes, Path(tempfile.mkdtemp(dir=".")))
    dataset = coil_tf.convert(path, out="data", overwrite=True)
    assert contents(dataset) == writers.expected(episodes)
    assert dataset.returns.tolist() == [episode["rew"].sum() for episode in episodes]


@pytest.mark.parametrize("storage", ["hdf5", "arrow"])
def test_minari_with_dict_observations_and_no_environment(cli, tmp_path, storage):
    random = np.random.default_rng(0)
    space = spaces.Dict(
        bits=spaces.MultiBinary(5), door=spaces.Discrete(2), eye=spaces.Box(0, 255, (32, 32, 3), np.uint8)
    )
    observations = {"bits": random.integers(2, size=(9, 5), dtype=np.int8), "door": random.integers(2, size=9)}
    observations["eye"] = np.zeros((9, 32, 32, 3), np.uint8)
    episodes = [{"obs": observations, "act": random.integers(5, size=8), "rew": np.full(8, float(i))} for i in range(4)]
    writers.minari_dataset(episodes, tmp_path / "store", storage, space, spaces.Discrete(8))
    said = cli("train", "log-v0", "--out", "run", *QUICK_FLAGS).err
    assert "pictures in eye; --pictures turns them on" in said
    actor = coil_tf.load_policy("run")
    assert actor.observation_names == ["bits", "door"] and actor.spec.labels == tuple(range(8))
    assert actor({"door": 1, "bits": [0, 1, 0, 1, 1]}) == actor([0, 1, 0, 1, 1, 1])


def test_rlds_with_words_a_mask_and_a_cost():
    number, text = {"tensor": {"dtype": "float32"}}, {"text": {}}
    flags = {"tensor": {"dtype": "bool", "shape": {"dimensions": ["2"]}}}
    observation = {"featuresDict": {"features": {"x": number, "light": {"tensor": {"dtype": "string"}}}}}
    step = {"featuresDict": {"features": {"observation": observation, "action": text, "cost": number, "legal": flags}}}
    schema = {"featuresDict": {"features": {"steps": {"sequence": {"feature": step}}}}}
    Path("log").mkdir()
    Path("log/features.json").write_text(json.dumps(schema))
    Path("log/dataset_info.json").write_text(json.dumps({"splits": [{"name": "train"}]}))
    record = tf.train.Example()
    features = record.features.feature
    features["steps/observation/x"].float_list.value.extend([1, 2, 3])
    features["steps/observation/light"].bytes_list.value.extend([b"red", b"green", b"red"])
    features["steps/action"].bytes_list.value.extend([b"stop", b"go", b"stop"])
    features["steps/cost"].float_list.value.extend([1, 1, 2])
    features["steps/legal"].int64_list.value.extend([0, 1, 1, 1, 0, 1])
    with tf.io.TFRecordWriter("log/log-train.tfrecord-00000-of-00001") as writer:
        writer.write(record.SerializeToString())
    dataset = coil_tf.convert("log", mask="legal")
    assert dataset.spec.labels == ("go", "stop") and dataset.costs and dataset.returns.tolist() == [-4]
    assert next(dataset.blocks()).extras.tolist() == [[1, 0, 1], [0, 1, 1], [1, 0, 1]]
    with pytest.raises(CoilError, match="--done does not apply to the format rlds"):
        coil_tf.convert("log", done="legal")


def test_text_alone_is_refused():
    with pytest.raises(CoilError, match="observations are text"):
        Dataset.from_arrays(["a", "b", "a", "b"], np.zeros(4), np.zeros(4), [0, 0, 0, 1])


@pytest.mark.parametrize(
    "values, options, labels",
    [
        ([20.0, 30.0, 40.0, 50.0], {}, ()),
        ([20.0, 30.0, 40.0, 50.0], {"action_type": "discrete"}, (20, 30, 40, 50)),
        ([0.0, 1.0, 1.0, 0.0], {}, (0, 1)),
        ([0.0, 1.0, 1.0, 0.0], {"action_type": "continuous"}, ()),
        ([-1.0, 0.0, 1.0, 0.0], {}, (-1, 0, 1)),
        ([-1.0, 1.0, 1.0, -1.0], {}, ()),
        ([0.0, 0.0, 0.0, 0.0], {"env": "CartPole-v1"}, (0, 1)),
    ],
)
def test_discrete_or_continuous(values, options, labels):
    dataset = Dataset.from_arrays(np.eye(4), values, np.ones(4), [0, 0, 0, 1], **options)
    assert dataset.spec.labels == labels and np.ravel(dataset.episode(0)["actions"]).tolist() == values
    assert any("--action-type" in note for note in dataset.notes) == (not options)


def test_bounds_come_from_the_options_then_the_environment_then_the_data():
    arrays = linear_arrays(observation_size=3, low=[-0.5], high=[0.25])
    assert Dataset.from_arrays(**arrays).spec.high == (np.float32(arrays["actions"].max()),)
    spec = Dataset.from_arrays(**arrays, env="Pendulum-v1", action_high=1).spec
    assert (spec.low, spec.high) == ((-2,), (1,))
    with pytest.raises(CoilError, match="2 values for 1 action column;"):
        Dataset.from_arrays(**arrays, action_low="0,1")


def test_the_wrong_environment_is_refused_when_converting(cli):
    log = write_hdf5("log.h5", **linear_arrays())
    assert "4 observation values and 2 continuous actions, but Hopper-v5 has 11" in cli.refuses(
        "convert", "auto", log, "--env", "Hopper-v5"
    )
    assert "Gymnasium has no Hoper-v5" in cli.refuses("convert", "auto", log, "--env", "Hoper-v5")


def test_python_objects_give_the_same_dataset(tmp_path):
    episodes = writers.random_episodes([3, 1, 4])
    obs, act, rew, ids, last = writers.flat(episodes)
    shuffled = np.argsort(np.concatenate([np.arange(n) for n in (3, 1, 4)]), kind="stable")
    for dataset in (
        Dataset.from_arrays(obs, act, rew, last),
        Dataset.from_arrays({"b": obs[:, 1:], "a": obs[:, 0]}, act.tolist(), rew, timeouts=last),
        Dataset.from_arrays(obs[shuffled], act[shuffled], rew[shuffled], episode_ids=ids[shuffled]),
        Dataset.from_episodes(iter(writers.trajectories(episodes))),
        Dataset.from_dataframe(writers.frame(episodes).drop(columns="done").set_index("episode")),
        Dataset.from_dataframe(writers.frame(episodes, vectors=True)),
        coil_tf.load_dataset(writers.minari_dataset(episodes, tmp_path)),
    ):
        assert contents(dataset) == writers.expected(episodes)


def test_arrays_without_any_end_are_not_taken_for_one_episode():
    with pytest.raises(CoilError, match="--episode-length"):
        Dataset.from_arrays(np.eye(4), np.ones(4) / 2, np.ones(4), np.zeros(4))


def test_merging_keeps_episodes_and_unites_labels():
    def worded(*words):
        return Dataset.from_dataframe({"episode": [0, 0], "obs": [0.5, 1.5], "action": words, "reward": [1, 2]})

    first, second = worded("up", "left"), worded("down", "up")
    merged = Dataset.merge([first, second])
    assert merged.spec.labels == ("down", "left", "up") and contents(merged) == contents(first) + contents(second)
    with pytest.raises(CoilError, match="cannot merge"):
        Dataset.merge([first, linear_dataset()])


def test_minari_reads_what_is_exported():
    episodes = writers.random_episodes([3, 1, 4], action_size=1)
    dataset = Dataset.from_episodes(writers.trajectories(episodes), env="Pendulum-v1")
    exported = dataset.to_minari("mine/log-v0")
    assert [e.observations.tolist() for e in exported.iterate_episodes()] == [e["obs"].tolist() for e in episodes]
    again = coil_tf.load_dataset("mine/log-v0")
    assert contents(again) == contents(dataset) and again.environment.id == "Pendulum-v1"
    with pytest.raises(CoilError, match="unused id"):
        dataset.to_minari("mine/log-v0")


def test_inspect_draws_returns_and_warns_of_what_will_hurt(cli):
    arrays = linear_arrays(episodes=4) | {"rewards": np.ones(120)}
    arrays["observations"][:, 3] = 3.0
    said = cli("inspect", write_hdf5("log.h5", **arrays), "--action-low", "-0.5", "--action-high", "0.5").out
    for phrase in ("observation[3]", "are clipped", "All returns are equal", "Very few episodes (4)", "#### 4"):
        assert phrase in said
    assert "Warning" not in cli("inspect", "demo").out

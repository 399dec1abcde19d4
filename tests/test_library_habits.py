"""What other libraries do to their logs without saying so: scaled actions, one flag for every end, success."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import writers
from helpers import write_hdf5

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.logs.log import End

TRUE_END, TIME_OUT = End.TERMINATED, End.TRUNCATED
PENDULUM = {"env": "Pendulum-v1"}


def rllib_log(actions, by_policy=True, parquet=False, lengths=None, flag="terminateds"):
    rows, lengths = len(actions), lengths or [len(actions)]
    ids = np.repeat(np.arange(len(lengths)), lengths)
    columns = {"actions": [[action] for action in actions], "rewards": [1.0] * rows, "eps_id": ids.tolist()}
    columns[flag] = (np.diff(ids, append=-1) != 0).tolist()
    if by_policy:
        columns["action_dist_inputs"] = [[0.0, 0.0]] * rows
    observations = np.arange(3.0 * rows).reshape(rows, 3)
    if parquet:
        pd.DataFrame(columns | {"obs": [*map(writers.packed, observations)]}).to_parquet("run.parquet")
        return "run.parquet"
    Path("output.json").write_text(json.dumps({"type": "SampleBatch", "obs": writers.packed(observations), **columns}))
    return "output.json"


def actions_of(dataset):
    return dataset.episode(0)["actions"].ravel().tolist()


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize(
    "logged, by_policy, options, taken",
    [
        ([-1.0, 0.25, 0.5], True, PENDULUM, [-2, 0.5, 1]),
        ([-1.0, 0.25, 0.5], False, PENDULUM, [-2, 0.5, 1]),
        ([-1.75, 0.25, 1.875], True, PENDULUM, [-2, 0.5, 2]),  # a Gaussian overshoots, and RLlib clips it
        ([-1.0, 0.25, 0.5], True, {"action_low": 0, "action_high": 80}, [0, 50, 60]),
        ([-1.0, 0.25, 0.5], True, PENDULUM | {"action_high": 1.5}, [-2, 0.5, 1]),
        ([-2.0, 0.25, 2.0], True, PENDULUM, [-2, 0.25, 2]),
        ([-1.5, 0.25, 0.5], False, PENDULUM, [-1.5, 0.25, 0.5]),
        ([20.5, 30.0, 40.0], True, {"action_low": 0, "action_high": 80}, [20.5, 30, 40]),
        ([0.25, 0.5, 0.75], False, {"action_low": 0, "action_high": 1}, [0.25, 0.5, 0.75]),
        ([-1.0, 0.25, 0.5], True, PENDULUM | {"action_scale": "raw"}, [-1, 0.25, 0.5]),
    ],
)
def test_rllib_actions_are_those_that_the_environment_got(parquet, logged, by_policy, options, taken):
    dataset = coil_tf.convert(rllib_log(logged, by_policy, parquet), **options)
    assert actions_of(dataset) == taken
    assert any("were rescaled" in note for note in dataset.notes) == (taken != logged)


def test_rllib_actions_without_bounds_get_a_warning():
    dataset = coil_tf.convert(rllib_log([-1.0, 0.25, 0.5]))
    assert actions_of(dataset) == [-1, 0.25, 0.5] and "the policy will answer on it" in dataset.warnings[0]
    assert not coil_tf.convert("output.json", action_scale="raw").warnings
    assert not coil_tf.convert(rllib_log([0, 1, 1])).warnings


def test_scaled_actions_in_another_format_are_rescaled_only_if_asked():
    arrays = np.eye(3), [-1.0, 0.25, 1.0], np.ones(3), [0, 0, 1]
    dataset = Dataset.from_arrays(*arrays, **PENDULUM)
    assert actions_of(dataset) == [-1, 0.25, 1] and "--action-scale normalized" in dataset.warnings[0]
    assert actions_of(Dataset.from_arrays(*arrays, **PENDULUM, action_scale="normalized")) == [-2, 0.5, 2]
    with pytest.raises(CoilError, match="needs the bounds"):
        Dataset.from_arrays(*arrays, action_scale="normalized")


def test_a_choice_beside_scaled_amounts_is_kept():
    actions = {"door": np.array([0, 1, 2]), "heat": np.array([-1.0, 0.5, 1.0])}
    options = {"action_low": 0, "action_high": 8, "action_scale": "normalized"}
    assert actions_of(Dataset.from_arrays(np.eye(3), actions, np.ones(3), [0, 0, 1], **options)) == [0, 0, 1, 6, 2, 8]


def lerobot_log(lengths=(2, 2, 2), **columns):
    episodes = writers.random_episodes(lengths)
    Path("robot").mkdir()
    file = writers.lerobot(episodes, Path("robot")) / "data/chunk-000/file-000.parquet"
    changed = pd.read_parquet(file).assign(**{f"next.{name}": column for name, column in columns.items()})
    changed.dropna(axis=1, how="all").to_parquet(file)
    return "robot"


def flags(text):
    return [digit == "1" for digit in text.replace(" ", "")]


@pytest.mark.parametrize("ends", [{}, {"done": None, "terminated": flags("01 00 01")}])
def test_lerobot_time_outs(ends):
    dataset = coil_tf.convert(lerobot_log(truncated=flags("00 01 00"), **ends))
    assert dataset.ends.tolist() == [TRUE_END, TIME_OUT, TRUE_END]


def test_lerobot_success_is_the_score_where_there_is_no_reward():
    assert coil_tf.convert(lerobot_log(reward=None, success=flags("01 00 10"))).returns.tolist() == [1, 0, 1]


def test_lerobot_success_that_never_differs_is_no_score():
    assert coil_tf.convert(lerobot_log(reward=None, success=flags("01 01 01"))).returns is None


def test_lerobot_success_is_offered_beside_rewards():
    dataset = coil_tf.convert(lerobot_log(reward=2.0, success=flags("01 00 10")))
    assert dataset.returns.tolist() == [4, 4, 4] and any("--score next.success" in note for note in dataset.notes)
    assert coil_tf.convert("robot", score="next.success").returns.tolist() == [1, 0, 1]


def test_success_among_arrays_is_offered_and_counts_once_reached():
    columns = {"obs": np.eye(6), "actions": np.arange(6) / 7, "dones": flags("001 001"), "is_success": flags("010 000")}
    np.savez("log.npz", **columns)
    assert any("--score is_success" in note for note in coil_tf.convert("log.npz").notes)
    assert coil_tf.convert("log.npz", score="is_success").returns.tolist() == [1, 0]


def test_a_table_may_write_success_only_where_it_holds():
    table = {"episode": [1, 1, 2, 2], "obs": np.arange(4.0), "action": np.arange(4) / 7}
    assert Dataset.from_dataframe(table | {"success": [1, None, None, None]}, score="success").returns.tolist() == [
        1,
        0,
    ]
    with pytest.raises(CoilError, match="has no score"):
        Dataset.from_dataframe(table | {"success": [np.nan] * 4}, score="success")


def robomimic_log(keys=("state",), demos=(("01", [0, 1]),)):
    members = {}
    for index, (dones, rewards) in enumerate(demos):
        rows = len(dones)
        parts = {f"obs/{key}": np.zeros((rows, 32, 32, 3) if "image" in key else (rows, 2), np.uint8) for key in keys}
        parts |= {"actions": np.full((rows, 2), 0.5), "rewards": rewards, "dones": flags(dones)}
        members |= {f"data/demo_{index}/{name}": part for name, part in parts.items()}
    return write_hdf5("demo.hdf5", **members)


def test_robomimic_takes_its_own_default_keys_for_every_arm():
    def observed(keys, **options):
        return [field.name for field in coil_tf.convert(robomimic_log(keys), **options).spec.fields]

    arms = [f"robot{arm}_{part}" for arm in (0, 1) for part in ("eef_pos", "eef_quat", "gripper_qpos")]
    keys = ["object", *arms, "robot1_joint_vel"]
    assert observed([*keys, "agentview_image"]) == ["object", *arms]
    assert observed([*keys, "agentview_image"], pictures=True) == arms
    assert sorted(observed(keys, observation="*")) == keys
    assert observed(keys[1:]) == keys[1:]


@pytest.mark.parametrize(
    "demos",
    [
        [("001", [0, 0, 0.5]), ("000", [0, 0, 0.25])],
        [("001", [0, 0, 1]), ("001", [0, 0, 0])],
        [("011", [0, 1, 1]), ("011", [0, 1, 0])],
        [("011", [0.5, 2, 2]), ("001", [0.25, 0.5, 0.5])],
    ],
    ids=["mode 0", "mode 1", "mode 2, dropped at the end", "mode 2, shaped"],
)
def test_robomimic_tells_solved_from_unsolved(demos):
    assert coil_tf.convert(robomimic_log(demos=demos)).ends.tolist() == [TRUE_END, TIME_OUT]


@pytest.mark.parametrize("name, second", [("dones", TIME_OUT), ("terminated", TRUE_END)])
def test_a_done_beside_a_time_out_is_no_true_end(name, second):
    columns = {"obs": np.eye(4), "actions": np.arange(4) / 7, name: flags("01 01"), "timeouts": flags("00 01")}
    np.savez("log.npz", **columns)
    episodes = [{key: column[rows] for key, column in columns.items()} for rows in (slice(2), slice(2, 4))]
    for dataset in (coil_tf.convert("log.npz"), Dataset.from_episodes(episodes)):
        assert dataset.ends.tolist() == [TRUE_END, second]


@pytest.mark.parametrize("format", ["imitation_npz", "lerobot", "rllib"])
def test_many_ends_at_the_longest_length_are_time_outs_where_the_library_flags_both(format):
    Path("log").mkdir()
    lengths = [25, 7, 25, 25]
    if format == "rllib":
        path = rllib_log([0, 1] * 41, lengths=lengths, flag="dones")
    else:
        path = writers.WRITERS[format](writers.random_episodes(lengths), Path("log"))
    assert coil_tf.convert(path).ends.tolist() == [TIME_OUT, TRUE_END, TIME_OUT, TIME_OUT]


@pytest.mark.parametrize("format, flag", [("npz", "dones"), ("log.csv", "done")])
def test_one_flag_at_the_environments_limit_is_a_time_out_unless_it_pays_a_prize(format, flag):
    episodes = writers.random_episodes([200, 7, 200], action_size=1)
    episodes[2]["rew"][-1] = 100
    path = writers.WRITERS[format](episodes, Path())
    assert coil_tf.convert(path, **PENDULUM).ends.tolist() == [TIME_OUT, TRUE_END, TRUE_END]
    for options in ({}, PENDULUM | {"done": flag}):
        assert coil_tf.convert(path, **options).ends.tolist() == [TRUE_END] * 3


def test_an_episode_without_success_among_zeros_and_ones_is_no_failure():
    table = {"episode": [1, 2, 3], "x": [0.1, 0.2, 0.4], "action": [0.5, 0.1, 0.3], "success": [1, 0, None]}
    with pytest.raises(CoilError, match="row 3, column success has no score"):
        Dataset.from_dataframe(table, score="success")


def test_nested_success_in_a_table_counts_once_reached():
    table = {"episode": [1, 1, 2, 2], "x": [0.1, 0.2, 0.4, 0.3], "action": [0.5, 0.1, 0.3, 0.2]}
    table["info"] = [{"is_success": flag} for flag in (1, 0, 0, 0)]
    assert Dataset.from_dataframe(table, score="info.is_success").returns.tolist() == [1, 0]


@pytest.mark.parametrize("actions", [[-1, 0, 1], [[-1, 0], [0, 1], [1, 1]]])
def test_choices_cannot_be_rescaled(actions):
    with pytest.raises(CoilError, match="these are discrete"):
        Dataset.from_arrays(np.eye(3), actions, np.ones(3), [0, 0, 1], action_scale="normalized")


@pytest.mark.parametrize("largest, warned", [(1.0, False), (1.75, True)])
def test_rescaling_says_when_it_clips(largest, warned):
    options = {"action_low": -2, "action_high": 2, "action_scale": "normalized"}
    dataset = Dataset.from_arrays(np.eye(3), [-0.5, 0.25, largest], np.ones(3), [0, 0, 1], **options)
    assert any("beyond ±1 were clipped" in warning for warning in dataset.warnings) == warned

from pathlib import Path

import numpy as np
import pytest
from helpers import linear_arrays, quick_run, write_hdf5

import coil_tf
from coil_tf.data.summary import warnings
from coil_tf.logs import catalogue
from coil_tf.logs.log import End


def d4rl_file(rows, terminals=(), timeouts=(), name="log.hdf5", **changes):
    columns = linear_arrays(episodes=1, length=rows, observation_size=11, low=[-0.5] * 3, high=[0.5] * 3)
    columns |= {"terminals": np.isin(np.arange(rows), terminals), "timeouts": np.isin(np.arange(rows), timeouts or ())}
    if timeouts is None:
        del columns["timeouts"]
    return write_hdf5(name, **columns | changes)


def test_an_unfinished_last_episode_is_kept_and_marked():
    dataset = coil_tf.convert(d4rl_file(2500, timeouts=[999, 1999]))
    assert dataset.lengths.tolist() == [1000, 1000, 500]
    assert dataset.ends.tolist() == [End.TRUNCATED, End.TRUNCATED, End.CUT_SHORT]


def test_without_timeouts_it_says_where_it_cuts(cli):
    assert "after 1000 steps, the limit of D4RL" in cli("convert", "d4rl", d4rl_file(2500, timeouts=None)).out
    assert coil_tf.load_dataset().lengths.tolist() == [1000, 1000, 500]
    after_an_end = coil_tf.convert(d4rl_file(2500, terminals=[299], timeouts=None))
    assert after_an_end.lengths.tolist() == [300, 1000, 1000, 200]
    assert coil_tf.convert(d4rl_file(2500, timeouts=None), episode_length=1250).lengths.tolist() == [1250, 1250]


def test_both_flags_on_one_row_are_one_terminated_end():
    dataset = coil_tf.convert(d4rl_file(20, terminals=[9, 19], timeouts=[9, 19]))
    assert (dataset.lengths.tolist(), dataset.ends.tolist()) == ([10, 10], [End.TERMINATED] * 2)


def test_one_step_episodes_train_and_are_warned_of():
    dataset = coil_tf.convert(d4rl_file(8, terminals=[2, 3, 4, 7]))
    assert dataset.lengths.tolist() == [3, 1, 1, 3]
    assert quick_run(dataset).result["stages"] >= 1
    assert any("at the goal" in line for line in warnings(coil_tf.convert(d4rl_file(8, terminals=range(2, 8)))))


def test_a_published_name_gives_the_task_but_only_with_its_shape():
    hopper = coil_tf.convert(d4rl_file(20, name="hopper_mixed.hdf5"))
    assert (hopper.name, hopper.environment.id) == ("hopper-medium-replay-v0", "Hopper-v2")
    assert (hopper.spec.low, hopper.reference_scores) == ((-1, -1, -1), (-20.272305, 3234.3))
    assert coil_tf.convert(d4rl_file(20, name="walker_mixed.hdf5")).environment is None


def test_a_bare_name_means_v2():
    assert catalogue.find("hopper-medium").file_name == "hopper_medium-v2.hdf5"
    assert catalogue.find("hopper-medium-v0").file_name == "hopper_medium.hdf5"
    assert catalogue.find("door-human").name == "door-human-v1"


def test_locomotion_has_three_versions_and_only_ant_v2_lacks_checksums():
    entries = catalogue.entries()
    assert entries["walker2d-full-replay-v1"].path == "gym_mujoco_v1/walker2d_full_replay-v1.hdf5"
    assert sum(entry.path.startswith("gym_mujoco_v1/") for entry in entries.values()) == 24
    unverified = [name for name, entry in entries.items() if len(entry.sha256 or "") != 64]
    assert unverified == [name for name in entries if name.startswith("ant-") and name.endswith("-v2")]


@pytest.mark.parametrize("maze, lengths", [("umaze", [700, 500]), ("medium-play", [1000, 200])])
def test_the_small_maze_has_a_shorter_limit(maze, lengths):
    name = catalogue.find(f"antmaze-{maze}").file_name
    path = d4rl_file(1200, terminals=[5, 6], timeouts=None, name=name, observations=np.zeros((1200, 29)))
    assert coil_tf.convert(path).lengths.tolist() == lengths


def test_a_score_on_a_v5_task_has_a_caveat():
    hopper = catalogue.TASKS["hopper"].reference_scores
    assert "does not compare with published" in catalogue.score_caveats("Hopper-v5", list(hopper))[0]
    assert catalogue.score_caveats("Hopper-v4", hopper) == catalogue.score_caveats("Hopper-v5", (0, 1)) == []


def test_a_mistyped_name_gets_a_suggestion(cli):
    assert "did you mean hopper-medium-v2" in cli.refuses("convert", "d4rl", "hoper-medium")


@pytest.mark.parametrize("format", ["auto", "d4rl"])
def test_half_a_file_is_called_damaged(cli, format):
    path = Path(d4rl_file(500))
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "log.hdf5: is damaged" in cli.refuses("convert", format, path, "--out", "data")
    assert not [entry for entry in Path().iterdir() if "data" in entry.name]


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e39])
def test_a_value_that_is_no_float32_is_named(cli, value):
    observations = np.zeros((20, 11))
    observations[13, 4] = value
    message = cli.refuses("convert", "d4rl", d4rl_file(20, observations=observations), "--out", "data")
    assert "log.hdf5: row 13 (from 0), column observation[4]" in message
    assert not [entry for entry in Path().iterdir() if "data" in entry.name]


def test_columns_of_unequal_length_are_refused(cli):
    assert "rewards has 19 rows" in cli.refuses("convert", "d4rl", d4rl_file(20, rewards=np.zeros(19)))

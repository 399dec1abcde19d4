"""Idle frames and reaction times: where standing still is a fault of the recording, and where it is right."""

import numpy as np
import pytest
from helpers import quick_run
from hypothesis import given
from hypothesis import strategies as st
from robots import dataset_of, hesitant_reaches, reach, write_lerobot

import coil_tf
from coil_tf.data.pauses import Pauses, find_pauses, without_pauses
from coil_tf.engine.windows import plans_of

MOVE = 20  # steps


def trips(script, noise=0.0, count=12):
    """Episodes of relative moves. `script(random)` gives spells of (steps, speed, cue); the cue is observed."""
    random, episodes = np.random.default_rng(0), []
    for _ in range(count):
        steps, speeds, cues = np.array(script(random), float).T
        actions, cue = (np.repeat(own, steps.astype(int))[:, None] for own in (speeds, cues))
        place = np.cumsum(actions, 0) - actions + random.normal(0, noise, actions.shape)
        episodes.append({"obs": np.hstack([place, cue]), "act": actions + random.normal(0, noise / 5, actions.shape)})
    return episodes


def idle_steps(episodes):
    """Those of the first episode, or None."""
    pauses = find_pauses(dataset_of(episodes, action_type="continuous"))
    return pauses and pauses.idle_rows[pauses.idle_rows < len(episodes[0]["act"])].tolist()


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_pauses_at_the_start_and_midway_are_found_but_not_the_rest_at_the_goal(noise):
    episodes = trips(lambda _: [(10, 0, 0), (MOVE, 1, 0), (8, 0, 0), (MOVE, 1, 0), (15, 0, 0)], noise)
    assert idle_steps(episodes) == [*range(10), *range(30, 38)]


def test_a_rest_at_the_end_is_idle_where_episodes_start():
    episodes = trips(lambda _: [(10, 0, 0), (MOVE, 1, 0), (MOVE, -1, 0), (10, 0, 0)])
    assert idle_steps(episodes) == [*range(10), *range(51, 60)]


def test_waiting_for_a_cue_is_kept_and_the_reaction_time_after_it_is_not():
    assert idle_steps(trips(lambda random: [(random.integers(10, 30), 0, 0), (MOVE, 1, 1)])) is None
    assert idle_steps(trips(lambda _: [(15, 0, 0), (6, 0, 1), (MOVE, 1, 1)])) == [*range(15, 21)]


def test_a_cue_may_show_only_in_a_camera():
    episodes = trips(lambda _: [(15, 0, 0), (6, 0, 1), (MOVE, 1, 1)], count=4)
    for episode in episodes:
        pictures = np.zeros((41, 32, 32, 3), np.uint8)
        pictures[15:, 4:8, 4:8, 1] = 255
        episode["obs"] = {"place": episode["obs"][:, :1], "camera": pictures}
    pauses = find_pauses(dataset_of(episodes, pictures=True, action_type="continuous"))
    assert pauses.idle_rows[:7].tolist() == [*range(15, 21), 41 + 15]


def test_a_flickering_sensor_hides_no_pause():
    episodes, random = trips(lambda _: [(10, 0, 0), (MOVE, 1, 0)]), np.random.default_rng(0)
    for episode in episodes:
        episode["obs"][:, 1] = random.random(30) < 0.1
    assert idle_steps(episodes) == [*range(10)]


def test_a_part_that_only_creeps_hides_no_pause():
    episodes = trips(lambda _: [(10, 0, 0), (MOVE, 1, 0)])
    for episode in episodes:
        episode["obs"][:, 1] = 1e-6 * np.arange(30)
    assert idle_steps(episodes) == [*range(10)]


def test_standing_still_is_kept_where_it_pays():
    episodes = trips(lambda _: [(10, 0, 0), (MOVE, 1, 0)])
    assert idle_steps([episode | {"rew": -np.abs(episode["obs"][:, 0])} for episode in episodes]) is None
    assert idle_steps([episode | {"rew": np.arange(30) == 29} for episode in episodes]) == [*range(10)]


def test_a_set_point_that_the_log_returns_to_is_held():
    kick = [(4, 1, 0), (4, -1, 0)]
    assert idle_steps(trips(lambda _: [(MOVE, 1, 0), (8, 0, 0), *kick, (8, 0, 0), *kick, (12, 0, 0)])) is None


def test_slow_and_steady_is_no_pause():
    assert idle_steps(trips(lambda _: [(MOVE, 1, 0), (30, 0.05, 0), (MOVE, 1, 0)])) is None


@given(st.lists(st.booleans(), min_size=8, max_size=8))
def test_chunks_pass_over_idle_rows_within_their_episode(flags):
    rows = np.arange(10)
    dataset = coil_tf.Dataset.from_arrays(rows[:, None] / 1, rows[:, None] + 0.5, episode_length=5)
    idle = np.delete(rows, [2, 7])[flags]
    view = without_pauses(dataset, Pauses(idle[:0], idle[:0], idle))
    for row, chunk in enumerate(plans_of(view, rows, 3, view.rows.read) - 0.5):
        moving = [own for own in range(row // 5 * 5, row // 5 * 5 + 5) if own not in idle]
        assert chunk.tolist() == ([own for own in moving if own >= row] + moving[-1:] * 3)[:3]


def arrivals(run):
    count = 0
    for target in np.random.default_rng(1).uniform(30, 60, (10, 2)):
        control = run.actor.controller()
        count += np.abs(reach(lambda state, _: control(state), target)["obs"][-1, :2] - target).max() < 5  # noqa: B023
    return count


def test_the_policy_sets_off_and_plain_cloning_is_told_that_it_does_not():
    dataset, small = (
        dataset_of(hesitant_reaches()),
        {"method": "bc", "steps": 1500, "hidden": (64, 64), "learning_rate": 3e-3},
    )
    run, plain = quick_run(dataset, **small), quick_run(dataset, recipe="curriculum", **small)
    assert arrivals(run) == 10 and run.verdict["level"] == "promising"
    assert arrivals(plain) < 5
    assert plain.verdict["level"] == "doubtful" and "may never set off" in plain.verdict["reasons"][0]


def test_a_robot_dataset_with_two_frame_rates_is_warned_of(tmp_path):
    episodes = [episode | {"fps": 10 if number % 2 else 30} for number, episode in enumerate(hesitant_reaches(6))]
    [warning] = coil_tf.load_dataset(write_lerobot(tmp_path / "log", episodes)).warnings
    assert "30 Hz" in warning and "10 Hz" in warning

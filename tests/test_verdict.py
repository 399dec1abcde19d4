"""The verdict, on a sound log and on the same log spoiled."""

import json

import numpy as np
import pytest
from helpers import heated_rooms, quick_run

import coil_tf
from coil_tf import Dataset
from coil_tf.base.text import Outcome
from coil_tf.reports.wording import estimate_sentence
from coil_tf.verdict.coverage import uncovered
from coil_tf.verdict.estimate import Estimated, _standard_error
from coil_tf.verdict.judging import verdict

GAINS = np.tile([0.0, 0.3, 1.0], 40)
SMALL = {"hidden": [32], "max_stages": 0, "finish_steps": 750, "batch_size": 64, "history": 1, "head": "gaussian"}


def rooms(episodes=120, **changes):
    block = heated_rooms(gains=GAINS[:episodes]).block_of(np.arange(episodes))
    arrays = {"observations": block.observations, "actions": block.actions, "rewards": block.rewards}
    arrays |= {name: change(arrays[name]) for name, change in changes.items()}
    return Dataset.from_arrays(**arrays, episode_length=40)


def shuffled(values):
    return np.random.default_rng(0).permutation(values)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return quick_run(rooms(), tmp_path_factory.mktemp("sound") / "run", holdout=0.1, by_start=True, **SMALL)


def test_a_sound_run_is_promising_and_its_export_says_so(sound):
    assert sound.verdict["level"] == "promising" and sound.result["evidence"]["held_out"]
    assert sound.estimate is None and "no twin" in sound.result["no_estimate"]
    card = json.loads((coil_tf.export(sound, "savedmodel", "model") / "assets.extra" / "card.json").read_text())
    assert card["verdict"] == sound.verdict


@pytest.mark.parametrize(
    "changes, options, level, words",
    [
        ({"observations": shuffled}, {}, "failed", "not among the inputs"),
        ({"rewards": shuffled}, {}, "doubtful", "nothing to do with"),
        ({"episodes": 6}, {}, "doubtful", "only 6 episodes"),
        ({}, {"method": "bc", "steps": 500, "hidden": [32]}, "doubtful", "hardly more like the best"),
    ],
    ids=["inputs", "rewards", "little", "cloning-all"],
)
def test_a_spoiled_run_is_not_blessed(changes, options, level, words):
    found = quick_run(rooms(**changes), **options or SMALL).verdict
    assert found["level"] == level and words in " ".join(found["reasons"])


def test_conditions_that_were_not_cloned_are_named():
    dataset = rooms()
    weather = np.array([dataset.episode(index)["observations"][-1, 2] for index in range(len(dataset))])
    free = np.array([False, False, True])
    (entry,) = uncovered(dataset, np.flatnonzero(weather < np.median(weather)), free)
    assert "2" in entry["column"]
    assert entry["share"] == pytest.approx(0.4, abs=0.1) and uncovered(dataset, np.arange(120), free) == []


@pytest.mark.parametrize(
    "changes, estimated, level, words",
    [
        ({"bridged_share": 0.3}, Estimated(None), "doubtful", "30% of the rows"),
        ({"uncovered": [{"column": "Wind", "share": 0.4, "low": 0, "high": 5}]}, Estimated(None), "doubtful", "Wind"),
        ({"errors": {"policy": 0.5, "constant": 1, "repeating": 0.1}}, Estimated(None), "doubtful", "Repeating"),
        ({}, Estimated(None, "", 0.6), "doubtful", "60% of its steps"),
        ({}, Estimated({"return": 1, "low": 0, "high": 2, "log_return": 3}), "failed", "worse than the log"),
    ],
)
def test_each_doubt_alone_is_enough(sound, changes, estimated, level, words):
    found = verdict(sound.result["evidence"] | changes, {}, estimated, Outcome(False))
    assert found["level"] == level and words in " ".join(found["reasons"])


def test_days_that_share_their_weather_count_for_fewer():
    days = np.random.default_rng(0).normal(size=400)
    assert _standard_error(days) == pytest.approx(0.05, rel=0.15)
    assert _standard_error(np.repeat(days[:100], 4)) > 0.1


def test_an_estimate_of_a_cost_reads_as_one():
    estimate = {"return": -11.3, "low": -12.1, "high": -10.8, "log_return": -18.5}
    assert estimate_sentence(estimate, None, Outcome(True)) == (
        "Estimated cost: about 11.3 an episode (10.8 to 12.1), against 18.5 in the log."
    )

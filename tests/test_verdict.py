"""The verdict, on a sound log and on the same log spoiled."""

import dataclasses
import json
import re

import numpy as np
import pytest
from helpers import heated_rooms, quick_run, room_return

import coil_tf
from coil_tf import Dataset
from coil_tf.base.text import Outcome
from coil_tf.reports.wording import estimate_sentence
from coil_tf.verdict.coverage import Uncovered, uncovered
from coil_tf.verdict.estimate import Estimated, Interval, standard_error
from coil_tf.verdict.evidence import Evidence, least_gain
from coil_tf.verdict.fitted import FittedEvaluation
from coil_tf.verdict.imitation import Imitation
from coil_tf.verdict.rules import decide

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


def test_a_sound_run_without_a_twin_is_promising_with_an_estimate_that_holds_and_its_export_says_so(sound):
    estimate = sound.estimate
    assert sound.verdict["level"] == "promising" and sound.result["evidence"]["imitation"] is None
    assert estimate["low"] < room_return(sound.actor) < estimate["high"] and estimate["method"] == "fitted evaluation"
    card = json.loads((coil_tf.export(sound, "savedmodel", "model") / "assets.extra" / "card.json").read_text())
    assert card["verdict"] == sound.verdict


@pytest.mark.parametrize(
    "changes, options, words",
    [
        ({"rewards": shuffled}, {}, "nothing to do with"),
        ({"episodes": 6}, {}, "only 6 episodes"),
        ({}, {"method": "bc", "steps": 1, "hidden": [32]}, "evaluation|vouch"),
    ],
    ids=["rewards", "little", "untrained"],
)
def test_a_spoiled_run_is_not_blessed(changes, options, words):
    found = quick_run(rooms(**changes), **options or SMALL).verdict
    assert found["level"] != "promising" and re.search(words, " ".join(found["reasons"]))


def test_demonstrations_are_judged_by_their_action_error():
    sound, blind = (
        quick_run(rooms(rewards=lambda _: None, actions=actions), method="bc", steps=300, hidden=[32], history=1)
        for actions in (lambda _: np.tanh(rooms().block_of(np.arange(120)).observations[:, :1]), shuffled)
    )
    assert sound.verdict["level"] == "promising" and "no reward" in sound.result["no_estimate"]
    assert blind.verdict["level"] == "failed" and "action error" in blind.verdict["reasons"][0]


def test_conditions_that_were_not_cloned_are_named():
    dataset = rooms()
    weather = np.array([dataset.episode(index)["observations"][-1, 2] for index in range(len(dataset))])
    free = np.array([False, False, True])
    (entry,) = uncovered(dataset, np.flatnonzero(weather < np.median(weather)), np.arange(120), free)
    assert "2" in entry.column
    assert entry.share == pytest.approx(0.4, abs=0.1) and uncovered(dataset, np.arange(120), np.arange(120), free) == ()


def fitted(*gains, low=1.0, high=9.0):
    evaluation = FittedEvaluation(np.reshape(gains, (2, 3)), 0.0)
    return Estimated(by_log=Interval(evaluation.gain, low, high, 0.0, 100), fitted=evaluation)


def in_twin(mean, **changes):
    return dataclasses.replace(
        fitted(4, 4, 4, 3, 3, 3), by_twin=Interval(mean, mean - 1, mean + 1, 0.0, 100), **changes
    )


SOUND = Evidence(100, 5000, 0.0, (), fitted(4, 4, 4, 3, 3, 3), None, least_gain=0.5, best_gain=5.0, lead=3.0)
IMITATED = Imitation(0.1, 1.0, True, None, 0.5, True)


@pytest.mark.parametrize(
    "changes, level, words",
    [
        ({}, "promising", "the judge agrees"),
        ({"missing_share": 0.3}, "doubtful", "30% of the rows"),
        ({"loops": 2}, "doubtful", "loop for ever in 2 states"),
        ({"chance": 3.5}, "doubtful", "other fits"),
        ({"lead": 0.5}, "doubtful", "no gain beyond chance"),
        ({"estimated": fitted(9, 9, 9, 3, -1, -1)}, "doubtful", "other fits"),
        ({"estimated": fitted(*[-3] * 6, low=-5, high=-1)}, "failed", "worse than the log"),
        ({"estimated": Estimated("It leaves the log.")}, "doubtful", "cannot vouch"),
        ({"estimated": in_twin(5, lost=0.6)}, "doubtful", "60% of its steps"),
        ({"estimated": in_twin(12), "optimised": True}, "promising", "disagree"),
        ({"estimated": in_twin(5, by_log=Interval(-3, -5, -1, 0.0, 100)), "optimised": True}, "doubtful", "disagree"),
        ({"imitation": IMITATED}, "promising", "acts like them"),
        ({"imitation": dataclasses.replace(IMITATED, distinct=False)}, "doubtful", "lucky"),
        ({"imitation": IMITATED, "cloned_all": True}, "doubtful", "hardly more like the best"),
        ({"imitation": IMITATED, "uncovered": (Uncovered("Wind", 0.4, 0, 5, 0, 9),)}, "doubtful", "Wind"),
    ],
)
def test_each_doubt_alone_is_enough(changes, level, words):
    found = decide(dataclasses.replace(SOUND, **changes), Outcome(False))["verdict"]
    assert found["level"] == level and words in " ".join(found["reasons"])


@pytest.mark.parametrize("estimated, words", [(in_twin(40), "far beyond"), (in_twin(5, runaway=("Pump",)), "of Pump")])
def test_an_estimate_that_is_too_good_to_be_true_is_a_warning_and_no_result(estimated, words):
    found = decide(dataclasses.replace(SOUND, estimated=estimated, optimised=True), Outcome(False))
    assert found["verdict"]["level"] == "doubtful" and words in found["verdict"]["reasons"][0]
    assert found["estimate"] is None


def test_estimates_whose_intervals_overlap_do_not_disagree():
    found = decide(dataclasses.replace(SOUND, estimated=in_twin(9.2)), Outcome(False))
    assert "disagree" not in " ".join(found["verdict"]["reasons"])


def test_a_gain_must_be_large_enough_to_matter():
    twin = Estimated(by_twin=Interval(-423.994, -423.997, -423.991, -424.0, 100))
    least = least_gain(np.random.default_rng(0).normal(-424, 0.01, 100))
    found = decide(dataclasses.replace(SOUND, estimated=twin, optimised=True, least_gain=least), Outcome(False))
    assert found["verdict"]["level"] == "doubtful" and "enough to matter" in found["verdict"]["reasons"][0]


def test_days_that_share_their_weather_count_for_fewer():
    days = np.random.default_rng(0).normal(size=400)
    assert standard_error(days) == pytest.approx(0.05, rel=0.15)
    assert standard_error(np.repeat(days[:100], 4)) > 0.1


def test_an_estimate_of_a_cost_reads_as_one():
    estimate = {"return": -11.3, "low": -12.1, "high": -10.8, "log_return": -18.5}
    assert estimate_sentence(estimate, None, Outcome(True)) == (
        "Estimated cost: about 11.3 an episode (10.8 to 12.1), against 18.5 in the log."
    )

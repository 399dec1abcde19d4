"""`evaluate --on` reports how a newer log has drifted, and nothing where it has not."""

import shutil

import numpy as np
import pytest
from helpers import quick_run
from hypothesis import given
from hypothesis import strategies as st
from test_log_checks import HOURS, dosing, read

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.data.oddities import HoldCounter
from coil_tf.validation.reference import FILE

CLONE = {"method": "bc", "steps": 1, "hidden": (4,), "history": 1, "clock": "none"}


def plant(days=14, seed=1, **changes):
    """The dosing plant on working days, with a second reading of its load."""
    frame = dosing(days, seed=seed, **changes)
    frame["Flow"] = (2 * frame["Load"] + np.random.default_rng(seed).normal(0, 0.5, len(frame))).round(2)
    return frame[frame["Time"].dt.day_of_week < 5].reset_index(drop=True)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """It has no twin, and its dataset is gone."""
    folder = tmp_path_factory.mktemp("drift")
    dataset = read(plant(84, seed=0)).save(folder / "dataset")
    run = quick_run(dataset, folder / "run", **CLONE)
    shutil.move(dataset.path, folder / "moved")
    return run


def drift(run, frame):
    frame.to_csv("new.csv", index=False)
    return coil_tf.evaluate(run, on="new.csv").new_log["drift"]


def frozen():
    frame = plant()
    frame.loc[72:170, "Residue"] = 0.25
    return frame


@pytest.mark.parametrize(
    "frame",
    [
        plant(),
        plant(1, seed=2),
        plant().drop(columns="Spent"),
        plant().drop(columns=["Dose", "Spent"]),
        plant(habit=lambda day: 1.0),
    ],
    ids=["two weeks", "a day", "no costs", "no actions", "one operator"],
)
def test_an_unchanged_plant_has_no_drift(run, frame):
    assert drift(run, frame) == []


CHANGES = {
    "Residue seems frozen: it stays at 0.25 for 99 rows": frozen(),
    "sampling step is 3h, and the policy learned from rows 1h apart": plant().iloc[::3],
    "no Saturday or Sunday, and 29% of these rows": dosing(14, seed=1).eval("Flow = 2 * Load"),
    "never did in the run's log, above all": plant().eval("Flow = 120 - Flow"),
    "Flow is outside the range": plant().eval("Flow = Flow + 60"),
    "other values of Residue": plant(strength=lambda day: 0.8),
    "other values of the cost": plant().eval("Spent = Spent + 0.05 * Dose"),
}


@pytest.mark.parametrize("words", CHANGES)
def test_each_change_is_named(run, words):
    found = drift(run, CHANGES[words])
    assert words in found[0], found


def test_a_dead_sensor_is_drift(run):
    frame = plant()
    frame.loc[100:, "Flow"] = np.nan
    assert any("Flow" in reason for reason in drift(run, frame))


def test_drift_fails_a_gate_only_when_asked(cli, run):
    plant().to_csv("same.csv", index=False)
    plant(strength=lambda day: 0.8).to_csv("changed.csv", index=False)
    assert "No drift" in cli("evaluate", run.path, "--on", "same.csv", "--fail-on-drift").out
    said = cli("evaluate", run.path, "--on", "changed.csv").out
    assert "- The plant seems to have changed" in said and "all familiar" not in said
    assert "changed.csv: has drifted" in cli.refuses("evaluate", run.path, "--on", "changed.csv", "--fail-on-drift")
    assert "pass --on" in cli.refuses("evaluate", run.path, "--fail-on-drift")


def test_a_run_without_a_reference_gets_the_checks_that_are_possible(run, caplog):
    old = coil_tf.Run(shutil.copytree(run.path, "old"))
    (old.path / FILE).write_bytes(b"PK")
    with pytest.raises(CoilError, match="damaged"):
        drift(old, plant())
    (old.path / FILE).unlink()
    changed = plant(strength=lambda day: 0.8)
    assert drift(old, changed) == [] and "not checked for drift" in caplog.text
    assert "outside the range" in drift(old, plant().eval("Flow = Flow + 60"))[0]
    old.data["path"] = str(run.path.parent / "moved")
    assert "seems to have changed" in drift(old, changed)[0]


@pytest.mark.parametrize(
    "frame, causes",
    [
        (frozen().assign(Residue=lambda own: own["Residue"].mask(own["Residue"] == 0, 0.01)), {"Residue": 75}),
        (dosing(7, seed=1).eval("Flow = 2 * Load"), {"the day of the week": 2 * HOURS}),
    ],
    ids=["frozen", "weekend"],
)
def test_predict_and_a_controller_call_the_same_rows_unfamiliar(cli, run, frame, causes):
    frame.to_csv("new.csv", index=False)
    assert cli.json("predict", run.path, "new.csv")["unfamiliar_by_column"] == causes
    controller, familiar = run.actor.controller(), []
    for row in frame.to_dict("records"):
        controller(row)
        familiar.append(controller.familiar)
    assert familiar == coil_tf.predict(run, frame).to_pandas()["familiar"].tolist()


@given(st.lists(st.tuples(st.integers(0, 1), st.booleans()), min_size=1, max_size=30), st.integers(1, 7))
def test_holds_are_counted_alike_however_the_rows_are_divided(rows, size):
    values, restarts = np.array(rows, float)[:, :1], np.array(rows)[:, 1] > 0
    expected, held = [], 0
    for place, (value, restart) in enumerate(rows):
        held = held + 1 if place and value == rows[place - 1][0] and not restart else 1
        expected.append(held > 2)
    counter, parts = HoldCounter(np.array([2.0])), [slice(at, at + size) for at in range(0, len(rows), size)]
    found = [counter.frozen(values[part], restarts[part] if restarts[part].any() else None) for part in parts]
    assert np.vstack(found).ravel().tolist() == expected


def filmed(seed, change=lambda top, side: (top, side)):
    """A dot that two cameras see, before different backgrounds."""
    random, rows = np.random.default_rng(seed), np.arange(240)
    places = random.integers(0, 13, 240)
    top, side = np.zeros((2, 240, 16, 16, 3), np.uint8)
    top[:, :8], side[:, :, :8, 2] = 90, 160
    for step in range(3):
        top[rows, places + step, 4:8], side[rows, 4:8, places + step] = 255, 255
    observations = dict(zip(("top", "side"), change(top, side), strict=True))
    return Dataset.from_arrays(observations, places[:, None] / 13, episode_length=20, pictures=True)


def test_cameras_that_are_black_frozen_swapped_or_moved_are_named():
    run = quick_run(filmed(0), **CLONE, batch_size=4)
    changes = {
        "top is black": lambda top, side: (0 * top, side),
        "side is frozen": lambda top, side: (top, side[[0] * len(side)]),
        "shows what": lambda top, side: (side, top),
        "top shows a view unlike": lambda top, side: (np.roll(top, 5, 2) // 2 + 60, side),
    }
    assert coil_tf.evaluate(run, on=filmed(1)).new_log["drift"] == []
    for words, change in changes.items():
        assert words in coil_tf.evaluate(run, on=filmed(1, change)).new_log["drift"][0]
    controller, seen = run.actor.controller(), {name: own[0] for name, own in filmed(1).episode(0)["pictures"].items()}
    for picture, familiar in ((seen["top"], True), (0 * seen["top"], False)):
        controller(seen | {"top": picture})
        assert controller.familiar is familiar

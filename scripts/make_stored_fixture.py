"""Write a small example of every stored format as it is today, for later releases to prove that it opens.

usage: python scripts/make_stored_fixture.py tests/stored/NEW_FOLDER
"""

import contextlib
import dataclasses
import json
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import coil_tf
from coil_tf import hyperparameters
from coil_tf.base.backend import keras
from coil_tf.engine.session import Session
from coil_tf.experiments import collector
from coil_tf.training import fit


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    os.chdir(folder)
    random = np.random.default_rng(0)
    observations, rewards = random.uniform(-1, 1, (60, 3)), random.normal(size=60)
    dataset = coil_tf.Dataset.from_arrays(
        observations, observations[:, 0], rewards, episode_length=10, env="Pendulum-v1"
    )
    dataset = dataset.save("dataset")

    def crash(now: coil_tf.Progress) -> None:
        if now.stage == 2:
            raise KeyboardInterrupt

    def train(out: str, *callbacks: Callable[[coil_tf.Progress], None]) -> coil_tf.Run:
        options: dict[str, Any] = {
            "alpha": 1,
            "pretrain_steps": 0,
            "finish_steps": 200,
            "stage_steps": 50,
            "precision": "float32",
        }
        return coil_tf.train(dataset, out=out, hidden=[8, 8], callbacks=callbacks, **options)

    run, seen = train("run"), dataset.episode(0)["observations"]
    with contextlib.suppress(KeyboardInterrupt):
        train("unfinished", crash)
    Path("run/report.html").unlink()
    for record in Path().glob("*/run.json"):
        record.write_text(record.read_text().replace(str(dataset.path.resolve()), "dataset"))
    assert dataset.returns is not None
    expected = {"returns": dataset.returns.tolist(), "observations": seen.tolist(), "actions": run.actor(seen).tolist()}
    Path("expected.json").write_text(json.dumps(expected) + "\n")
    unfinished_collection("collection")
    plant(Path("plant"))
    demonstrations(Path("demonstrations"))
    twin(Path("twin"))
    limited(Path("limited"))


def limited(folder: Path) -> None:
    """A dataset with a formula and a filter, and a run with limits and a Keras encoder."""
    random = np.random.default_rng(0)
    room = random.uniform(18, 22, 120).round(1)
    table = {"episode": np.arange(120) // 12, "room": room, "valve": 220.5 - 10 * room}
    options: dict[str, Any] = {"action": "valve", "cost": "valve / 100 + abs(room - 20)", "where": "room < 21.9"}
    dataset = coil_tf.Dataset.from_dataframe(table, **options).save(folder / "dataset")
    limits: dict[str, Any] = {"max_change": "valve=5", "rule": "valve = min(valve, 30)"}
    encoder = keras.layers.Dense(8, "tanh")
    run = coil_tf.train(dataset, out=folder / "run", method="bc", steps=300, encoder=encoder, **limits)
    (run.path / "report.html").unlink()
    shutil.rmtree(run.path / "checkpoints")
    record = run.path / "run.json"
    record.write_text(record.read_text().replace(str(dataset.path.resolve()), "limited/dataset"))
    rows = {"room": room[:12].tolist()}
    terms = {text: totals.tolist() for text, totals in dataset.terms.items()}
    expected = {"rows": rows, "actions": run.actor.controller()(rows).tolist(), "terms": terms}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def twin(folder: Path) -> None:
    """A run whose twin passed its test."""
    random = np.random.default_rng(0)
    actions = random.uniform(-1, 1, (100, 10))
    places = np.cumsum(actions, 1) - actions
    dataset = coil_tf.Dataset.from_arrays(places.ravel(), actions.ravel(), places.ravel(), episode_length=10)
    small = dataclasses.replace(hyperparameters.DEFAULT, width=8, optimising_steps=1)
    with mock.patch.object(hyperparameters, "DEFAULT", small):
        path = fit(
            dataset.save(folder / "dataset"), {"hidden": [8], "max_stages": 0, "head": "gaussian"}, folder / "run"
        )
    shutil.rmtree(path / "checkpoints")
    record = path / "run.json"
    record.write_text(record.read_text().replace(str((folder / "dataset").resolve()), "twin/dataset"))
    assert coil_tf.Run(path).estimate


def demonstrations(folder: Path) -> None:
    """A dataset with a camera, and a policy with a history and a flow's plan."""
    random = np.random.default_rng(0)
    arm, pictures = random.normal(size=(12, 2)), random.integers(256, size=(12, 16, 16, 3), dtype=np.uint8)
    seen = {"arm": arm, "top": pictures}
    dataset = coil_tf.Dataset.from_arrays(seen, arm + 0.1 * arm[::-1], episode_length=6, pictures=True).save(
        folder / "dataset"
    )
    options = {"method": "bc", "steps": 20, "hidden": [8], "history": 2, "head": "flow", "chunk": 4, "batch_size": 4}
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(fit(dataset, options, scratch) / "policy.npz", folder)
    actions = coil_tf.load_policy(folder / "policy.npz").controller()(seen)
    (folder / "expected.json").write_text(json.dumps({"actions": actions[:6].tolist()}) + "\n")


def plant(folder: Path) -> None:
    """A dataset and a run with words, times, a mask, a gap, a cost and a mixed action."""
    random, hours = np.random.default_rng(0), np.arange(96)
    room = random.uniform(18, 22, len(hours)).round(1)
    table = {
        "time": np.datetime64("2026-01-05T00:00:00") + 3600 * hours,
        "room": room,
        "sky": random.choice(["clear", "cloudy"], len(hours)),
        "mask_heat": 1 * (room < 21),
        "mask_off": np.ones_like(hours),
        "action_mode": np.where(room < 20, "heat", "off"),
        "action_valve": np.where(hours == 30, np.nan, 220.5 - 10 * room),
        "cost": random.random(len(hours)).round(2),
    }
    dataset = coil_tf.Dataset.from_dataframe(table, mask="mask_*").save(folder / "dataset")
    run = coil_tf.train(dataset, out=folder / "run", method="bc", steps=200, hidden=[8], clock="day")
    (run.path / "report.html").unlink()
    record = run.path / "run.json"
    record.write_text(record.read_text().replace(str(dataset.path.resolve()), "plant/dataset"))
    rows = {name: column[:5].astype(str if name == "time" else column.dtype).tolist() for name, column in table.items()}
    actions = {name: column.tolist() for name, column in run.actor(rows).items()}
    (folder / "expected.json").write_text(json.dumps({"rows": rows, "actions": actions}) + "\n")


def unfinished_collection(out: str) -> None:
    """One of two episodes, with SAC's checkpoint."""
    update = Session.update

    def stop(session: Session, *arguments: Any) -> None:
        signal.raise_signal(signal.SIGINT)
        update(session, *arguments)

    collector.HIDDEN[:] = [8, 8]
    with mock.patch.object(Session, "update", stop), contextlib.suppress(KeyboardInterrupt):
        coil_tf.collect("Pendulum-v1", steps=400, snapshots=2, out=out)


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)

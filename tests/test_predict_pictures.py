"""`predict` on logs with cameras gives what a controller gives."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import quick_run, write_hdf5
from PIL import Image

import coil_tf
from coil_tf import CoilError
from coil_tf.logs.options import ReadOptions
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.prediction import answering
from coil_tf.prediction.stream import answer_stream

RANDOM = np.random.default_rng(0)
PICTURES, STATES = RANDOM.integers(256, size=(20, 16, 16, 3), dtype=np.uint8), RANDOM.normal(size=20).round(2)
ACTIONS = RANDOM.uniform(-1, 1, 20).round(2)


def sensitive_run(log, **options):
    """A run whose weights are random, so that each picture gets another action."""
    run = quick_run(coil_tf.convert(log, pictures=True), method="bc", steps=1, hidden=[8], batch_size=2, **options)
    weights = tuple(RANDOM.normal(0, 0.15, weight.shape).astype("f") for weight in run.actor.weights)
    save_actor(Actor(run.actor.design, weights), run.path / "policy.npz")
    return coil_tf.Run(run.path)


def controlled(actor):
    rows = {camera.name: PICTURES for camera in actor.spec.cameras} | {own.name: STATES for own in actor.spec.fields}
    actions = actor.controller()(rows | {"episode": np.arange(20) // 10}).ravel()
    assert actions.std() > 1e-3
    return actions


@pytest.mark.parametrize("numbers", [{}, {"speed": STATES}], ids=["pictures alone", "with numbers"])
def test_a_table_or_a_stream_names_the_files_of_pictures(numbers, monkeypatch):
    monkeypatch.setattr(answering, "PICTURES_AT_ONCE", 7)
    for index, picture in enumerate(PICTURES):
        Image.fromarray(picture).save(f"{index}.png")
    rows = pd.DataFrame({"episode": np.arange(20) // 10, "front": [f"{index}.png" for index in range(20)], **numbers})
    rows.assign(action=ACTIONS).to_csv("log.csv", index=False)
    rows.to_csv("later.csv", index=False)
    actor = sensitive_run("log.csv", chunk=6 if numbers else 1).actor
    np.testing.assert_allclose(coil_tf.predict(actor, "later.csv")["action"], controlled(actor), atol=1e-4)
    lines, answers = rows.to_json(orient="records", lines=True).encode(), io.BytesIO()
    answer_stream(actor, io.BytesIO(lines), answers, ReadOptions())
    streamed = [json.loads(line)["action"] for line in answers.getvalue().splitlines()]
    np.testing.assert_allclose(streamed, controlled(actor), atol=1e-4)
    with pytest.raises(CoilError, match="lacks the pictures front"):
        coil_tf.predict(actor, rows.drop(columns="front"))


def test_a_recording_is_answered_by_episode_and_step():
    columns = {"observations/front": PICTURES, "observations/speed": STATES[:, None], "actions": ACTIONS[:, None]}
    run = sensitive_run(write_hdf5("log.hdf5", **columns, timeouts=np.arange(20) % 10 == 9))
    answers, (action,) = coil_tf.predict(run, "log.hdf5").to_pandas(), run.actor.spec.action_names
    assert answers["step"].tolist() == [*range(10)] * 2 and answers["episode"].tolist() == [0] * 10 + [1] * 10
    np.testing.assert_allclose(answers[action], controlled(run.actor), atol=1e-4)
    np.testing.assert_allclose(answers[f"operator {action}"], ACTIONS, atol=1e-6)

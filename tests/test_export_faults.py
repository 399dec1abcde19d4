"""Odd names and folders are exported, a full disk gets one line, and the printed request is the policy's own."""

import errno
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from test_one_answer import NUMBERS, actor_of, table, trained_on

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf
from coil_tf.base.records import read_records
from coil_tf.deploy.saved_model import serving_commands


def test_odd_names_in_an_odd_folder_are_served_by_the_printed_request(caplog):
    log = table(200).assign(**{"class": ["first", "second"] * 100, "DOOR": ["up", "up", "down", "down"] * 50})
    inputs = [*NUMBERS, "Door", "DOOR", "class"]
    actor = actor_of(Dataset.from_dataframe(log.drop(columns="Boost"), action="Valve", observation=inputs))
    version = coil_tf.export(actor, out="line [1]")
    assert "copy line [1] to a plainer one" in caplog.text
    assert len(list(read_records(version / "assets.extra" / "tf_serving_warmup_requests"))) == 3

    request = json.loads(shlex.split(serving_commands(actor, version)[1])[2])
    assert request == json.loads((version / "assets.extra" / "request.json").read_text())
    served = tf.saved_model.load(shutil.copytree(version, "plain"))
    signature, (row,) = served.signatures[request["signature_name"]], request["instances"]
    specs = signature.structured_input_signature[1]
    assert set(row) == set(specs) == {"observation", "Door", "DOOR_", "class_", "Time", "state"}
    answer = signature(**{name: tf.constant([row[name]], spec.dtype) for name, spec in specs.items()})
    named = dict(zip(inputs, [*row["observation"], row["Door"], row["DOOR_"], row["class_"]], strict=True))
    expected = actor.controller()(named | {"Time": np.datetime64(row["Time"], "s")})
    np.testing.assert_allclose(answer["action"][0], expected, atol=0.01)


@pytest.mark.parametrize(
    "error",
    [
        lambda: OSError(errno.ENOSPC, "No space left"),
        lambda: tf.errors.ResourceExhaustedError(None, None, "No space left"),
    ],
)
def test_tflite_on_a_full_disk_gets_one_line_and_loses_nothing(error, monkeypatch):
    def convert(self):
        raise error()

    Path("policy.tflite").write_text("the last export")
    monkeypatch.setattr(tf.lite.TFLiteConverter, "convert", convert)
    with pytest.raises(CoilError, match="No space left.*free some space"):
        coil_tf.export(trained_on(table(200)), "tflite", "policy.tflite", overwrite=True)
    assert [path.read_text() for path in Path().glob("*policy*")] == ["the last export"]

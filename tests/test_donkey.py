"""Donkey Car tubs."""

import json

import numpy as np
import pytest
from PIL import Image

import coil_tf


def write_tub(folder, count=12, deleted=(), change=lambda record: {}):
    """Record n has an angle of n / 100 and a picture of brightness 10 n. A catalog holds five."""
    (folder / "images").mkdir(parents=True)
    for index in range(count):
        Image.fromarray(np.full((24, 32, 3), 10 * index, np.uint8)).save(folder / f"images/{index}_cam.png")
        record = {"_index": index, "_timestamp_ms": 50 * index, "cam/image_array": f"{index}_cam.png"}
        record |= {"user/angle": index / 100, "user/throttle": 0.3 * (index % 3), "user/mode": "user", "speed": 0.5}
        with (folder / f"catalog_{index // 5}.catalog").open("a") as file:
            file.write(json.dumps(record | change(record)) + "\n")
    lines = [[], [], {}, {}, {"deleted_indexes": list(deleted)}]
    (folder / "manifest.json").write_text("\n".join(map(json.dumps, lines)) + "\n")
    return folder


def test_a_tub_is_one_drive_with_its_pictures(tmp_path):
    dataset = coil_tf.load_dataset(write_tub(tmp_path / "tub"))
    episode = dataset.episode(0)
    assert (dataset.spec.action_names, dataset.spec.observation_size) == (("user/angle", "user/throttle"), 0)
    assert episode["pictures"]["cam/image_array"][:, 0, 0, 0].tolist() == list(range(0, 120, 10))
    np.testing.assert_allclose(episode["actions"][:, 0], np.arange(12) / 100)


def test_deleted_records_the_autopilot_and_stops_part_the_drives(tmp_path):
    def change(record):
        return {6: {"user/mode": "local"}, 11: {"_timestamp_ms": 9000}}.get(record["_index"], {})

    tub = write_tub(tmp_path / "data/tub_1", deleted=[2, 3], change=change)
    with (tub / "catalog_2.catalog").open("a") as file:
        file.write('{"_index": 12, "user/an')
    write_tub(tmp_path / "data/tub_2", 3)
    dataset = coil_tf.load_dataset(tmp_path / "data", observation=["speed"], pictures=True)
    assert dataset.lengths.tolist() == [2, 2, 4, 1, 3]
    assert (dataset.spec.observation_size, len(dataset.spec.cameras)) == (1, 1)


def test_a_missing_picture_is_named(tmp_path):
    (write_tub(tmp_path / "tub") / "images/7_cam.png").unlink()
    with pytest.raises(coil_tf.CoilError, match="7_cam.png: is missing"):
        coil_tf.load_dataset(tmp_path / "tub")

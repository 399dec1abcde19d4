import importlib
import json
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, linear_arrays, linear_dataset, write_hdf5
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base import records
from coil_tf.base.backend import tf
from coil_tf.base.files import staged_folder
from coil_tf.data.statistics import ColumnStatistics


@given(st.integers(1, 400), st.integers(1, 9), st.integers(1, 50))
def test_rows_come_back_by_offset_and_through_tensorflow(monkeypatch, rows, width, block):
    monkeypatch.setattr(records, "RECORD_BYTES", 200)
    monkeypatch.setattr(records, "RECORDS_PER_SHARD", 3)
    random = np.random.default_rng(rows)
    values = random.normal(size=(rows, width)).astype(np.float32)
    writer = records.MatrixWriter(Path(tempfile.mkdtemp(dir=".")), "m", width)
    for start in range(0, rows, block):
        writer.append(values[start : start + block])
    matrix, wanted = writer.close(), random.integers(rows, size=30)
    matrix.check_shards()
    assert np.array_equal(matrix.read(wanted), values[wanted])
    examples = map(
        tf.train.Example.FromString, tf.data.TFRecordDataset([*map(str, matrix.shards())]).as_numpy_iterator()
    )
    assert b"".join(e.features.feature["rows"].bytes_list.value[0] for e in examples) == values.tobytes()


@given(st.integers(1, 60), st.sampled_from([0, 1e3, 1e9]))
def test_statistics_equal_numpys_whatever_the_blocks(block, offset):
    values = (np.random.default_rng(0).normal(size=(200, 3)) * 1000 + offset).astype(np.float32)
    statistics = ColumnStatistics(3)
    for start in range(0, 200, block):
        statistics.add(values[start : start + block])
    assert statistics.to_json()["std"] == pytest.approx(values.astype(float).std(0))
    assert statistics.to_json()["mean"] == pytest.approx(values.astype(float).mean(0))


def test_manifest_holds_each_episode_and_the_source():
    arrays = linear_arrays(episodes=3, length=5) | {"rewards": np.arange(15.0)}
    arrays["terminals"][4], arrays["timeouts"][14] = True, False
    manifest = json.loads((coil_tf.convert(write_hdf5("log.h5", **arrays)).path / "manifest.json").read_text())
    assert manifest["version"] == 3 and len(manifest["source"]["sha256"]) == 64
    assert manifest["episodes"] == {
        "length": [5, 5, 5], "offset": [0, 5, 10],
        "end": ["terminated", "truncated", "cut_short"], "return": [10, 35, 60],
    }  # fmt: skip


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda d: (d / "steps-00000.tfrecord").write_bytes(b"x"), "steps-00000.tfrecord: is missing or cut short"),
        (lambda d: (d / "manifest.json").write_text("{"), "manifest.json: is missing or damaged"),
        (lambda d: edit(d, '"version": 3', '"version": 99'), "newer release; upgrade"),
        (lambda d: edit(d, '"length": [30,', '"length": [31,'), "do not match"),
    ],
)
def test_a_damaged_dataset_is_refused(cli, damage, message):
    damage(linear_dataset().save("data").path)
    assert message in cli.refuses("inspect", "data")


def edit(folder, old, new):
    (folder / "manifest.json").write_text((folder / "manifest.json").read_text().replace(old, new))


@pytest.mark.parametrize("budget", ["1GB", "1kB"])
def test_a_flipped_bit_in_a_shard_is_found_before_training(cli, budget):
    shard = linear_dataset().save("data").path / "steps-00000.tfrecord"
    content = bytearray(shard.read_bytes())
    content[500] ^= 1
    shard.write_bytes(content)
    assert "damaged shard" in cli.refuses("train", "data", "--method", "bc", "--memory-budget", budget)


def test_a_shard_cannot_lead_outside_the_dataset():
    shard = linear_dataset().save("data").path / "steps-00000.tfrecord"
    shutil.move(shard, "elsewhere")
    shard.symlink_to(Path("elsewhere").resolve())
    with pytest.raises(CoilError, match="leads outside"):
        Dataset("data")


def test_a_dataset_is_replaced_only_when_asked_and_other_files_never(cli):
    first, second = write_hdf5("a.h5", **linear_arrays(episodes=3)), write_hdf5("b.h5", **linear_arrays(episodes=4))
    cli("convert", "auto", first, "--out", "data")
    cli("convert", "auto", first, "--out", "data")
    assert "--overwrite" in cli.refuses("convert", "auto", second, "--out", "data")
    assert len(Dataset("data")) == 3
    assert cli.json("convert", "auto", second, "--out", "data", "--overwrite")["episodes"] == 4
    Path("data/notes.txt").write_text("mine")
    assert "other files" in cli.refuses("convert", "auto", first, "--out", "data", "--overwrite")


def test_a_changed_log_gets_a_name_of_its_own():
    before = coil_tf.convert(write_hdf5("log.h5", **linear_arrays(episodes=3)))
    after = coil_tf.convert(write_hdf5("log.h5", **linear_arrays(episodes=4)))
    assert (len(Dataset(before.path)), len(after), len(coil_tf.load_dataset())) == (3, 4, 4)


def test_two_writers_cannot_share_a_dataset(cli):
    with staged_folder(Path("data")):
        assert "another process" in cli.refuses(
            "convert", "auto", write_hdf5("a.h5", **linear_arrays()), "--out", "data"
        )


@pytest.mark.parametrize(("episodes", "folders"), [((3, 3), 1), ((3, 4), 2)])
def test_commands_started_together_take_turns_to_convert(monkeypatch, episodes, folders):
    conversion = importlib.import_module("coil_tf.data.convert")
    written, write_store = [], conversion.write_store

    def slowly(*arguments):
        written.append(arguments)
        time.sleep(0.3)
        write_store(*arguments)

    monkeypatch.setattr(conversion, "write_store", slowly)
    logs = []
    for count in episodes:
        Path(str(count)).mkdir(exist_ok=True)
        logs.append(write_hdf5(f"{count}/log.h5", **linear_arrays(episodes=count)))
    with ThreadPoolExecutor(2) as pool:
        datasets = list(pool.map(coil_tf.load_dataset, logs))
    assert tuple(map(len, datasets)) == episodes
    assert len(written) == len(list(datasets[0].path.parent.iterdir())) == folders


def test_a_replacement_that_died_between_its_renames_loses_nothing():
    original = contents(linear_dataset().save("data"))
    Path("data").rename(".data.old")
    with pytest.raises(CoilError, match="already exists"):
        linear_dataset(seed=1).save("data")
    assert contents(Dataset("data")) == original

"""Cameras, from every format into the store."""

import io
import json
import pickle
import subprocess
import sys
import tracemalloc
import warnings

import h5py
import imageio_ffmpeg
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base import limits, records
from coil_tf.data.summary import summarise, summary_lines
from coil_tf.logs.fields import Camera

LENGTHS = [4, 3, 5]
STEPS = sum(LENGTHS)
IDS = np.repeat(np.arange(3), LENGTHS)
LAST = np.diff(IDS, append=-1) != 0
STATE, ACTIONS = np.random.default_rng(0).normal(size=(2, STEPS, 2)).astype(np.float32)
REWARDS = np.arange(STEPS, dtype=np.float32)
TOP = np.random.default_rng(1).integers(256, size=(STEPS, 24, 32, 3), dtype=np.uint8)
WRIST = np.random.default_rng(2).integers(256, size=(STEPS, 32, 32, 1), dtype=np.uint8)
# Flat colours survive JPEG and video, and tell the steps apart.
FLAT = (np.arange(STEPS)[:, None, None, None] * 18 + np.zeros((1, 32, 48, 1)) + [10, 25, 40]).astype(np.uint8)
EPISODES = [np.flatnonzero(episode == IDS) for episode in range(3)]


def seen(dataset):
    parts = dataset.pictures.read(np.arange(dataset.steps))
    return {camera.name: part for camera, part in zip(dataset.spec.cameras, parts, strict=True)}


def assert_seen(dataset, tolerance=0, **expected):
    found = seen(dataset)
    assert list(found) == list(expected)
    for name, pictures in expected.items():
        assert found[name].dtype == np.uint8 and found[name].shape == pictures.shape
        assert np.abs(found[name].astype(int) - pictures).max() <= tolerance


def names_option(dataset):
    return sum("--pictures" in warning for warning in dataset.warnings) == 1


def encoded(picture, kind="PNG"):
    content = io.BytesIO()
    Image.fromarray(picture.squeeze()).save(content, kind)
    return content.getvalue()


def in_memory(observations, **options):
    return Dataset.from_arrays(observations, ACTIONS, REWARDS, LAST, **options)


def hdf5(path, members):
    with h5py.File(path, "w") as file:
        for name, array in members.items():
            file[name] = array
    return path


def plain_hdf5(folder):
    observations = {"observations/state": STATE, "observations/top": TOP, "observations/wrist": WRIST}
    return hdf5(folder / "log.hdf5", observations | {"actions": ACTIONS, "rewards": REWARDS, "terminals": LAST})


def robomimic(folder):
    columns = {"obs/state": STATE, "obs/top": TOP, "obs/wrist": WRIST, "actions": ACTIONS, "rewards": REWARDS}
    members = {f"data/demo_{i}/{key}": a[rows] for i, rows in enumerate(EPISODES) for key, a in columns.items()}
    return hdf5(folder / "log.hdf5", members)


def pickled(folder):
    def steps(rows):
        return [{"state": STATE[row], "top": TOP[row], "wrist": encoded(WRIST[row])} for row in rows]

    episodes = [{"observations": steps(rows), "actions": ACTIONS[rows], "rewards": REWARDS[rows]} for rows in EPISODES]
    (folder / "log.pkl").write_bytes(pickle.dumps(episodes))
    return folder / "log.pkl"


def frame(**columns):
    vectors = {"x": STATE[:, 0], "y": STATE[:, 1], "action_0": ACTIONS[:, 0], "action_1": ACTIONS[:, 1]}
    return pd.DataFrame({"episode": IDS, **vectors, "reward": REWARDS, **columns})


def picture_files(folder, name, pictures):
    (folder / name).mkdir()
    for row, picture in enumerate(pictures):
        (folder / name / f"{row}.png").write_bytes(encoded(picture))
    return [f"{name}/{row}.png" for row in range(len(pictures))]


def table_of_files(folder):
    return frame(top=picture_files(folder, "top", TOP), wrist=picture_files(folder, "wrist", WRIST))


def csv(folder):
    table_of_files(folder).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


def workbook(folder):
    table_of_files(folder).to_excel(folder / "log.xlsx", index=False)
    return folder / "log.xlsx"


def parquet(folder):
    wrapped = [{"bytes": encoded(picture), "path": "unused.png"} for picture in TOP]
    frame(top=wrapped, wrist=[*map(encoded, WRIST)]).to_parquet(folder / "log.parquet", row_group_size=5)
    return folder / "log.parquet"


@pytest.mark.parametrize("write", [plain_hdf5, robomimic, pickled, csv, workbook, parquet])
def test_cameras_are_turned_on_and_picked(write, tmp_path):
    path = write(tmp_path)
    both = coil_tf.convert(path, pictures=True)
    assert_seen(both, top=TOP, wrist=WRIST)
    assert both.lengths.tolist() == LENGTHS and not names_option(both)
    assert np.array_equal(both.episode(2)["observations"], STATE[-5:])

    vectors = coil_tf.convert(path)
    assert vectors.pictures is None and names_option(vectors) and vectors.spec.fields == both.spec.fields
    assert not list(vectors.path.glob("pictures*")) and "pictures" not in vectors.episode(0)

    alone = coil_tf.convert(path, observation="wrist")
    assert_seen(alone, wrist=WRIST)
    assert alone.spec.fields == () and summarise(alone)["observation_size"] == 0
    assert "no numbers. Cameras: wrist (32x32, 1 channel)" in summary_lines(alone)[1]
    assert_seen(coil_tf.convert(path, observation=both.spec.fields[0].name, pictures=True), top=TOP, wrist=WRIST)


def test_unused_cameras_change_nothing():
    assert in_memory({"state": STATE, "top": TOP}).checksum == in_memory({"state": STATE}).checksum
    observations = {"arm_state": STATE, "arm_eye": TOP, "top": TOP}
    assert in_memory(observations, observation="arm_*").pictures is None
    assert_seen(in_memory(observations, observation="arm_*", pictures=True), arm_eye=TOP)


def test_pictures_count_in_the_checksum():
    other = TOP.copy()
    other[-1, 0, 0, 0] ^= 1
    assert in_memory(TOP).checksum == in_memory(TOP.copy()).checksum != in_memory(other).checksum


def test_the_option_needs_a_camera():
    for convert in (lambda **o: in_memory(STATE, **o), lambda **o: Dataset.from_dataframe(frame(), **o)):
        with pytest.raises(CoilError, match="has no cameras"):
            convert(pictures=True)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([0, 1, 3, 4]),
    st.booleans(),
    st.sampled_from([("u1", 1), ("i8", 1), ("f4", 1), ("f4", 255), ("f8", 255), ("f2", 255)]),
    st.sampled_from([(28, 30), (131, 40), (20, 300)]),
)
def test_any_layout_becomes_reduced_bytes(channels, first, kind, size):
    pictures = np.random.default_rng(0).integers(256, size=(STEPS, *size, channels or 1), dtype=np.uint8)
    pictures[:8] = 0  # a dark start says nothing of the range
    logged = (pictures / kind[1]).astype(kind[0])
    logged = logged[..., 0] if not channels else np.moveaxis(logged, 3, 1) if first else logged
    dataset, camera = in_memory(logged), Camera("observation", *size, channels or 1)
    assert dataset.spec.cameras == (camera,)
    assert_seen(dataset, observation=camera.reduced(pictures))


@pytest.mark.parametrize(
    "depth", [WRIST.astype(np.uint16) * 20, WRIST / 60, 0.98 + WRIST / 25500, np.where(WRIST, WRIST, np.nan)]
)
def test_depths_that_bytes_cannot_hold_are_left_out(depth):
    dataset = in_memory({"top": TOP, "depth": depth})
    assert_seen(dataset, top=TOP)
    assert dataset.warnings[0].startswith("Left out: depth ")
    with pytest.raises(CoilError, match="no camera that can be used: depth"):
        in_memory({"state": STATE, "depth": depth}, pictures=True)


def test_choices_and_words_go_with_pictures(tmp_path):
    observations = {"top": TOP, "task": ["push", "pull"] * 6}
    dataset = Dataset.from_arrays(observations, IDS * 2, REWARDS, LAST)
    assert dataset.spec.labels == (0, 2, 4) and dataset.spec.extras.categories[0].labels == ("pull", "push")
    assert_seen(dataset, top=TOP)
    table = pd.DataFrame({"episode": IDS, "top": [*map(encoded, TOP)], "action": observations["task"]})
    worded = Dataset.from_dataframe(table)
    assert_seen(Dataset.merge([worded, worded]), top=np.concatenate([TOP, TOP]))


def test_limits():
    huge = np.broadcast_to(np.uint8(0), (STEPS, 5000, 5000, 3))
    with pytest.raises(CoilError, match="5000x5000, past the limit"):
        in_memory(huge)
    assert in_memory({"state": STATE, "top": huge}).steps == STEPS
    with pytest.raises(CoilError, match="17 cameras"):
        in_memory({f"camera{index}": TOP for index in range(limits.CAMERAS + 1)})


def test_episodes_may_end_with_one_more_picture():
    episodes = [{"observations": TOP[[*rows, 0]], "actions": ACTIONS[rows]} for rows in EPISODES]
    dataset = Dataset.from_episodes(episodes, episode_length=3)
    assert dataset.lengths.tolist() == [3, 1, 3, 3, 2]
    assert_seen(dataset, observation=TOP)
    episodes[1]["observations"] = WRIST[:3]
    with pytest.raises(CoilError, match="give them one size"):
        Dataset.from_episodes(episodes)


def test_npz_with_cameras_beside_and_episodes_interleaved(tmp_path):
    order = np.argsort(np.concatenate([np.arange(length) for length in LENGTHS]), kind="stable")
    columns = {"images": TOP, "actions": ACTIONS, "rewards": REWARDS, "episode_ids": IDS}
    np.savez_compressed(tmp_path / "alone.npz", **{key: array[order] for key, array in columns.items()})
    assert_seen(coil_tf.convert(tmp_path / "alone.npz"), images=TOP)
    columns |= {"observations": STATE, "next_images": TOP}
    np.savez(tmp_path / "both.npz", **{key: array[order] for key, array in columns.items()})
    assert_seen(coil_tf.convert(tmp_path / "both.npz", pictures=True), images=TOP)
    assert names_option(coil_tf.convert(tmp_path / "both.npz"))


def test_npz_with_a_row_an_episode(tmp_path):
    columns = {"observations": TOP, "actions": ACTIONS, "rewards": REWARDS}
    np.savez(tmp_path / "log.npz", **{key: a.reshape(3, 4, *a.shape[1:]) for key, a in columns.items()})
    assert_seen(coil_tf.convert(tmp_path / "log.npz"), observation=TOP)
    obs = np.concatenate([TOP[[*rows, 0]] for rows in EPISODES])
    np.savez(tmp_path / "imitation.npz", obs=obs, acts=ACTIONS, indices=[4, 7], terminal=[True] * 3)
    assert_seen(coil_tf.convert(tmp_path / "imitation.npz"), observation=TOP)


@pytest.mark.parametrize("suffix", ["hdf5", "npz"])
def test_one_long_episode_converts_in_flat_memory(suffix, tmp_path):
    pictures = np.broadcast_to(np.uint8(7), (1500, 128, 128, 3))
    columns = {"observations": pictures, "actions": np.linspace(0, 1, 1500), "timeouts": np.zeros(1500)}
    path = tmp_path / f"log.{suffix}"
    hdf5(path, columns) if suffix == "hdf5" else np.savez(path, **columns)
    tracemalloc.start()
    try:
        dataset = coil_tf.convert(path)
        assert tracemalloc.get_traced_memory()[1] < pictures.nbytes / 3
    finally:
        tracemalloc.stop()
    assert dataset.lengths.tolist() == [1500] and (dataset.pictures.read(np.array([1499]))[0] == 7).all()


def test_rows_are_read_by_offset_and_streamed(monkeypatch):
    from coil_tf.base.backend import tf

    monkeypatch.setattr(records, "RECORD_BYTES", 17_000)
    monkeypatch.setattr(records, "RECORDS_PER_SHARD", 2)
    dataset = in_memory({"top": TOP, "wrist": WRIST})
    pictures, rows = dataset.pictures, np.array([11, 0, 10, 4, 4, 5])
    assert pictures.bytes_a_row == TOP[0].size + WRIST[0].size and len(pictures.shards()) == 2
    assert all(map(np.array_equal, pictures.read(rows), (TOP[rows], WRIST[rows])))
    assert pictures.read(rows[:0])[0].shape == (0, 24, 32, 3)
    stream = tf.data.TFRecordDataset([*map(str, pictures.shards())]).as_numpy_iterator()
    examples = map(tf.train.Example.FromString, stream)
    content = b"".join(example.features.feature["rows"].bytes_list.value[0] for example in examples)
    assert all(map(np.array_equal, pictures.decoded(content), (TOP, WRIST)))


def test_save_merge_and_episode_carry_pictures(tmp_path):
    dataset = in_memory(TOP).save(tmp_path / "saved")
    assert np.array_equal(dataset.episode(-1)["pictures"]["observation"], TOP[-5:])
    assert_seen(Dataset.merge([dataset, in_memory(TOP[::-1])]), observation=np.concatenate([TOP, TOP[::-1]]))
    with pytest.raises(CoilError, match="cameras must have the same"):
        Dataset.merge([dataset, in_memory(WRIST)])
    with pytest.raises(CoilError, match="not exported to Minari"):
        dataset.to_minari("log-v0")
    dataset.pictures.shards()[0].write_bytes(b"cut")
    with pytest.raises(CoilError, match="cut short"):
        Dataset(dataset.path)


@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
@pytest.mark.parametrize("jpeg", [True, False])
def test_minari(storage, jpeg, tmp_path, monkeypatch):
    import minari
    from gymnasium.spaces import Box, Dict

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    grey = np.full((STEPS, 32, 32), 90, np.uint8)  # its JPEG files are equally long
    columns = {"grey": grey, "state": STATE, "top": FLAT}
    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations={key: array[[*rows, 0]] for key, array in columns.items()}, actions=ACTIONS[rows],
            rewards=REWARDS[rows], terminations=LAST[rows], truncations=LAST[rows] & False,
        )
        for rows in EPISODES
    ]  # fmt: skip
    space = Dict({key: Box(-9 * (key == "state"), 255, a.shape[1:], a.dtype) for key, a in columns.items()})
    with warnings.catch_warnings(action="ignore"):
        made = minari.create_dataset_from_buffers(
            "log-v0", buffers, observation_space=space, action_space=Box(-9, 9, (2,)), data_format=storage,
            jpeg_encoding=jpeg,
        )  # fmt: skip
    dataset = coil_tf.convert(tmp_path / "log-v0", pictures=True)
    assert_seen(dataset, 3 * jpeg, grey=grey[..., None], top=FLAT)
    assert_seen(Dataset.from_minari(made, pictures=True), **seen(dataset))
    assert names_option(coil_tf.convert(tmp_path / "log-v0"))


def test_rlds(tmp_path):
    import zlib

    from coil_tf.base.backend import tf

    def feature(kind, dtype, *shape, **more):
        return {kind: {"shape": {"dimensions": [*map(str, shape)]}, "dtype": dtype, **more}}

    def members(**features):
        return {"featuresDict": {"features": features}}

    observation = members(
        state=feature("tensor", "float32", 2), top=feature("image", "uint8", -1, -1, 3),
        depth=feature("image", "float32", 32, 32, 1), raw=feature("tensor", "uint8", 32, 32, 1),
        zipped=feature("tensor", "uint8", 32, 32, 1, encoding="zlib"), range=feature("image", "uint16", 32, 32, 1),
    )  # fmt: skip
    step = members(observation=observation, action=feature("tensor", "float32", 2), is_last=feature("tensor", "bool"))
    (tmp_path / "features.json").write_text(json.dumps(members(steps={"sequence": {"feature": step}})))
    (tmp_path / "dataset_info.json").write_text(json.dumps({"splits": [{"name": "train"}]}))
    with (tmp_path / "log-train.tfrecord-00000-of-00001").open("wb") as file:
        for rows in ([*rows, 0] for rows in EPISODES):
            features = (example := tf.train.Example()).features.feature
            features["steps/action"].float_list.value.extend(ACTIONS[rows].ravel())
            features["steps/is_last"].int64_list.value.extend([0] * (len(rows) - 1) + [1])
            features["steps/observation/state"].float_list.value.extend(STATE[rows].ravel())
            features["steps/observation/raw"].int64_list.value.extend(WRIST[rows].ravel().tolist())
            for name, cells in {
                "top": map(encoded, TOP[rows]),
                "depth": map(encoded, (WRIST[rows] / 60).astype("<f4").view(np.uint8)),
                "range": map(encoded, WRIST[rows].astype(np.uint16) * 20),
                "zipped": (zlib.compress(picture.tobytes()) for picture in WRIST[rows]),
            }.items():
                features[f"steps/observation/{name}"].bytes_list.value.extend(cells)
            file.write(records.framed(example.SerializeToString()))
    dataset = coil_tf.convert(tmp_path, pictures=True)
    assert_seen(dataset, raw=WRIST, top=TOP, zipped=WRIST)
    assert "depth runs from 0 to 4.25" in dataset.warnings[0] and "range runs from 0 to 5100" in dataset.warnings[1]
    assert names_option(coil_tf.convert(tmp_path))


def test_a_table_of_pictures_alone_in_any_order(tmp_path):
    table = table_of_files(tmp_path).drop(columns=["x", "y", "wrist"])
    table["step"] = np.concatenate([np.arange(length) for length in LENGTHS])
    table["top"] = table["top"].str.replace("/", "\\")
    table.sort_values(["step", "episode"]).to_csv(tmp_path / "log.csv", index=False)
    for source in (tmp_path / "log.csv", tmp_path):
        assert_seen(coil_tf.convert(source), top=TOP)
    assert_seen(Dataset.from_dataframe(frame(top=[*map(encoded, TOP)]), pictures=True), top=TOP)


@pytest.mark.parametrize("write", [csv, workbook])
def test_a_changed_picture_is_converted_anew(write, tmp_path):
    path = write(tmp_path)
    before, vectors = coil_tf.convert(path, pictures=True), coil_tf.convert(path)
    (tmp_path / "top/11.png").write_bytes(encoded(TOP[0]))
    after = coil_tf.convert(path, pictures=True)
    assert after.source["fingerprint"] != before.source["fingerprint"]
    assert np.array_equal(seen(after)["top"][11], TOP[0]) and coil_tf.convert(path).path == vectors.path


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("../outside.png", "leads outside"),
        ("link.png", "leads outside"),
        ("top/gone.png", "gone.png: is missing"),
        ("", "line 7, column top has no picture"),
        ("wrist/0.png", "line 7, column top, is 32x32, but its camera is 32x24"),
        ("cut.png", "line 7, column top, is damaged"),
    ],
)
def test_a_bad_picture_is_refused(cell, problem, tmp_path):
    (folder := tmp_path / "log").mkdir()
    (tmp_path / "outside.png").write_bytes(encoded(TOP[0]))
    (folder / "link.png").symlink_to(tmp_path / "outside.png")
    (folder / "cut.png").write_bytes(encoded(TOP[0])[:200])
    table = table_of_files(folder)
    table.loc[5, "top"] = cell
    table.to_csv(folder / "log.csv", index=False)
    with pytest.raises(CoilError, match=problem):
        coil_tf.convert(folder / "log.csv", pictures=True, out=tmp_path / "out")
    assert not (tmp_path / "out").exists() and coil_tf.convert(folder / "log.csv").steps == STEPS


CAMERA = "observation.images.top"


def film(path, pictures, rate=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "48x32", "-r", str(rate), "-i", "-"]
    command = [imageio_ffmpeg.get_ffmpeg_exe(), "-y", "-v", "error", *source, "-crf", "5", "-pix_fmt", "yuv420p", path]
    subprocess.run(command, input=pictures.tobytes(), check=True)


def lerobot(folder, version, state=True):
    (folder / "meta/episodes/chunk-000").mkdir(parents=True)
    (folder / "data/chunk-000").mkdir(parents=True)
    times = np.concatenate([np.arange(length, dtype=np.float32) / 10 for length in LENGTHS])
    columns = {"action": ACTIONS.tolist(), "episode_index": IDS, "timestamp": times}
    columns |= {"observation.state": STATE.tolist()} if state else {}
    info = {"fps": 10, "chunks_size": 2, "features": {name: {"dtype": "float32"} for name in columns}}
    info["features"][CAMERA] = {"dtype": "image" if version == "embedded" else "video"}
    if version == "embedded":
        columns[CAMERA] = [{"bytes": encoded(picture), "path": "frame_000000.png"} for picture in FLAT]
    elif version == "v2":
        info["video_path"] = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
        for index, rows in enumerate(EPISODES):
            video = info["video_path"].format(episode_chunk=index // 2, video_key=CAMERA, episode_index=index)
            film(folder / video, FLAT[rows])
    else:
        info["video_path"] = "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4"
        unlisted = np.zeros((150, *FLAT.shape[1:]), np.uint8)
        film(folder / f"videos/{CAMERA}/chunk-000/file-000.mp4", np.concatenate([FLAT[4:7], unlisted, FLAT[:4]]))
        faster = np.stack([FLAT[7:], 255 - FLAT[7:], 255 - FLAT[7:]], 1)
        film(folder / f"videos/{CAMERA}/chunk-000/file-001.mp4", faster, 30)
        places = {"chunk_index": [0, 0, 0], "file_index": [0, 0, 1], "from_timestamp": [15.3, 0.0, 0.0]}
        listing = {"episode_index": [0, 1, 2]} | {f"videos/{CAMERA}/{key}": value for key, value in places.items()}
        pq.write_table(pa.table(listing), folder / "meta/episodes/chunk-000/file-000.parquet")
    pq.write_table(pa.table(columns), folder / "data/chunk-000/file-000.parquet")
    (folder / "meta/info.json").write_text(json.dumps(info))
    return folder


@pytest.mark.parametrize("version", ["v2", "v3", "embedded"])
def test_lerobot(version, tmp_path):
    dataset = coil_tf.convert(lerobot(tmp_path / "both", version), pictures=True)
    assert_seen(dataset, 5, **{CAMERA: FLAT})
    assert dataset.lengths.tolist() == LENGTHS and dataset.spec.observation_size == 2
    vectors = coil_tf.convert(tmp_path / "both")
    assert names_option(vectors) and vectors.pictures is None and not vectors.spec.extras.size
    for alone in (
        coil_tf.convert(lerobot(tmp_path / "alone", version, state=False)),
        coil_tf.convert(tmp_path / "both", observation="*top"),
    ):
        assert alone.spec.fields == ()
        assert_seen(alone, **seen(dataset))


def test_lerobot_videos_that_change_or_fail(tmp_path, monkeypatch):
    folder = lerobot(tmp_path / "log", "v2")
    video = folder / f"videos/chunk-001/{CAMERA}/episode_000002.mp4"
    before = coil_tf.convert(folder, pictures=True)
    film(video, FLAT[:5])
    assert coil_tf.convert(folder, pictures=True).checksum != before.checksum
    for spoil, problem in (
        (lambda: film(video, FLAT[:3]), "no frame at 0.30 s"),
        (lambda: video.write_text("ffconcat version 1.0\nfile other.mp4\n"), "no MP4 video"),
        (lambda: monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None), r"pip install .coil-tf\[video\]"),
        (video.unlink, "episode_000002.mp4: is missing"),
    ):
        spoil()
        with pytest.raises(CoilError, match=problem):
            coil_tf.convert(folder, pictures=True)
    assert coil_tf.convert(folder).steps == STEPS

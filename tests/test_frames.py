"""A history of pictures, where motion matters."""

import numpy as np
import pandas as pd
import pytest
from helpers import plan_of, quick_run
from PIL import Image
from robots import dataset_of

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.engine.augmentation import _shifted
from coil_tf.engine.noise import Draws
from coil_tf.engine.start import starting_actor
from coil_tf.engine.windows import pictures_of
from coil_tf.recipe.shaping import choose_shape

SIDE, STEPS = 16, 8


def rolling_balls(count, lead=3.0, seed=0):
    """A ball rolls at its own speed, and the action is where it will be in `lead` steps. Only a camera sees it."""
    random, pixels, episodes = np.random.default_rng(seed), np.linspace(-1, 1, SIDE), []
    for middle, speed in random.uniform(-1, 1, (count, 2)) * [0.3, 0.12]:
        places = middle + speed * (np.arange(STEPS) - STEPS / 2)
        distances = np.square(pixels - places[:, None, None]) + np.square(pixels[:, None])
        pictures = np.repeat(255 * np.exp(-distances / 0.03)[..., None], 3, axis=3).astype(np.uint8)
        episodes.append({"obs": pictures, "act": (places + lead * speed)[:, None]})
    return episodes


@pytest.fixture(scope="module")
def dataset():
    return dataset_of(rolling_balls(80))


def test_earlier_pictures_are_seen_only_where_motion_matters(dataset):
    assert choose_shape(plan_of(dataset, method="bc")).frames == 2
    assert choose_shape(plan_of(dataset_of(rolling_balls(80, lead=0)), method="bc")).frames == 1


def test_the_policy_leads_the_ball(dataset):
    actor = quick_run(dataset, method="bc", head="gaussian", steps=150, batch_size=16, hidden=(32,)).actor
    episodes = rolling_balls(10, seed=1)
    wanted = np.array([episode["act"][1:] for episode in episodes])
    with_memory = np.array([actor.controller()(episode["obs"])[1:] for episode in episodes])
    without = np.array([actor(episode["obs"])[1:] for episode in episodes])
    assert np.abs(with_memory - wanted).mean() < 0.5 * np.abs(without - wanted).mean()


def test_the_controller_and_an_export_see_the_frames_that_training_did(dataset, tmp_path):
    actor = starting_actor(choose_shape(plan_of(dataset, method="bc", history=3, head="flow", chunk=1, hidden=(8,))))
    rows = np.arange(STEPS)
    trained_on = actor.answers(np.zeros((STEPS, 0), np.float32), None, pictures_of(dataset, rows, 3))["actions"]
    pictures = dataset.pictures.read(rows)[0]
    np.testing.assert_allclose(actor.controller()(pictures)[:, 0], trained_on["action"], atol=1e-5)
    assert np.abs(actor(pictures)[1:, 0] - trained_on["action"][1:]).max() > 1e-4
    pytest.importorskip("onnxruntime")
    assert coil_tf.export(actor, format="onnx", out=tmp_path / "policy.onnx").exists()  # checked with its state


def test_predict_gives_each_row_the_earlier_frames_of_its_own_episode(dataset):
    actor = starting_actor(choose_shape(plan_of(dataset, method="bc", history=2, head="flow", chunk=4, hidden=(8,))))
    pictures = np.concatenate([episode["obs"] for episode in rolling_balls(2)])
    expected = np.concatenate([actor.controller()(own)[:, 0] for own in np.split(pictures, 2)])
    for row, picture in enumerate(pictures):
        Image.fromarray(picture).save(f"{row}.png")
    files = [f"{row}.png" for row in range(2 * STEPS)]
    table = pd.DataFrame({"episode": np.arange(2 * STEPS) // STEPS, actor.spec.cameras[0].name: files})
    np.testing.assert_allclose(coil_tf.predict(actor, table)["action"], expected, atol=1e-4)


def test_a_shift_moves_whole_pixels_and_repeats_the_edge():
    pictures = np.random.default_rng(0).integers(0, 255, (24, 32, 64, 3), dtype=np.uint8)
    shifted, found = _shifted(tf.constant(pictures), Draws(tf.constant([0, 1], tf.int64), 0)).numpy(), set()
    for own, padded in zip(shifted, np.pad(pictures, [(0, 0), (1, 1), (2, 2), (0, 0)], "edge"), strict=True):
        [place] = [(y, x) for y, x in np.ndindex(3, 5) if np.array_equal(own, padded[y : y + 32, x : x + 64])]
        found.add(place)
    assert len(found) > 8

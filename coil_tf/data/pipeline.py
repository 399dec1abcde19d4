"""A dataset's steps as (observations, actions), for a model of the user's own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError
from coil_tf.base.options import checked
from coil_tf.data.episodes import StoredEpisodes

BYTES_AT_ONCE = 2**23
Pair = tuple[Any, np.ndarray]


def check_episodes(episodes: Any, count: int) -> np.ndarray:
    """Return the user's episode numbers as an array. None stands for all `count`."""
    numbers = np.arange(count) if episodes is None else np.atleast_1d(episodes)
    if not len(numbers):
        raise CoilError("episodes is empty; name at least one")
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or not 0 <= numbers.min() <= numbers.max() < count:
        raise CoilError(f"episodes must be whole numbers from 0 to {count - 1}")
    return numbers.astype(np.int64)


def rows_at_once(dataset: StoredEpisodes) -> int:
    pictures = dataset.pictures.bytes_a_row if dataset.pictures else 0
    return max(1, BYTES_AT_ONCE // (dataset.rows.row_bytes + pictures))


def read_pairs(dataset: StoredEpisodes, rows: np.ndarray) -> Pair:
    """Return the observations and the actions of these rows, as `Dataset.to_tf_data` describes them."""
    spec, table = dataset.spec, dataset.rows.read(rows)
    observations, actions = table[:, : spec.observation_size], table[:, spec.input_size : -1]
    if spec.discrete:
        are_whole = all(isinstance(label, int) for label in spec.labels)
        actions = np.array(spec.labels if are_whole else range(len(spec.labels)), np.int64)[actions[:, 0].astype(int)]
    if not dataset.pictures:
        return observations, actions
    pictures = {camera.name: own for camera, own in zip(spec.cameras, dataset.pictures.read(rows), strict=True)}
    return pictures | ({"observation": observations} if spec.observation_size else {}), actions


def to_tf_data(dataset: StoredEpisodes, episodes: Any, batch_size: int, shuffle: bool, seed: int) -> tf.data.Dataset:
    """Return batches that are read from disk as they are needed, so that a shuffle is whole and memory stays flat."""
    checked("batch_size", batch_size, int, within="[1, inf)")
    random = np.random.default_rng(checked("seed", seed, int, within="[0, inf)"))
    rows = dataset.rows_of(check_episodes(episodes, len(dataset)))
    rows = rows[~np.isin(rows, dataset.unacted_rows)]
    part = batch_size * max(1, rows_at_once(dataset) // batch_size)

    def read_parts() -> Iterator[Pair]:
        order = random.permutation(rows) if shuffle else rows
        for first in range(0, len(order), part):
            yield read_pairs(dataset, order[first : first + part])

    example = read_pairs(dataset, np.zeros(1, np.int64))
    signature = tf.nest.map_structure(lambda array: tf.TensorSpec([None, *array.shape[1:]], array.dtype), example)
    batches = tf.data.Dataset.from_generator(read_parts, output_signature=signature).rebatch(batch_size)
    return batches.apply(tf.data.experimental.assert_cardinality(math.ceil(len(rows) / batch_size)))

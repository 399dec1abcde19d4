"""Batches for a policy that sees more than a row, or plans more than a step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.engine import windows
from coil_tf.engine.batch import Batch
from coil_tf.engine.row_function import CHUNK
from coil_tf.engine.rows import BYTES_AT_ONCE, MOST_STEPS_A_CALL, OfBatch, Reading, Rows, scanned
from coil_tf.policies.design import Design

PICTURE_BYTES_AT_ONCE, PICTURE_CHUNK = 2**26, 64
PICTURE_STRIDE = 8  # a function of pictures is worked out on every so many rows, and holds for those between


class Pictures:
    """In the host's memory if they fit the budget, and otherwise read by offset. The values are the same."""

    def __init__(self, dataset: Dataset, budget: int) -> None:
        assert dataset.pictures
        self._stored, self.cached = dataset.pictures, dataset.steps * dataset.pictures.bytes_a_row <= budget
        rows, done = dataset.steps if self.cached else 0, 0
        self._cache = [np.empty((rows, *camera.reduced_shape), np.uint8) for camera in dataset.spec.cameras]
        for content in scanned(dataset, self._stored.shards()):  # reading by offset would not notice damage
            if self.cached:
                for cache, block in zip(self._cache, self._stored.decoded(content), strict=True):
                    cache[done : done + len(block)] = block
                done += len(block)

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple([cache[rows] for cache in self._cache] if self.cached else self._stored.read(rows))


class WindowedRows(Rows):
    def __init__(self, single: Rows, design: Design, pictures: Pictures | None) -> None:
        super().__init__(single.dataset, design.spec)
        self._single, self._pictures, self._frames = single, pictures, design.vision.frames
        self._history, self._chunk = design.inputs.history, design.head.planned
        width = self.width + design.inputs.past_size + self._chunk * design.spec.action_size
        self.at_once = max(1024, 4 * BYTES_AT_ONCE // (4 * width))
        if self.dataset.pictures:
            self.at_once = max(
                PICTURE_CHUNK, PICTURE_BYTES_AT_ONCE // (self._frames * self.dataset.pictures.bytes_a_row)
            )

    def most_steps_a_call(self, batch_size: int) -> int:
        return max(1, self.at_once // batch_size) if self._pictures else MOST_STEPS_A_CALL

    def table(self, rows: np.ndarray) -> tf.Tensor:
        return self._single.table(rows)

    def keep(self, rows: Callable[[], np.ndarray]) -> None:
        self._single.keep(rows)

    def rewards(self, episodes: np.ndarray) -> np.ndarray:
        return self._single.rewards(episodes)

    def steps(self, rows: np.ndarray) -> Batch:
        return self._single.gather(rows)._replace(past=windows.past_of(self.dataset, rows, self._history, self._read))

    def gather(self, rows: np.ndarray) -> Batch:
        pictures = windows.pictures_of(self.dataset, rows, self._frames, self._pictures.read) if self._pictures else []
        return self.steps(rows)._replace(
            actions=tf.constant(windows.plans_of(self.dataset, rows, self._chunk, self._read)),
            pictures=tuple(pictures) or None,
        )

    def _read(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.table(rows))

    def reading(self, function: OfBatch) -> Reading:
        """In chunks of one size, so that a row's value never depends on the rows beside it."""
        traced = tf.function(lambda fields: function(Batch(**fields)), autograph=False)
        size = PICTURE_CHUNK if self._pictures else CHUNK

        def of_rows(rows: np.ndarray) -> np.ndarray:
            if self._pictures:
                rows = rows - windows.steps_before(self.dataset, rows) % PICTURE_STRIDE
            distinct, places = np.unique(rows, return_inverse=True)
            chunks = np.pad(distinct, (0, -len(distinct) % size), "edge" if len(distinct) else "empty").reshape(
                -1, size
            )
            return np.array([traced(self.gather(chunk).present()) for chunk in chunks], np.float32).ravel()[places]

        return Reading(None, of_rows, lambda episodes: ((some, of_rows(rows)) for some, rows in self._parts(episodes)))

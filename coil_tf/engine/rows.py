"""A dataset's rows as batches.

They are cached on the device if they fit the memory budget, and otherwise streamed. The values are the same.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError
from coil_tf.base.tensorflow_paths import path_to_read
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.engine.batch import Batch
from coil_tf.engine.row_function import RowFunction
from coil_tf.engine.windows import encoded
from coil_tf.logs.log import batches

BYTES_AT_ONCE = 2**23
MOST_STEPS_A_CALL = 1000

OfBatch = Callable[[Batch], "tf.Tensor"]  # a value a row


class Reading(NamedTuple):
    """A function's value on each row: for rows by number, or for some of the (ascending) episodes at a time."""

    traced: RowFunction | None
    of_rows: Callable[[np.ndarray], np.ndarray]
    of_episodes: Callable[[np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]

    def joined(self, episodes: np.ndarray) -> np.ndarray:
        return np.concatenate([values for _, values in self.of_episodes(episodes)])


def fits(dataset: Dataset, budget: int) -> bool:
    return 4 * dataset.steps * dataset.rows.width <= budget


class Rows(ABC):
    """`spec` is the policy's. After `--init` it may have wider bounds or more labels than the dataset's."""

    def __init__(self, dataset: Dataset, spec: Spec) -> None:
        self.dataset, self._spec, self.width = dataset, spec, dataset.rows.width
        self.at_once = max(1024, BYTES_AT_ONCE // (4 * self.width))

    @abstractmethod
    def table(self, rows: np.ndarray) -> tf.Tensor:
        """Each row's inputs, action and reward side by side."""

    def gather(self, rows: np.ndarray) -> Batch:
        return self._batch(self.table(rows))

    def steps(self, rows: np.ndarray) -> Batch:
        """As `gather`, but with one step's action, and no pictures."""
        return self.gather(rows)

    @abstractmethod
    def reading(self, function: OfBatch) -> Reading: ...

    @abstractmethod
    def keep(self, rows: Callable[[], np.ndarray]) -> None:
        """A hint that these rows will be read again soon. They are asked for only if that is of use."""

    def most_steps_a_call(self, batch_size: int) -> int:
        """Few enough that a call's rows are not drawn much more than once each."""
        return MOST_STEPS_A_CALL

    def rewards(self, episodes: np.ndarray) -> np.ndarray:
        return self.reading(lambda batch: batch.rewards).joined(episodes)

    def _batch(self, table: tf.Tensor) -> Batch:
        observations, actions, rewards = tf.split(table, [self._spec.input_size, self._spec.action_size, 1], 1)
        return Batch(observations, actions, tf.squeeze(rewards, 1))

    def _parts(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the episodes at a time, with the numbers of their rows."""
        for part in batches(self.dataset.lengths[episodes], self.at_once):
            yield episodes[part], self.dataset.rows_of(episodes[part])

    def _prepared(self, stored: np.ndarray) -> np.ndarray:
        return encoded(stored, self.dataset, self._spec)

    def _scan(self) -> Iterator[np.ndarray]:
        for content in scanned(self.dataset, self.dataset.rows.shards()):
            yield np.frombuffer(content, "<f4").reshape(-1, self.width)


def scanned(dataset: Dataset, shards: Iterable[Path]) -> Iterator[bytes]:
    """The rows of some records at a time, from start to end, through `tf.data`, which checks every record."""
    feature = {"rows": tf.io.FixedLenFeature([], tf.string)}

    def joined(records: tf.Tensor) -> tf.Tensor:
        return tf.strings.reduce_join(tf.io.parse_example(records, feature)["rows"])

    with tf.device("CPU"):
        records = tf.data.TFRecordDataset([path_to_read(shard.absolute()) for shard in shards])
        stream = records.batch(8).map(tf.autograph.experimental.do_not_convert(joined)).as_numpy_iterator()
    try:
        yield from stream
    except tf.errors.OpError as error:
        raise CoilError("has a damaged shard; convert it again with --overwrite", dataset.path) from error


class CachedRows(Rows):
    def __init__(self, dataset: Dataset, spec: Spec) -> None:
        super().__init__(dataset, spec)
        self._cache, done = tf.Variable(tf.zeros([dataset.steps, self.width]), trainable=False), 0
        for block in self._scan():
            self._cache.scatter_update(tf.IndexedSlices(self._prepared(block), np.arange(done, done + len(block))))
            done += len(block)

    def table(self, rows: np.ndarray) -> tf.Tensor:
        return self._cache.sparse_read(rows)

    def keep(self, rows: Callable[[], np.ndarray]) -> None:
        """All rows are kept already."""

    def reading(self, function: OfBatch) -> Reading:
        traced = RowFunction(lambda numbers: function(self.gather(numbers)), None)  # gathering inside saves a call
        return Reading(traced, traced, lambda episodes: ((some, traced(rows)) for some, rows in self._parts(episodes)))


class StreamedRows(Rows):
    def __init__(self, dataset: Dataset, spec: Spec, budget: int) -> None:
        super().__init__(dataset, spec)
        self._room = budget // (2 * (4 * self.width + 8))  # rows; an old and a new set are held while they swap
        self._kept_rows, self._kept = np.empty(0, np.int64), np.empty((0, self.width), np.float32)
        for _ in self._scan():  # reading by offset would not notice damage
            pass

    def table(self, rows: np.ndarray) -> tf.Tensor:
        return tf.constant(self._read(rows))

    def reading(self, function: OfBatch) -> Reading:
        traced = RowFunction(lambda table: function(self._batch(table)), self.width)
        return Reading(
            traced,
            lambda rows: traced(self._read(rows)),
            lambda episodes: ((some, traced(table)) for some, table in self._tables(episodes)),
        )

    def keep(self, rows: Callable[[], np.ndarray]) -> None:
        """Hold these rows in memory in place of those held so far, as far as the budget goes."""
        numbers = np.sort(rows()[: self._room])
        kept = np.empty((len(numbers), self.width), np.float32)
        for first in range(0, len(numbers), self.at_once):
            kept[first : first + self.at_once] = self._read(numbers[first : first + self.at_once])
        self._kept_rows, self._kept = numbers, kept

    def _read(self, rows: np.ndarray) -> np.ndarray:
        if not len(self._kept_rows):
            return self._prepared(self.dataset.rows.read(rows))
        places = np.searchsorted(self._kept_rows, rows).clip(max=len(self._kept_rows) - 1)
        values, missing = self._kept.take(places, axis=0), self._kept_rows[places] != rows
        values[missing] = self._prepared(self.dataset.rows.read(rows[missing]))
        return values

    def _tables(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        stream, start, block = self._scan(), 0, self._kept[:0]
        for some, rows in self._parts(episodes):
            found = []
            while len(rows):
                while rows[0] >= start + len(block):
                    start, block = start + len(block), next(stream)
                here = int(np.searchsorted(rows, start + len(block)))
                found.append(block[rows[:here] - start])
                rows = rows[here:]
            yield some, self._prepared(np.concatenate(found))

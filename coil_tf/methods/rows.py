"""A dataset's rows as the networks take them: scaled observation, action in [-1, 1] or index, and reward.

They are cached on the device if they fit the memory budget, and otherwise streamed. The values are the same.
"""

from collections.abc import Iterator

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.data.log import batches
from coil_tf.errors import CoilError
from coil_tf.policies.actor import Actor

BYTES_AT_ONCE = 2**23


class Rows:
    def __init__(self, dataset: Dataset, actor: Actor, budget: int) -> None:
        self.dataset, self._actor, self.width = dataset, actor, dataset.rows.width
        self.at_once = max(1024, BYTES_AT_ONCE // (4 * self.width))
        self._label_index = np.array([actor.spec.labels.index(label) for label in dataset.spec.labels], np.float32)
        self._room = budget // (2 * (4 * self.width + 8))  # rows; an old and a new set are held while they swap
        self._kept_rows, self._kept = np.empty(0, np.int64), np.empty((0, self.width), np.float32)
        self._cache, done = None, 0
        if 4 * dataset.steps * self.width <= budget:
            self._cache = tf.Variable(tf.zeros([dataset.steps, self.width]), trainable=False)
        for block in self._scan():  # even when nothing is cached, this checks every record
            if self._cache is not None:
                self._cache.scatter_update(tf.IndexedSlices(self._prepared(block), np.arange(done, done + len(block))))
            done += len(block)

    @property
    def streamed(self) -> bool:
        return self._cache is None

    def gather(self, rows: np.ndarray) -> tf.Tensor:
        return tf.constant(self._read(rows)) if self._cache is None else self._cache.sparse_read(rows)

    def of_episodes(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, tf.Tensor]]:
        """Some of the (ascending) episodes at a time, with all their rows."""
        stream, start, block = self._scan(), 0, self._kept[:0]
        for part in batches(self.dataset.lengths[episodes], self.at_once):
            rows, found = self.dataset.rows_of(episodes[part]), []
            if self._cache is not None:
                yield episodes[part], self.gather(rows)
                continue
            while len(rows):
                while rows[0] >= start + len(block):
                    start, block = start + len(block), next(stream)
                here = int(np.searchsorted(rows, start + len(block)))
                found.append(block[rows[:here] - start])
                rows = rows[here:]
            yield episodes[part], tf.constant(self._prepared(np.concatenate(found)))

    def keep(self, rows: np.ndarray) -> None:
        """While streaming, hold these rows in memory in place of those held so far, as far as the budget goes."""
        rows = np.sort(rows[: self._room])
        kept = np.empty((len(rows), self.width), np.float32)
        for first in range(0, len(rows), self.at_once):
            kept[first : first + self.at_once] = self._read(rows[first : first + self.at_once])
        self._kept_rows, self._kept = rows, kept

    def _read(self, rows: np.ndarray) -> np.ndarray:
        if not len(self._kept_rows):
            return self._prepared(self.dataset.rows.read(rows))
        places = np.searchsorted(self._kept_rows, rows).clip(max=len(self._kept_rows) - 1)
        values, missing = self._kept.take(places, axis=0), self._kept_rows[places] != rows
        values[missing] = self._prepared(self.dataset.rows.read(rows[missing]))
        return values

    def _prepared(self, stored: np.ndarray) -> np.ndarray:
        spec = self._actor.spec
        size, values = spec.observation_size, stored.copy()
        values[:, :size] = (stored[:, :size] - self._actor.shift) * self._actor.gain
        actions = stored[:, size:-1]
        values[:, size:-1] = self._label_index[actions.astype(int)] if spec.discrete else spec.to_unit(actions)
        return values

    def _scan(self) -> Iterator[np.ndarray]:
        """The shards from start to end, through `tf.data`."""
        feature = {"rows": tf.io.FixedLenFeature([], tf.string)}

        def decoded(records: tf.Tensor) -> tf.Tensor:
            content = tf.strings.reduce_join(tf.io.parse_example(records, feature)["rows"])
            return tf.reshape(tf.io.decode_raw(content, tf.float32), [-1, self.width])

        shards = [str(shard.absolute()) for shard in self.dataset.rows.shards()]
        with tf.device("CPU"):
            blocks = tf.data.TFRecordDataset(shards).batch(8).map(tf.autograph.experimental.do_not_convert(decoded))
            stream = blocks.as_numpy_iterator()
        try:
            yield from stream
        except tf.errors.OpError as error:
            raise CoilError("has a damaged shard; convert it again with --overwrite", self.dataset.path) from error

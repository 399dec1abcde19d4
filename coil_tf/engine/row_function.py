"""A function of each of many rows, as one graph call."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from coil_tf.base.backend import tf

CHUNK = 1024


class RowFunction:
    """Applies a function to any number of rows, in chunks of one size.

    A row's value then never depends on the rows beside it, which keeps pruned picking exact to the last bit.
    """

    def __init__(self, function: Callable[[tf.Tensor], tf.Tensor], width: int | None) -> None:
        """Without `width`, the function takes row numbers in place of rows."""
        shape, dtype = ([], tf.int64) if width is None else ([width], tf.float32)

        def run(rows: tf.Tensor) -> tf.Tensor:
            count = tf.shape(rows)[0]
            padded = tf.concat([rows, tf.zeros([-count % CHUNK, *shape], dtype)], 0)  # GPUs cannot Pad int64
            chunks = tf.reshape(padded, [-1, CHUNK, *shape])
            values = tf.map_fn(function, chunks, fn_output_signature=tf.float32, parallel_iterations=1)
            return tf.reshape(values, [-1])[:count]

        self.function = tf.function(run, [tf.TensorSpec([None, *shape], dtype)], autograph=False)

    @functools.cached_property
    def _traced(self) -> Callable[[tf.Tensor], tf.Tensor]:
        """Picking makes many small calls, and this skips `tf.function`'s look-up on each."""
        return self.function.get_concrete_function()

    def __call__(self, rows: tf.Tensor | np.ndarray) -> np.ndarray:
        return np.asarray(self._traced(tf.convert_to_tensor(rows)))

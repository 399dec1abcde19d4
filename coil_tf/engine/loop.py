"""Many gradient steps as one graph call."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.engine import noise
from coil_tf.engine.batch import Batch

Step = Callable[[Batch, "tf.Tensor", "tf.Tensor"], "tf.Tensor"]  # (batch, seed, rate) -> loss


class Loop:
    """Draws batches from rows on the device and takes a `step` on each, then runs `after`. Traced once."""

    def __init__(
        self,
        step: Step,
        batch_size: int,
        xla: bool = False,
        after: Callable[[], None] | None = None,
        executor: str | None = None,
    ) -> None:
        self._step, self._batch_size, self._xla, self._after, self._executor = step, batch_size, xla, after, executor
        self.function: Any = None

    def __call__(
        self, rows: Batch, steps: int, random: np.random.Generator, rate: float, first: int = 0, until: int = 0
    ) -> float:
        """The mean loss. With `until`, these are steps from `first` of a cosine that takes the rate to 0 there."""
        return self.prepared(rows, steps, random, rate, first, until)()

    def prepared(
        self, rows: Batch, steps: int, random: np.random.Generator, rate: float, first: int = 0, until: int = 0
    ) -> Callable[[], float]:
        """The same call, traced and with its random numbers drawn, so that any thread may make it."""
        fields, per_step = rows.present(), math.pi / until if until else 0.0
        if self.function is None:
            shapes = tf.nest.map_structure(lambda field: tf.TensorSpec([None, *field.shape[1:]], field.dtype), fields)
            signature = [shapes, tf.TensorSpec([3], tf.int64), tf.TensorSpec([3])]
            self.function = tf.function(self._run, signature, autograph=False, jit_compile=self._xla)
            with self._executing():
                self.function.get_concrete_function()
        if self._xla:
            fields = tf.nest.map_structure(functools.partial(_padded, least=2**8 if rows.pictures else 2**14), fields)
        sizes = np.array([rows.size, steps, random.integers(2**62)], np.int64)

        def call() -> float:
            with self._executing():
                return float(self.function(fields, sizes, np.array([rate, first * per_step, per_step], np.float32)))

        return call

    def _executing(self) -> contextlib.AbstractContextManager[None]:
        return tf.experimental.function_executor_type(self._executor) if self._executor else contextlib.nullcontext()

    def _run(self, fields: dict[str, tf.Tensor], sizes: tf.Tensor, schedule: tf.Tensor) -> tf.Tensor:
        rows, steps, key = tf.unstack(sizes)
        rate, phase, phase_per_step = tf.unstack(schedule)

        def body(index: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            seed = tf.stack([key, index])
            drawn = tf.cast(noise.uniform([self._batch_size], seed, 0) * tf.cast(rows, tf.float32), tf.int64)
            drawn = tf.minimum(drawn, rows - 1)
            batch = Batch(**tf.nest.map_structure(lambda field: tf.gather(field, drawn), fields))
            annealed = rate * 0.5 * (1 + tf.cos(phase + phase_per_step * tf.cast(index, tf.float32)))
            return index + 1, total + self._step(batch, seed, annealed)

        start = (tf.constant(0, tf.int64), 0.0)
        _, total = tf.while_loop(lambda index, _: index < steps, body, start, parallel_iterations=1)
        if self._after:
            self._after()
        return total / tf.cast(steps, tf.float32)


def _padded(field: tf.Tensor, least: int) -> tf.Tensor:
    """To a power of 4 rows: XLA compiles anew for each shape, so there must be few."""
    rows = 4 ** math.ceil(math.log(max(len(field), least), 4))
    return tf.concat([field, tf.zeros([rows - len(field), *field.shape[1:]], field.dtype)], 0)

"""What a step does to its batch first.

Callers may leave out words, the time and the past, so the policy learns to do without them too. Pictures are shifted,
so that it cannot know a scene by its exact pixels.
"""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.engine.batch import Batch
from coil_tf.engine.noise import Draws
from coil_tf.logs.fields import UNKNOWN

ALL_HIDDEN, EACH_HIDDEN, PAST_HIDDEN = 0.15, 0.1, 0.1  # shares of the rows
SHIFT = 1 / 32  # of a side, either way
FIRST_STREAM = 16


def augmented(batch: Batch, spec: Spec, seed: tf.Tensor) -> Batch:
    draws, (rows, columns) = Draws(seed, FIRST_STREAM), batch.observations.shape
    hideable = np.array([False] * spec.observation_size + [value == UNKNOWN for value in spec.extras.absent], bool)
    if hideable.any():
        hidden = (draws.uniform(rows, 1) < ALL_HIDDEN) | (draws.uniform(rows, columns) < EACH_HIDDEN)
        batch = batch._replace(observations=tf.where(hidden & hideable, UNKNOWN, batch.observations))
    if batch.past is not None:
        batch = batch._replace(past=tf.where(draws.uniform(rows, 1) < PAST_HIDDEN, 0.0, batch.past))
    if batch.pictures:
        batch = batch._replace(pictures=tuple(_shifted(pictures, draws) for pictures in batch.pictures))
    return batch


def _shifted(pictures: tf.Tensor, draws: Draws) -> tf.Tensor:
    """Each by whole pixels of its own, with the edge repeated."""
    for axis in (1, 2):
        side = pictures.shape[axis]
        most = round(SHIFT * side)
        shifts = tf.cast(draws.uniform(pictures.shape[0], 1) * (2 * most + 1), tf.int32) - most
        pictures = tf.gather(pictures, tf.clip_by_value(tf.range(side) + shifts, 0, side - 1), axis=axis, batch_dims=1)
    return pictures

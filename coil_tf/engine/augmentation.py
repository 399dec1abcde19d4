"""What a step does to its batch first.

Callers may leave out words, the time and the past, so the policy learns to do without them too. Pictures are shifted,
or else a flow's numbers jittered: with so many passes over so few rows, it would know each by heart.
"""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.engine.batch import Batch
from coil_tf.engine.noise import Draws
from coil_tf.logs.fields import UNKNOWN
from coil_tf.policies.design import Design
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.rotating import inner_head
from coil_tf.policies.inputs import Inputs

ALL_HIDDEN, EACH_HIDDEN, PAST_HIDDEN = 0.15, 0.1, 0.1  # shares of the rows
SHIFT = 1 / 32  # of a side, either way
JITTER = 0.02  # of a column's spread
FIRST_STREAM = 16


def augmented(batch: Batch, design: Design, seed: tf.Tensor) -> Batch:
    spec = design.spec
    draws, (rows, columns) = Draws(seed, FIRST_STREAM), batch.observations.shape
    hideable = np.array([False] * spec.observation_size + [value == UNKNOWN for value in spec.extras.absent], bool)
    if task := spec.extras.task:  # every call has it
        hideable[spec.observation_size + spec.extras.categories.index(task)] = False
    if hideable.any():
        hidden = (draws.uniform(rows, 1) < ALL_HIDDEN) | (draws.uniform(rows, columns) < EACH_HIDDEN)
        batch = batch._replace(observations=tf.where(hidden & hideable, UNKNOWN, batch.observations))
    if isinstance(inner_head(design.head), Flow) and not spec.cameras:
        batch = _jittered(batch, design.inputs, draws)
    if batch.past is not None:
        batch = batch._replace(past=tf.where(draws.uniform(rows, 1) < PAST_HIDDEN, 0.0, batch.past))
    if batch.pictures:
        batch = batch._replace(pictures=tuple(_shifted(pictures, draws) for pictures in batch.pictures))
    return batch


def _jittered(batch: Batch, inputs: Inputs, draws: Draws) -> Batch:
    """An observation and its past move together, so speeds stay as they were."""
    spreads = np.divide(1, inputs.gain, out=np.zeros_like(inputs.gain), where=inputs.gain > 0)
    for column, turn in inputs.angles:
        spreads[column] = turn / 4
    offsets = draws.normal(batch.observations.shape[0], len(spreads)) * (JITTER * spreads)
    batch = batch._replace(observations=batch.observations + tf.pad(offsets, [(0, 0), (0, inputs.spec.extras.size)]))
    if batch.past is None:
        return batch
    return batch._replace(past=batch.past + tf.tile(tf.pad(offsets, [(0, 0), (0, 1)]), [1, inputs.history - 1]))


def _shifted(pictures: tf.Tensor, draws: Draws) -> tf.Tensor:
    """Each by whole pixels of its own, with the edge repeated."""
    for axis in (1, 2):
        side = pictures.shape[axis]
        most = round(SHIFT * side)
        shifts = tf.cast(draws.uniform(pictures.shape[0], 1) * (2 * most + 1), tf.int32) - most
        pictures = tf.gather(pictures, tf.clip_by_value(tf.range(side) + shifts, 0, side - 1), axis=axis, batch_dims=1)
    return pictures

"""What a step does to its batch first.

Callers may leave out words, the time and the past, so the policy learns to do without them too. Pictures are shifted,
or else a flow's numbers jittered: with so many passes over so few rows, it would know each by heart. Positions
that the actions are targets for are jittered too, so that a policy that has left the logged path steers back to it.
"""

from __future__ import annotations

from collections.abc import Sequence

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
        batch = _jittered(batch, design.inputs, draws, range(spec.observation_size))
    elif design.inputs.jittered:
        batch = _jittered(batch, design.inputs, draws, design.inputs.jittered)
    if batch.past is not None:
        batch = batch._replace(past=tf.where(draws.uniform(rows, 1) < PAST_HIDDEN, 0.0, batch.past))
    if batch.pictures:
        batch = batch._replace(pictures=tuple(_shifted(pictures, draws) for pictures in batch.pictures))
    return batch


def _jittered(batch: Batch, inputs: Inputs, draws: Draws, columns: Sequence[int]) -> Batch:
    """An observation and its past move together, so speeds stay as they were."""
    spreads = np.divide(1, inputs.gain, out=np.zeros_like(inputs.gain), where=inputs.gain > 0)
    for column, turn in inputs.angles:
        spreads[column] = turn / 4
    spreads *= np.isin(np.arange(len(spreads)), columns)
    offsets = draws.normal(batch.observations.shape[0], len(spreads)) * (JITTER * spreads)
    batch = batch._replace(observations=batch.observations + tf.pad(offsets, [(0, 0), (0, inputs.spec.extras.size)]))
    if batch.past is None:
        return batch
    return batch._replace(past=batch.past + tf.tile(tf.pad(offsets, [(0, 0), (0, 1)]), [1, inputs.history - 1]))


def _shifted(pictures: tf.Tensor, draws: Draws) -> tf.Tensor:
    """Shift each picture by whole pixels of its own, with the edge repeated.

    Gathering single pixels is slow. So whole lines are gathered, from a copy of the batch for each sideways shift.
    """
    count, height, width, channels = pictures.shape
    up, left = (round(SHIFT * side) for side in (height, width))
    downwards, sideways = (tf.cast(draws.uniform(count, 1) * (2 * most + 1), tf.int32) for most in (up, left))
    lines = tf.reshape(pictures, [count * height, width * channels])
    padded = tf.concat([*[lines[:, :channels]] * left, lines, *[lines[:, -channels:]] * left], 1)
    copies = tf.concat([padded[:, n * channels : (n + width) * channels] for n in range(2 * left + 1)], 0)
    first_lines = (sideways * count + tf.range(count)[:, None]) * height
    taken = first_lines + tf.clip_by_value(tf.range(height) + downwards - up, 0, height - 1)
    return tf.reshape(tf.gather(copies, taken), pictures.shape)

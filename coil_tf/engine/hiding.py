"""Callers may leave out words and the time, so the policy learns to do without them too."""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.spec import Spec
from coil_tf.engine import noise
from coil_tf.engine.batch import Batch
from coil_tf.logs.fields import UNKNOWN

ALL_HIDDEN, EACH_HIDDEN = 0.15, 0.1  # shares of the rows
STREAM = 16


def partly_hidden(batch: Batch, spec: Spec, seed: tf.Tensor) -> Batch:
    hideable = np.array([False] * spec.observation_size + [value == UNKNOWN for value in spec.extras.absent])
    if not hideable.any():
        return batch
    rows, columns = batch.observations.shape
    together = noise.uniform([rows, 1], seed, STREAM) < ALL_HIDDEN
    hidden = (together | (noise.uniform([rows, columns], seed, STREAM + 1) < EACH_HIDDEN)) & hideable
    return batch._replace(observations=tf.where(hidden, UNKNOWN, batch.observations))

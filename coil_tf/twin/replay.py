"""What a rollout in the twin takes from the log: where it starts, and the rows that it replays."""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.engine import windows
from coil_tf.policies.inputs import Inputs
from coil_tf.twin.model import State


def state_at(dataset: Dataset, inputs: Inputs, rows: np.ndarray) -> State:
    past = windows.past_of(dataset, rows, inputs.history, dataset.rows.read)
    values = dataset.rows.read(rows)[:, : dataset.spec.input_size]
    return State(tf.constant(values), tf.zeros([len(rows), 0]) if past is None else tf.constant(past))


def following(dataset: Dataset, rows: np.ndarray, steps: int) -> np.ndarray:
    """[rows, steps, inputs]: the log after each row."""
    values = dataset.rows.read(windows.onward(dataset, rows, steps)[:, 1:].ravel())[:, : dataset.spec.input_size]
    return np.asarray(values.reshape(len(rows), steps, -1))

"""A log's rows as plain features and targets, for the diagnostics."""

import dataclasses

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.data.spec import Spec
from coil_tf.engine import measuring, windows
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps

MOST_ROWS, MOST_VALUES, LEAST_ROWS = 8000, 2**19, 400
LARGEST_CHANGE = 5.0  # in spreads of the changes


def tested_rows(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    """Return a sample of the episodes' rows, small enough for a regression to take a fraction of a second."""
    most = min(MOST_ROWS, MOST_VALUES // dataset.rows.width)
    return sample_rows(dataset, np.sort(episodes), most, np.random.default_rng(0))


def standardising(dataset: Dataset, inputs: Inputs) -> Inputs:
    """`inputs` with the log's own mean and spread, whatever the policy has."""
    mean, gain = dataset.columns["mean"][: dataset.spec.observation_size], measuring.gains(dataset)
    gain[[column for column, _ in inputs.angles]] = 0
    return dataclasses.replace(inputs, shift=mean.astype(np.float32), gain=gain.astype(np.float32))


def plain_inputs(dataset: Dataset, clock: str = "none", angles: tuple[tuple[int, float], ...] = ()) -> Inputs:
    return standardising(dataset, Inputs(dataset.spec, np.empty(0), np.empty(0), clock, None, angles))


def one_hot_choices(spec: Spec, actions: np.ndarray) -> np.ndarray:
    """Encoded actions, with each choice as one-hot."""
    columns = []
    for name, column in zip(spec.action_names, actions.T, strict=True):
        labels = spec.labels_of(name)
        columns.append(column[:, None] == np.arange(len(labels)) if labels else column[:, None])
    return np.hstack(columns).astype(np.float32)


def action_columns(spec: Spec) -> list[str]:
    """Return, for each column of `one_hot_choices`, its action's name."""
    return [name for name in spec.action_names for _ in spec.labels_of(name) or [name]]


def standardised(dataset: Dataset, rows: np.ndarray, clock: str = "none") -> tuple[np.ndarray, np.ndarray]:
    """Inputs as a policy would encode them, and actions in [-1, 1] or as one-hot."""
    spec, values = dataset.spec, windows.encoded_reader(dataset, dataset.spec)(rows)
    inputs = plain_inputs(dataset, clock).compute(NumpyOps(), values).astype(np.float32)
    return inputs, one_hot_choices(spec, values[:, spec.input_size : -1])


def last_changes(dataset: Dataset, rows: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Of the rows' standardised `inputs` since the step before, in their own spreads. They tell of speeds."""
    changes = inputs - standardised(dataset, rows - (windows.steps_before(dataset, rows) > 0))[0]
    return np.asarray(np.clip(changes / (changes.std(0) + 1e-9), -LARGEST_CHANGE, LARGEST_CHANGE))

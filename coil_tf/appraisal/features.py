"""A log's rows as plain features and targets, for the quick regressions that appraise it."""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps


def standardised(dataset: Dataset, rows: np.ndarray, clock: str = "none") -> tuple[np.ndarray, np.ndarray]:
    """Inputs as a policy would encode them, and actions in [-1, 1] or as one-hot."""
    spec, values = dataset.spec, dataset.rows.read(rows)
    mean, std = (dataset.columns[name][: spec.observation_size] for name in ("mean", "std"))
    inputs = Inputs(spec, mean, 1 / np.where(std > 0, std, np.inf), clock)
    columns = []
    for name, column in zip(spec.action_names, spec.encoded(values[:, spec.input_size : -1], spec).T, strict=True):
        labels = spec.labels_of(name)
        columns.append(column[:, None] == np.arange(len(labels)) if labels else column[:, None])
    return inputs.compute(NumpyOps(), values).astype(np.float32), np.hstack(columns).astype(np.float32)

"""A stand-in for the held-out error, where no good episodes were held out."""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import one_hot_choices, standardising, tested_rows
from coil_tf.diagnostics.regression import cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.policies.actor import Actor
from coil_tf.policies.numpy_ops import NumpyOps


def unseen_error(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> float | None:
    """That of a quick regression on the policy's inputs, on each third of the episodes from the rest, as a share of a
    constant's. None where it cannot stand for the policy."""
    if len(episodes) < 2 or dataset.pictures:
        return None
    spec, inputs = dataset.spec, standardising(dataset, actor.design.inputs)
    rows = tested_rows(dataset, episodes)
    values = windows.encoded_reader(dataset, spec)(rows)
    features = inputs.compute(NumpyOps(), values, windows.past_of(dataset, rows, inputs.history, dataset.rows.read))
    actions = one_hot_choices(spec, values[:, spec.input_size : -1])
    misses = cross_validate(random_features(features), actions, windows.episodes_of(dataset, rows)) - actions
    spread = actions.var(0).sum()
    return float(np.square(misses).mean(0).sum() / spread) if spread > 0 else None

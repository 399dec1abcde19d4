"""A stand-in for the held-out error, where no good episodes were held out."""

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import one_hot_choices, standardising
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine import windows
from coil_tf.policies.actor import Actor
from coil_tf.policies.numpy_ops import NumpyOps

PROBE_ROWS, MOST_VALUES = 6000, 2**19


def unseen_error(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> float | None:
    """That of a quick regression on the policy's inputs, on each third of the episodes from the rest, as a share of a
    constant's. None where it cannot stand for the policy."""
    if len(episodes) < 2 or dataset.pictures:
        return None
    spec, inputs = dataset.spec, standardising(dataset, actor.design.inputs)
    rows = sample_rows(dataset, episodes, min(PROBE_ROWS, MOST_VALUES // dataset.rows.width), np.random.default_rng(0))
    values = windows.encoded_reader(dataset, spec)(rows)
    features = inputs.compute(NumpyOps(), values, windows.past_of(dataset, rows, inputs.history, dataset.rows.read))
    features = survey.random_features(features, survey.width_for(len(rows)))
    actions = one_hot_choices(spec, values[:, spec.input_size : -1])
    folds = survey.thirds(rows - windows.steps_before(dataset, rows))
    misses = [
        features[folds == fold] @ survey.ridge(features[folds != fold], actions[folds != fold]) - actions[folds == fold]
        for fold in np.unique(folds)
    ]
    spread = actions.var(0).sum()
    return float(np.square(np.concatenate(misses)).mean(0).sum() / spread) if spread > 0 else None

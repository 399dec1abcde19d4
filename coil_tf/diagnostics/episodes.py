"""Measurements of whole episodes: how they end, and whether the best act otherwise than the poor."""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import last_changes, standardised, tested_rows
from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.engine import windows


def contrast(dataset: Dataset, best: np.ndarray, poor: np.ndarray) -> float | None:
    """Return how much more a fit on the `poor` episodes errs on held-out actions of the `best` than a fit on the best
    does, as a share. None where either group has too few episodes to hold some out."""
    if min(len(best), len(poor)) < 2:
        return None
    groups = [tested_rows(dataset, group) for group in (best, poor)]
    count = min(map(len, groups))  # with more rows, one fit would be the better for that alone
    rows = np.concatenate([np.sort(np.random.default_rng(0).choice(own, count, replace=False)) for own in groups])
    inputs, actions = standardised(dataset, rows)
    features = random_features(np.column_stack([inputs, last_changes(dataset, rows, inputs)]))
    is_best, episodes = np.arange(len(rows)) < count, windows.episodes_of(dataset, rows)
    owners, floor = np.unique(episodes[is_best], return_inverse=True)[1], NEGLIGIBLE * (actions.var(0).mean() + 1e-4)

    def log_error(fitted: np.ndarray) -> float:
        """The mean of the best episodes' logarithms, so that one that lies far from the others does not rule it."""
        errors = np.square(cross_validate(features, actions, episodes, fitted) - actions)[is_best].mean(1)
        return float(np.log(np.bincount(owners, errors) / np.bincount(owners) + floor).mean())

    return float(np.exp(log_error(~is_best) - log_error(is_best)) - 1)


def reached_goal(dataset: Dataset, episodes: np.ndarray, near_goal: float) -> np.ndarray:
    """Flag each episode of the log that ends `near_goal` of the way up the rewards' range, having started below.

    A reward for staying alive can do that too. But there the longer of the `episodes` spend their extra steps at the
    top, and on the way to a goal they spend them below it.
    """
    least, most = dataset.columns["min"][-1], dataset.columns["max"][-1]
    bar = least + near_goal * (most - least)
    first, last = (dataset.rows.read(rows)[:, -1] for rows in (dataset.offsets, dataset.offsets + dataset.lengths - 1))
    reached = (last >= bar) & (first < bar)
    own = episodes[reached[episodes]]
    rows = tested_rows(dataset, own) if len(own) else own
    if len(rows):
        owners = windows.episodes_of(dataset, rows)
        below = np.bincount(owners, np.where(dataset.rows.read(rows)[:, -1] < bar, 1, -1), len(dataset))
        reached &= below[own] @ (dataset.lengths[own] - dataset.lengths[own].mean()) > 0
    return np.asarray(reached)

"""Disturbances: the inputs that no action moves, such as the weather, prices, demand and targets."""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, last_changes, standardised, tested_rows
from coil_tf.diagnostics.regression import MOST_FEATURES, cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.logs.fields import column_names

STEPS_AHEAD = (1, 4, 16)  # a slow or noisy column shows its cause only after a while
WAVES = 8  # over an episode's length, so that the hour's effects are not put down to the actions


def find_disturbances(dataset: Dataset, episodes: np.ndarray, least_gain: float) -> np.ndarray:
    """Return a flag for each standardised input, numbers first.

    An input is controlled if the actions, or inputs already found to be controlled, take `least_gain` off the held-out
    error in predicting its change. Where that cannot be measured, all count as controlled. Inputs that the user has
    named are the only ones.
    """
    if dataset.spec.schema.disturbances:
        return _named(dataset)
    size = standardised(dataset, dataset.offsets[:1])[0].shape[1]
    rows = tested_rows(dataset, episodes)
    rows = rows[windows.steps_before(dataset, rows) > 0]
    usable = {ahead: rows[windows.steps_after(dataset, rows) >= ahead] for ahead in STEPS_AHEAD}
    tests = [_Test(dataset, own, ahead) for ahead, own in usable.items() if len(own) >= LEAST_ROWS]
    free = np.full(size, bool(tests) and size <= MOST_FEATURES and len(episodes) > 1)
    while free.any():
        gains = np.where(free, np.max([test.gains(free) for test in tests], 0), 0)
        if gains.max() < least_gain:
            break
        free &= gains < max(least_gain, gains.max() / 2)  # the clearest first: they may explain the others
    return free


def _named(dataset: Dataset) -> np.ndarray:
    """Flag the inputs of --disturbance, which names whole fields and categories, or single columns."""
    spec = dataset.spec
    owners = [field.name for field in spec.fields for _ in range(field.size)]
    words = [category.name for category in spec.extras.categories for _ in category.labels]
    named = np.isin([owners + words, column_names(spec.fields) + words], spec.schema.disturbances)
    return np.asarray(named.any(0))


class _Test:
    def __init__(self, dataset: Dataset, rows: np.ndarray, ahead: int) -> None:
        self._inputs, actions = standardised(dataset, rows)
        self._changes, self._episodes = last_changes(dataset, rows, self._inputs), windows.episodes_of(dataset, rows)
        self._actions = (actions - actions.mean(0)) / (actions.std(0) + 1e-9)
        self._later = standardised(dataset, rows + ahead)[0] - self._inputs
        steps = windows.steps_before(dataset, rows)
        self._time = (steps / steps.max())[:, None]

    def gains(self, free: np.ndarray) -> np.ndarray:
        """Return, for each input, the share of the error that the actions and the controlled inputs take off."""
        width = int(np.clip(len(self._inputs) // 60, 8, 64))
        outer = np.column_stack([self._inputs[:, free], self._changes[:, free], 3 * self._time - 1.5])
        inner = np.column_stack([self._actions, self._inputs[:, ~free], self._changes[:, ~free]])
        without = np.column_stack([random_features(outer, width), np.cos(np.pi * self._time * np.arange(1, WAVES + 1))])
        whole = np.column_stack([without, random_features(inner, width, seed=1)])
        errors = self._errors(whole)
        # An action's effect may depend on the state, as a voltage's does on the rotor's angle.
        if self._actions.shape[1] * self._inputs.shape[1] <= MOST_FEATURES:
            products = (self._actions[:, :, None] * self._inputs[:, None]).reshape(len(whole), -1)
            errors = np.minimum(errors, self._errors(np.column_stack([whole, products])))
        return np.asarray(1 - errors / self._errors(without))

    def _errors(self, features: np.ndarray) -> np.ndarray:
        errors = np.square(cross_validate(features, self._later, self._episodes) - self._later).mean(0)
        return np.asarray(errors + 1e-4 * self._later.var(0) + 1e-12)  # two near-perfect fits do not differ

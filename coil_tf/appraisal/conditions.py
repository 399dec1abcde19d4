"""Which inputs the actions do not move: the weather, prices, demand, targets."""

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import last_changes, standardised
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine import windows

PROBE_ROWS, LEAST_ROWS, MOST_VALUES, MOST_INPUTS = 8000, 200, 2**19, 256
STEPS_AHEAD = (1, 4, 16)  # a slow or noisy column shows its cause only after a while
LEAST_GAIN = 0.15
SEASONS = 8  # waves over an episode's length, so that the hour's effects are not put down to the actions


def uncontrolled(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    """A flag for each standardised input, numbers first.

    An input is controlled if the actions, or inputs already found to be controlled, help to predict its change in
    held-out episodes, beyond what the other inputs tell. Where that cannot be measured, all count as controlled.
    """
    size = standardised(dataset, dataset.offsets[:1])[0].shape[1]
    random, count = np.random.default_rng(0), min(PROBE_ROWS, MOST_VALUES // dataset.rows.width)
    rows = sample_rows(dataset, episodes, count, random)
    rows = rows[windows.steps_before(dataset, rows) > 0]
    tests = [_Test(dataset, rows, ahead) for ahead in STEPS_AHEAD] if size <= MOST_INPUTS and len(rows) else []
    tests = [test for test in tests if min(test.fitted.sum(), (~test.fitted).sum()) >= LEAST_ROWS]
    free = np.full(size, bool(tests))
    while free.any():
        gains = np.where(free, np.max([test.gains(free) for test in tests], 0), 0)
        if gains.max() < LEAST_GAIN:
            break
        free &= gains < max(LEAST_GAIN, gains.max() / 2)  # the clearest first: they may explain the others
    return free


class _Test:
    def __init__(self, dataset: Dataset, rows: np.ndarray, ahead: int) -> None:
        has_future = windows.steps_after(dataset, rows) >= ahead
        inputs, actions = standardised(dataset, rows)
        self._inputs, self._changes = inputs[has_future], last_changes(dataset, rows, inputs)[has_future]
        self._actions = ((actions - actions.mean(0)) / (actions.std(0) + 1e-9))[has_future]
        self._later = (standardised(dataset, rows + ahead * has_future)[0] - inputs)[has_future]
        steps = windows.steps_before(dataset, rows)
        self._time = (steps / steps.max())[has_future, None]
        self.fitted = (survey.thirds(rows - steps) > 0)[has_future]

    def gains(self, free: np.ndarray) -> np.ndarray:
        """For each input, the share of the error that the actions and the controlled inputs take off."""
        width = int(np.clip(len(self._inputs) // 60, 8, 64))
        outer = np.column_stack([self._inputs[:, free], self._changes[:, free], 3 * self._time - 1.5])
        inner = np.column_stack([self._actions, self._inputs[:, ~free], self._changes[:, ~free]])
        waves = np.cos(np.pi * self._time * np.arange(1, SEASONS + 1))
        without = np.column_stack([survey.random_features(outer, width), waves])
        whole = np.column_stack([without, survey.random_features(inner, width, 1)])
        return np.asarray(1 - self._errors(whole) / self._errors(without))

    def _errors(self, features: np.ndarray) -> np.ndarray:
        fit = survey.ridge(features[self.fitted], self._later[self.fitted])
        errors = np.square(features[~self.fitted] @ fit - self._later[~self.fitted]).mean(0)
        return np.asarray(errors + 1e-4 * self._later.var(0) + 1e-12)  # two near-perfect fits do not differ

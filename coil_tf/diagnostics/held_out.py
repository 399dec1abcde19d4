"""Held-out tests of what a policy needs to see and to express: the time, a history, action chunks, a flow."""

import dataclasses

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import one_hot_choices, plain_inputs, standardised, tested_rows
from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.engine import measuring, windows
from coil_tf.policies.numpy_ops import NumpyOps

SCORED_ROWS, NEIGHBOURS = 400, 24
LAGS = (0, 2, 32)


def error_with_clock(dataset: Dataset, episodes: np.ndarray, clock: str) -> float:
    """Return the held-out squared error on actions, as a share of their variance, with that clock among the inputs."""
    rows = tested_rows(dataset, episodes)
    inputs, actions = standardised(dataset, rows, clock)
    misses = cross_validate(random_features(inputs), actions, windows.episodes_of(dataset, rows)) - actions
    return max(float(np.square(misses).mean() / (actions.var(0).mean() + 1e-4)), NEGLIGIBLE)


class HeldOutTests:
    """On a sample of the episodes' rows, without the first, which has no past, and the last, which has no successor."""

    def __init__(self, dataset: Dataset, episodes: np.ndarray, clock: str) -> None:
        rows = tested_rows(dataset, episodes)
        self.rows = rows[(windows.steps_before(dataset, rows) > 0) & (windows.steps_after(dataset, rows) > 0)]
        self._dataset, self._episodes = dataset, windows.episodes_of(dataset, self.rows)
        self._inputs = measuring.with_history(dataset, plain_inputs(dataset, clock, measuring.angles(dataset)), 2)
        self._anchors = measuring.anchors(dataset)

    def action_error(self, history: int) -> float:
        """Return the error on actions, as a share of a constant's."""
        return float(self._errors(self._features(history), self._actions()).mean())

    def outcome_errors(self, history: int, disturbances: np.ndarray) -> np.ndarray:
        """Return the same for the change of each controlled column and for the reward, given the action too."""
        here, there = self._dataset.rows.read(self.rows), self._dataset.rows.read(self.rows + 1)
        size = self._dataset.spec.observation_size
        now, then = (self._inputs.numbers(NumpyOps(), values[:, :size]) for values in (here, there))
        changes = np.delete(then - now, np.flatnonzero(disturbances[:size]), axis=1)
        actions = self._actions()
        if max(self._anchors) >= 0:  # a target lies so near its anchor that the ridge would shrink its effect away
            actions = actions / (actions.std(0) + 1e-6)
        inputs = np.hstack([self._features(history), actions])
        return self._errors(inputs, np.column_stack([changes, here[:, -1]]))

    def persistence(self, history: int) -> tuple[float, float]:
        """Return the correlation of an action's residual with those of the actions a few steps on, and many."""
        chunks = self._chunks(LAGS[-1] + 1)[:, LAGS]
        now, near, far = np.split(self._residuals(self._features(history), chunks.reshape(len(chunks), -1)), 3, axis=1)
        return _correlation(now, near), _correlation(now, far)

    def energy_scores(self, history: int, chunk: int) -> tuple[float, float, float]:
        """Score three forecasts of an action chunk: what followed like inputs in other episodes, a Gaussian fitted to
        that, and a Gaussian with one spread for all rows.

        Squared error favours the mean of two right answers. The energy score is lowest for the true distribution.
        """
        features, scored = self._features(history), slice(None, None, max(1, len(self.rows) // SCORED_ROWS))
        residuals = self._residuals(features, self._chunks(chunk).reshape(len(features), -1))
        distances = np.square(features).sum(1) - 2 * features[scored] @ features.T
        distances[self._episodes[scored, None] == self._episodes] = np.inf
        draws, truth = residuals[np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]], residuals[scored]
        noise = np.random.default_rng(0).normal(size=draws.shape)
        local = draws.mean(1, keepdims=True) + draws.std(1, keepdims=True) * noise
        return energy_score(draws, truth), energy_score(local, truth), energy_score(truth.std(0) * noise, truth)

    def _residuals(self, inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.asarray(targets - cross_validate(random_features(inputs), targets, self._episodes))

    def _errors(self, inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Absolute errors, which a rare jump does not rule. A column that never changes has none."""
        spread = np.abs(targets - targets.mean(0)).mean(0)
        return np.asarray(np.abs(self._residuals(inputs, targets)).mean(0) / np.where(spread > 1e-9, spread, np.inf))

    def _features(self, history: int) -> np.ndarray:
        inputs, read = dataclasses.replace(self._inputs, history=history), self._dataset.rows.read
        past = windows.past_of(self._dataset, self.rows, history, read)
        return np.asarray(inputs.compute(NumpyOps(), read(self.rows), past))

    def _actions(self) -> np.ndarray:
        return one_hot_choices(self._dataset.spec, self._anchored(1))

    def _chunks(self, steps: int) -> np.ndarray:
        """[rows, steps, actions], in spreads of the first step's."""
        chunks = self._anchored(steps).reshape(len(self.rows), steps, -1)
        return np.asarray(chunks / (chunks[:, 0].std(0) + 1e-6))

    def _anchored(self, steps: int) -> np.ndarray:
        return measuring.anchored_plans(self._dataset, self._dataset.spec, self._anchors, self.rows, steps)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float((first * second).sum() / (np.sqrt(np.square(first).sum() * np.square(second).sum()) + 1e-12))


def energy_score(draws: np.ndarray, truth: np.ndarray) -> float:
    """E‖X − y‖ − ½ E‖X − X′‖, for `draws` [rows, draws, size] and `truth` [rows, size]."""
    count, squares = draws.shape[1], np.square(draws).sum(-1)
    apart = np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * draws @ draws.transpose(0, 2, 1), 0))
    return float(
        np.linalg.norm(draws - truth[:, None], axis=-1).mean() - apart.sum((1, 2)).mean() / (2 * count * (count - 1))
    )

"""Quick regressions, judged on held-out episodes: does the policy need a history, a plan, or a flow?"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coil_tf.appraisal.features import one_hot_choices, plain_inputs
from coil_tf.appraisal.survey import regression
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine import measuring, windows
from coil_tf.engine.windows import Read
from coil_tf.policies.numpy_ops import NumpyOps

FITTED_ROWS, JUDGED_ROWS, SCORED_ROWS, MOST_VALUES = 5000, 2000, 400, 2**19
NEIGHBOURS = 24
NEAR_LAG, FAR_LAG = 2, 32


@dataclass(frozen=True)
class Split:
    """Rows of some episodes to fit on, and of the others to judge by."""

    fitted: np.ndarray
    judged: np.ndarray


class Probes:
    def __init__(self, dataset: Dataset, clock: str) -> None:
        self._dataset, spec = dataset, dataset.spec
        self._inputs = measuring.with_history(dataset, plain_inputs(dataset, clock, measuring.angles(dataset)), 2)
        self.has_choices = bool(spec.choices)

    def split(self, episodes: np.ndarray) -> Split:
        """Without an episode's first row, which has no past, and its last, which has no successor."""
        random, dataset = np.random.default_rng(0), self._dataset
        judged, fitted = np.split(random.permutation(episodes), [max(1, len(episodes) // 4)])
        parts = []
        for some, most in ((fitted, FITTED_ROWS), (judged, JUDGED_ROWS)):
            rows = sample_rows(dataset, np.sort(some), min(most, MOST_VALUES // dataset.rows.width), random)
            parts.append(rows[(windows.steps_before(dataset, rows) > 0) & (windows.steps_after(dataset, rows) > 0)])
        return Split(*parts)

    def action_error(self, split: Split, history: int) -> float:
        """As a share of a constant's."""
        return float(self._errors(split, history, self._next_actions).mean())

    def outcome_errors(self, split: Split, history: int) -> np.ndarray:
        """For the change of each observed column, and for the reward, given the action too."""
        return self._errors(split, history, self._outcomes, with_actions=True)

    def persistence(self, split: Split, history: int) -> tuple[float, float]:
        """How the surprise in an action goes with that in the action a few steps on, and many steps on."""
        plans = (
            self._plans(rows, FAR_LAG + 1).reshape(len(rows), FAR_LAG + 1, -1) for rows in (split.fitted, split.judged)
        )
        fitted, judged = (plan[:, [0, NEAR_LAG, FAR_LAG]].reshape(len(plan), -1) for plan in plans)
        predict = regression(self._features(split.fitted, history), fitted)
        now, near, far = np.split(judged - predict(self._features(split.judged, history)), 3, axis=1)
        return _correlation(now, near), _correlation(now, far)

    def energy_scores(self, split: Split, history: int, chunk: int) -> tuple[float, float, float]:
        """Of what followed like inputs, of a Gaussian fitted to that, and of a Gaussian with one spread for all.

        Squared error favours the mean of two right answers. The energy score is lowest for the true distribution.
        """
        judged = split.judged[:: max(1, len(split.judged) // SCORED_ROWS)]
        known, asked = self._features(split.fitted, history), self._features(judged, history)
        plans = self._plans(split.fitted, chunk)
        predict = regression(known, plans)
        left, truth = plans - predict(known), self._plans(judged, chunk) - predict(asked)
        distances = np.square(known).sum(1) - 2 * asked @ known.T
        draws = left[np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]]
        noise = np.random.default_rng(0).normal(size=draws.shape)
        local = draws.mean(1, keepdims=True) + draws.std(1, keepdims=True) * noise
        return energy_score(draws, truth), energy_score(local, truth), energy_score(truth.std(0) * noise, truth)

    def _errors(self, split: Split, history: int, targets_of: Read, with_actions: bool = False) -> np.ndarray:
        """Absolute errors, which a rare jump does not rule. A column that never changes has none."""

        def inputs(rows: np.ndarray) -> np.ndarray:
            features = self._features(rows, history)
            return np.hstack([features, self._next_actions(rows)]) if with_actions else features

        truth = targets_of(split.judged)
        guess = regression(inputs(split.fitted), targets_of(split.fitted))(inputs(split.judged))
        spread = np.abs(truth - truth.mean(0)).mean(0)
        return np.asarray(np.abs(guess - truth).mean(0) / np.where(spread > 1e-9, spread, np.inf))

    def _features(self, rows: np.ndarray, history: int) -> np.ndarray:
        inputs = dataclasses.replace(self._inputs, history=history)
        past = windows.past_of(self._dataset, rows, history, self._dataset.rows.read) if len(rows) else None
        return np.asarray(inputs.compute(NumpyOps(), self._dataset.rows.read(rows), past))

    def _outcomes(self, rows: np.ndarray) -> np.ndarray:
        here, there = self._dataset.rows.read(rows), self._dataset.rows.read(rows + 1)
        now, then = (
            self._inputs.numbers(NumpyOps(), values[:, : self._dataset.spec.observation_size])
            for values in (here, there)
        )
        return np.column_stack([then - now, here[:, -1]])

    def _next_actions(self, rows: np.ndarray) -> np.ndarray:
        """Less their anchors, with each choice as one-hot."""
        return one_hot_choices(self._dataset.spec, self._anchored(rows, 1))

    def _plans(self, rows: np.ndarray, chunk: int) -> np.ndarray:
        return np.asarray(self._anchored(rows, chunk) / np.tile(self._action_spread, chunk))

    def _anchored(self, rows: np.ndarray, chunk: int) -> np.ndarray:
        return measuring.anchored_plans(self._dataset, self._dataset.spec, self._anchors, rows, chunk)

    @cached_property
    def _anchors(self) -> tuple[int, ...]:
        return measuring.anchors(self._dataset)

    @cached_property
    def _action_spread(self) -> np.ndarray:
        return np.asarray(self._anchored(measuring.some_rows(self._dataset)[::10], 1).std(0) + 1e-6)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float((first * second).sum() / (np.sqrt(np.square(first).sum() * np.square(second).sum()) + 1e-12))


def energy_score(draws: np.ndarray, truth: np.ndarray) -> float:
    """E‖X − y‖ − ½ E‖X − X′‖, for `draws` [rows, draws, size] and `truth` [rows, size]."""
    count, squares = draws.shape[1], np.square(draws).sum(-1)
    apart = np.sqrt(np.maximum(squares[:, :, None] + squares[:, None] - 2 * draws @ draws.transpose(0, 2, 1), 0))
    return float(
        np.linalg.norm(draws - truth[:, None], axis=-1).mean() - apart.sum((1, 2)).mean() / (2 * count * (count - 1))
    )

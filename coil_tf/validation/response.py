"""How the plant answers actions, as a regression whose fits on two sets of steps can be compared."""

from dataclasses import dataclass

import numpy as np

from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.validation.transitions import WIDTH, Transitions, in_spreads

USUAL_SHARE = 0.9  # of a model's own steps: a step with no more leverage than these is one that it knows
NEAREST_SHARE, LEAST_NEAREST = 0.25, 40  # of the other steps, and as a count: so many are compared in any case


@dataclass(frozen=True, eq=False)
class Response:
    """From a step's inputs and action, and those before it, to its `outcomes`: its changes and, last, its reward."""

    causes: np.ndarray
    features: np.ndarray
    outcomes: np.ndarray
    episodes: np.ndarray

    @classmethod
    def of(cls, steps: Transitions) -> "Response":
        causes = np.column_stack([in_spreads(steps.actions[1]), steps.inputs[1]])
        past = np.column_stack([in_spreads(steps.actions[0]), steps.speeds])
        features = np.column_stack([random_features(causes, WIDTH), random_features(past, 32, seed=1)])
        outcomes = np.column_stack([steps.changes, in_spreads(steps.rewards[:, None])])
        return cls(causes, features, outcomes, steps.episodes)

    def fit(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit a model to the flagged `rows`. Return its residuals at all steps, and the places of those other steps
        that are most like its own: a model errs on unfamiliar steps even where the plant is the same."""
        own, others = self.features[rows], np.flatnonzero(~rows)
        inverse = np.linalg.inv(own.T @ own + np.eye(own.shape[1]))
        leverages = ((self.features @ inverse) * self.features).sum(1)
        known = int((leverages[others] <= np.quantile(leverages[rows], USUAL_SHARE)).sum())
        nearest = others[np.argsort(leverages[others])[: max(known, LEAST_NEAREST, int(NEAREST_SHARE * len(others)))]]
        return self.outcomes - self.features @ (inverse @ (own.T @ self.outcomes[rows])), nearest

    def held_out_residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return the residuals of the flagged `rows`, each by a model of their other episodes, and 0 elsewhere."""
        residuals, outcomes = np.zeros(self.outcomes.shape), self.outcomes[rows]
        residuals[rows] = outcomes - cross_validate(self.features[rows], outcomes, self.episodes[rows])
        return residuals


def typical_error(residuals: np.ndarray) -> np.ndarray:
    """Return each column's mean absolute residual, squared, which a rare jump does not rule."""
    return np.asarray(np.square(np.abs(residuals).mean(0)) + NEGLIGIBLE)

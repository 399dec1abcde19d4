"""How the plant answers actions, as a regression whose fits on two sets of steps can be compared."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.validation.transitions import WIDTH, Transitions, in_spreads

USUAL_SHARE = 0.9  # of a model's own steps: a step with no more leverage than these is one that it knows
MOST_MULTIPLIED = 12  # causes, whose products the larger model has
NEAREST_SHARE, LEAST_NEAREST = 0.25, 40  # of the other steps, and as a count: so many are compared in any case


@dataclass(frozen=True, eq=False)
class Response:
    """From a step's inputs and action, and those before it, to its `outcomes`: its changes and, last, its reward."""

    causes: np.ndarray  # the action, and then the inputs
    past: np.ndarray  # features of the step before
    outcomes: np.ndarray
    episodes: np.ndarray

    @classmethod
    def of(cls, steps: Transitions) -> "Response":
        causes = np.column_stack([in_spreads(steps.actions[1]), steps.inputs[1]])
        past = random_features(np.column_stack([in_spreads(steps.actions[0]), steps.speeds]), 32, seed=1)
        return cls(causes, past, np.column_stack([steps.changes, in_spreads(steps.rewards[:, None])]), steps.episodes)

    @cached_property
    def features(self) -> np.ndarray:
        return np.column_stack([random_features(self.causes, WIDTH), self.past])

    def part(self, start: int, stop: int) -> "Response":
        return Response(*(getattr(self, own.name)[start:stop] for own in dataclasses.fields(self)))

    def richer_residuals(self) -> np.ndarray:
        """Return the held-out residuals of one larger model for all steps. Where two periods have visited different
        parts of one curved response, it fits both."""
        first, second = np.triu_indices(min(self.causes.shape[1], MOST_MULTIPLIED))
        products = self.causes[:, first] * self.causes[:, second]
        features = np.column_stack([self.features, random_features(self.causes, 128, seed=2), products])
        return np.asarray(self.outcomes - cross_validate(features, self.outcomes, self.episodes))

    def effects(self, rows: np.ndarray, actions: list[np.ndarray]) -> list[np.ndarray]:
        """Return, by a model of the flagged `rows`, what each action adds to the outcomes of all steps beyond what
        its mean would. `actions` has the places of each among the causes."""
        own = self.features[rows]
        weights = np.linalg.solve(own.T @ own + np.eye(own.shape[1]), own.T @ self.outcomes[rows])
        effects = []
        for places in actions:
            causes = self.causes.copy()
            causes[:, places] = 0
            effects.append((self.features - dataclasses.replace(self, causes=causes).features) @ weights)
        return effects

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

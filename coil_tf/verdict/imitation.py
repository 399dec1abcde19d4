"""How well a policy predicts the actions of good episodes. It is the evidence where rewards give none."""

from dataclasses import dataclass

import numpy as np

from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.diagnostics.features import one_hot_choices, standardising, tested_rows
from coil_tf.diagnostics.regression import cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.evaluation.checks import constant_action, step_errors
from coil_tf.policies.actor import Actor
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.recipe.ranking import Ranking

MOST_ROWS, MOST_PICTURES = 4000, 256
LEAST_HELD_OUT = 2


@dataclass(frozen=True)
class Imitation:
    """Mean squared errors, in half-ranges and with 1 for a wrong label."""

    policy: float
    constant: float
    held_out: bool  # whether they are of episodes that training did not see
    cross_validated: float | None  # otherwise, that of a quick regression that did not, as a share of a constant's
    on_poor: float | None  # the policy's on the worse half of the episodes; None where all count alike
    distinct: bool  # the best episodes act unlike the poor ones


def measure_imitation(
    actor: Actor, dataset: Dataset, trained_on: np.ndarray, held_out: np.ndarray, ranking: Ranking | None
) -> Imitation:
    """`held_out` are good episodes that training did not see."""
    good, is_held_out = ranking.elite if ranking else trained_on, len(held_out) >= LEAST_HELD_OUT
    policy, constant = _errors(actor, dataset, held_out if is_held_out else good)
    cross_validated, on_poor = None if is_held_out else _cross_validated_error(actor, dataset, good), None
    if ranking and not ranking.by_goal:
        poor = np.setdiff1d(best_first(ranking.returns, trained_on)[len(trained_on) // 2 :], good)
        on_poor = _errors(actor, dataset, poor)[0] if len(poor) else None
    return Imitation(policy, constant, is_held_out, cross_validated, on_poor, bool(ranking and ranking.distinct))


def _errors(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> tuple[float, float]:
    """Return the policy's error, and that of a constant action."""
    rows = sample_rows(dataset, episodes, MOST_PICTURES if dataset.pictures else MOST_ROWS, np.random.default_rng(0))
    acted = rows[~np.isin(rows, dataset.unacted_rows)]
    errors = step_errors(actor, dataset, acted if len(acted) else rows, constant_action(dataset, episodes[:1000])[None])
    return float(errors[0].mean()), float(errors[1].mean())


def _cross_validated_error(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> float | None:
    """A network can learn by heart what its inputs do not explain. A regression on other episodes cannot."""
    if len(episodes) < LEAST_HELD_OUT or dataset.pictures:
        return None
    spec, inputs = dataset.spec, standardising(dataset, actor.design.inputs)
    rows = tested_rows(dataset, episodes)
    values = windows.encoded_reader(dataset, spec)(rows)
    features = inputs.compute(NumpyOps(), values, windows.past_of(dataset, rows, inputs.history, dataset.rows.read))
    actions = one_hot_choices(spec, values[:, spec.input_size : -1])
    misses = cross_validate(random_features(features), actions, windows.episodes_of(dataset, rows)) - actions
    spread = actions.var(0).sum()
    return float(np.square(misses).mean(0).sum() / spread) if spread > 0 else None

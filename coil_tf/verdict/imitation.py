"""How well a policy predicts the actions of good episodes, beside two guesses that need no learning."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine import windows
from coil_tf.evaluation.checks import constant_action, step_errors
from coil_tf.policies.actor import Actor

MOST_ROWS, MOST_PICTURES = 4000, 256


@dataclass(frozen=True)
class Imitation:
    """Mean squared errors in half-ranges, with 1 for a wrong label."""

    policy: float
    constant: float
    repeating: float | None  # None where episodes have one step


def imitation(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> Imitation:
    rows = sample_rows(dataset, episodes, MOST_PICTURES if dataset.pictures else MOST_ROWS, np.random.default_rng(0))
    acted = rows[~np.isin(rows, dataset.unacted_rows)]
    rows = acted if len(acted) else rows
    policy, constant = step_errors(actor, dataset, rows, constant_action(dataset, episodes[:1000])[None]).mean(1)
    later = rows[windows.steps_before(dataset, rows) > 0]
    if not len(later):
        return Imitation(float(policy), float(constant), None)
    before = dataset.rows.read(later - 1)[:, dataset.spec.input_size : -1]
    return Imitation(float(policy), float(constant), float(step_errors(actor, dataset, later, before)[1].mean()))

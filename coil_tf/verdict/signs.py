"""Signs of a faulty log, by quick regressions that are judged on held-out episodes."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, last_changes, standardised, tested_rows
from coil_tf.diagnostics.regression import cross_validate, random_features
from coil_tf.engine import windows

FEATURES = 96
CLEARLY_LESS = 0.7  # of an error


@dataclass(frozen=True)
class Signs:
    rows_out: int = 0  # 1 where each action seems to stand a row too late, and -1 a row too early
    reward_correlation: float | None = None  # of held-out rewards with what their rows and actions predict


def signs(dataset: Dataset, episodes: np.ndarray) -> Signs:
    rows = tested_rows(dataset, episodes)
    rows = rows[(windows.steps_before(dataset, rows) > 0) & (windows.steps_after(dataset, rows) > 0)]
    if len(rows) < LEAST_ROWS or len(episodes) < 2 or not dataset.spec.observation_size:
        return Signs()

    def held_out(targets: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        return cross_validate(
            random_features(np.column_stack(parts), FEATURES), targets, windows.episodes_of(dataset, rows)
        )

    def errors(targets: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        squares = np.square(held_out(targets, *parts) - targets).mean(0)
        return np.asarray(squares / (targets.var(0) + 1e-12) + 1e-3)

    (_, before), (inputs, own), (later, after) = (standardised(dataset, rows + shift) for shift in (-1, 0, 1))
    changes, speeds = last_changes(dataset, rows + 1, later), last_changes(dataset, rows, inputs)
    by_before, by_own, by_after = (errors(changes, inputs, speeds, actions) for actions in (before, own, after))
    moved = np.minimum(np.minimum(by_before, by_own), by_after) < CLEARLY_LESS * errors(changes, inputs, speeds)
    rows_out = 0
    if moved.any() and np.median(by_after[moved] / by_own[moved]) < CLEARLY_LESS:  # an effect before its cause
        rows_out = 1
    elif moved.any() and np.median(by_before[moved] / by_own[moved]) < CLEARLY_LESS:
        # That alone may be a real delay. But then an action would not follow from the observation after it.
        rows_out = -1 if errors(own, later).mean() < errors(own, inputs).mean() else 0
    rewards = dataset.rows.read(rows)[:, -1]
    if not dataset.has_step_rewards or not np.ptp(rewards):
        return Signs(rows_out)
    guesses = held_out(rewards, inputs, own, changes)
    return Signs(rows_out, float(np.nan_to_num(np.corrcoef(guesses, rewards)[0, 1])))

"""Checks on held-out episodes, for when there is no simulator. None of them is a return."""

import math

import numpy as np

from coil_tf.appraisal.survey import mid_ranks
from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.logs.log import batches, starts_of
from coil_tf.policies.actor import Actor

MOST_ROWS = 200_000
BEST_SHARE = 0.1
# Mean rank correlation with true returns, from benchmarks/checks.py.
RELIABILITY = {"action_error": 0.26, "preference_for_good": 0.65}


def step_errors(actor: Actor, dataset: Dataset, rows: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """[2, rows]: errors of the policy and of a `constant` action. Squared, in half-ranges; 1 for a wrong label."""
    values, spec = dataset.rows.read(rows), dataset.spec
    predicted, actions = actor(values[:, : spec.observation_size]), values[:, spec.observation_size : -1]
    if spec.discrete:
        return np.array(
            [predicted != np.array(spec.labels)[actions[:, 0].astype(int)], actions[:, 0] != constant], float
        )
    return np.array([np.square(spec.to_unit(guess) - spec.to_unit(actions)).mean(1) for guess in (predicted, constant)])


def constant_action(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    """The episodes' mean action, or their most frequent one."""
    rows = dataset.rows_of(episodes)
    stride = math.ceil(len(rows) * dataset.rows.width / 2**22)
    actions = dataset.rows.read(rows[::stride])[:, dataset.spec.observation_size : -1]
    return np.asarray(np.bincount(actions[:, 0].astype(int)).argmax() if dataset.spec.discrete else actions.mean(0))


def episode_errors(actor: Actor, dataset: Dataset, episodes: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """[2, episodes]: the mean of `step_errors` over each episode."""
    lengths, sums = dataset.lengths[episodes], []
    for part in batches(lengths, 2**14):
        errors = step_errors(actor, dataset, dataset.rows_of(episodes[part]), constant)
        sums.append(np.add.reduceat(errors, starts_of(lengths[part]), axis=1))
    return np.asarray(np.concatenate(sums, axis=1) / lengths)


def held_out_checks(actor: Actor, dataset: Dataset, held_out: np.ndarray, trained_on: np.ndarray) -> Json:
    """With no episode held out, the action error is that on the training episodes, and nothing else is given."""
    episodes, returns = held_out if len(held_out) else trained_on, dataset.returns
    episodes = episodes[:: math.ceil(dataset.lengths[episodes].sum() / MOST_ROWS)]

    def best_of(some: np.ndarray) -> np.ndarray:
        return some if returns is None else best_first(returns, some)[: max(1, round(BEST_SHARE * len(some)))]

    errors = episode_errors(actor, dataset, episodes, constant_action(dataset, best_of(trained_on)[:10_000]))
    best = np.isin(episodes, best_of(episodes))
    pooled = np.average(errors[:, best], 1, dataset.lengths[episodes[best]])
    error, baseline = pooled if dataset.spec.discrete else np.sqrt(pooled) / 2  # as a share of the action's range
    checks = {
        "held_out_episodes": len(held_out),
        "action_error": float(error),
        "constant_action_error": float(baseline),
    }
    if returns is not None and len(held_out) >= 4 and np.ptp(returns[episodes]) > 0:
        poor = mid_ranks(returns[episodes]) <= (len(episodes) - 1) / 2
        to_good, to_poor = errors[0, best].mean(), errors[0, poor].mean()
        checks["preference_for_good"] = float((to_poor - to_good) / (to_poor + to_good + 1e-12))
    return checks

"""Checks on held-out episodes, for when there is no simulator. None of them is a return."""

import numpy as np

from coil_tf.curriculum.elite import best_first
from coil_tf.curriculum.survey import mid_ranks
from coil_tf.data.dataset import Dataset
from coil_tf.data.log import batches, starts_of
from coil_tf.files import Json
from coil_tf.policies.actor import Actor

MOST_ROWS = 200_000
BEST_SHARE, RESEMBLED_SHARE = 0.1, 0.05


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
    actions = dataset.rows.read(rows[:: -(-len(rows) * dataset.rows.width // 2**22)])[
        :, dataset.spec.observation_size : -1
    ]
    return np.asarray(np.bincount(actions[:, 0].astype(int)).argmax() if dataset.spec.discrete else actions.mean(0))


def held_out_checks(actor: Actor, dataset: Dataset, held_out: np.ndarray, trained_on: np.ndarray) -> Json:
    """With no episode held out, the action error is that on the training episodes, and nothing else is given."""
    unseen, held_out = len(held_out), held_out if len(held_out) else trained_on
    held_out = held_out[:: -(-int(dataset.lengths[held_out].sum()) // MOST_ROWS)]
    lengths, returns = dataset.lengths[held_out], dataset.returns

    def best_of(episodes: np.ndarray) -> np.ndarray:
        return (
            episodes if returns is None else best_first(returns, episodes)[: max(1, round(BEST_SHARE * len(episodes)))]
        )

    constant, sums = constant_action(dataset, best_of(trained_on)[:10_000]), []
    for part in batches(lengths, 2**14):
        errors = step_errors(actor, dataset, dataset.rows_of(held_out[part]), constant)
        sums.append(np.add.reduceat(errors, starts_of(lengths[part]), axis=1))
    totals, best = np.concatenate(sums, axis=1), np.isin(held_out, best_of(held_out))
    pooled = totals[:, best].sum(1) / lengths[best].sum()
    error, baseline = pooled if dataset.spec.discrete else np.sqrt(pooled) / 2  # as a share of the action's range
    checks = {
        "held_out_episodes": unseen,
        "action_error": float(error),
        "constant_action_error": float(baseline),
    }
    if returns is None or unseen < 4 or np.ptp(returns[held_out]) == 0:
        return checks
    distance = totals[0] / lengths
    nearest = np.argsort(distance, kind="stable")[: max(1, round(RESEMBLED_SHARE * len(held_out)))]
    poor = mid_ranks(returns[held_out]) <= (len(held_out) - 1) / 2
    return checks | {
        "preference_for_good": float(
            (distance[poor].mean() - distance[best].mean()) / (distance[poor].mean() + distance[best].mean() + 1e-12)
        ),
        "resembled_episodes_score": float(returns[held_out[nearest]].mean()),
    }

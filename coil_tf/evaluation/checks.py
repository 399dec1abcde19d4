"""Checks on held-out episodes, for when there is no simulator. None of them is a return."""

import dataclasses
import math

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.regression import mid_ranks
from coil_tf.engine.windows import past_of, pictures_of
from coil_tf.logs.log import batches, starts_of
from coil_tf.policies.actor import Actor
from coil_tf.policies.heads.rotating import Rotating, written_like

MOST_ROWS, MOST_PICTURES = 200_000, 5000
BEST_SHARE = 0.1
# Mean rank correlation with true returns, as docs/trust.md describes.
RELIABILITY = {"action_error": 0.26, "preference_for_good": 0.65}


def step_errors(actor: Actor, dataset: Dataset, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """[2, rows]: errors of the policy and of `others`, as stored. Squared, in half-ranges; 1 for a wrong label."""
    values, spec = dataset.rows.read(rows), dataset.spec
    logged = spec.decoded(values[:, spec.input_size : -1])
    past = past_of(dataset, rows, actor.design.inputs.history, dataset.rows.read)
    pictures = pictures_of(dataset, rows, actor.design.vision.frames)
    answers = actor.answers(values[:, : spec.input_size], past, pictures)["actions"]
    guesses = [written_like(actor.design.head, guess, logged) for guess in (answers, spec.decoded(others))]
    if isinstance(actor.design.head, Rotating):  # by its own range, a part that is only noise would weigh as much
        spec = dataclasses.replace(spec, low=actor.spec.low, high=actor.spec.high)
    errors = np.zeros((2, len(rows)))
    for total, guess in zip(errors, guesses, strict=True):
        for index, name in enumerate(spec.action_names):
            if actor.spec.labels_of(name):
                total += guess[name] != logged[name]
            elif (radius := spec.action_radius[index]) > 0:
                mine, theirs = (np.clip(side[name], spec.low[index], spec.high[index]) for side in (guess, logged))
                total += np.square((mine - theirs) / radius)
    return errors / spec.action_size


def constant_action(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    """The episodes' mean of each amount, and their most frequent label of each choice."""
    rows, spec = dataset.rows_of(episodes), dataset.spec
    stride = math.ceil(len(rows) * dataset.rows.width / 2**22)
    actions = dataset.rows.read(rows[::stride])[:, spec.input_size : -1]
    constant = actions.mean(0)
    for name in spec.choice_names:
        index = spec.action_names.index(name)
        values, counts = np.unique(actions[:, index], return_counts=True)
        constant[index] = values[counts.argmax()]
    return np.asarray(constant)


def episode_errors(actor: Actor, dataset: Dataset, episodes: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """[2, episodes]: the mean of `step_errors` over each episode."""
    lengths, sums, at_once = dataset.lengths[episodes], [], 2**8 if dataset.pictures else 2**14
    for part in batches(lengths, at_once):
        rows = dataset.rows_of(episodes[part])
        pieces = np.split(rows, range(at_once, len(rows), at_once))
        errors = np.concatenate([step_errors(actor, dataset, piece, constant[None]) for piece in pieces], 1)
        sums.append(np.add.reduceat(errors, starts_of(lengths[part]), axis=1))
    return np.asarray(np.concatenate(sums, axis=1) / lengths)


def held_out_checks(
    actor: Actor, dataset: Dataset, held_out: np.ndarray, trained_on: np.ndarray, returns: np.ndarray | None
) -> Json:
    """With no episode held out, the action error is that on the training episodes, and nothing else is given."""
    episodes = held_out if len(held_out) else trained_on
    episodes = episodes[
        :: math.ceil(dataset.lengths[episodes].sum() / (MOST_PICTURES if dataset.pictures else MOST_ROWS))
    ]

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

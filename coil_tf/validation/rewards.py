"""Whether a log's rewards belong to its rows."""

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, standardised, tested_rows
from coil_tf.diagnostics.regression import MOST_FEATURES, cross_validate, mid_ranks, random_features
from coil_tf.engine import windows
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import encoded_width, in_spreads, reward_name

CHANCE_ERRORS = 3.0
LEAST_EVENTS = 30  # rewards in the sample that differ from the usual one


def check_rewards(dataset: Dataset, episodes: np.ndarray) -> Finding | None:
    """Report rewards that look shuffled. A poor fit alone is no evidence: the relation may only be hard to find, so
    they must also be alike in all episodes and at all steps."""
    rows = np.unique(tested_rows(dataset, episodes))
    if not dataset.has_step_rewards or dataset.pictures or len(rows) < LEAST_ROWS or len(episodes) < 3:
        return None
    rewards, owners = dataset.rows.read(rows)[:, -1], windows.episodes_of(dataset, rows)
    if (rewards != np.median(rewards)).sum() < LEAST_EVENTS or encoded_width(dataset) > MOST_FEATURES:
        return None
    ranks, left = in_spreads(mid_ranks(rewards)), windows.steps_after(dataset, rows)
    if _between_episodes(ranks, owners) > CHANCE_ERRORS:
        return None
    inputs, actions = standardised(dataset, rows)
    changes = in_spreads(standardised(dataset, rows + (left > 0))[0] - inputs)
    features = [random_features(np.column_stack([actions, inputs, changes]), 96), (left == 0)[:, None]]
    if actions.shape[1] * inputs.shape[1] <= 3 * MOST_FEATURES:  # the right action may depend on the inputs
        features.append((actions[:, :, None] * inputs[:, None]).reshape(len(rows), -1))
    predictions = cross_validate(np.column_stack(features), ranks, owners)
    if np.mean(in_spreads(predictions) * ranks) * len(rows) ** 0.5 > CHANCE_ERRORS:
        return None
    name = reward_name(dataset)
    sentence = (
        f"The values of {name} have nothing to do with the readings and actions beside them, and differ between "
        "episodes only by chance. Check that it is the right column, and in the right rows."
    )
    return Finding(Kind.UNRELATED_REWARDS, sentence, (name,), True)


def _between_episodes(values: np.ndarray, owners: np.ndarray) -> float:
    """Return by how many standard errors two standardised values of one episode are more alike than any two."""
    counts, sums, squares = (np.bincount(owners, weights) for weights in (None, values, values**2))
    pairs = (counts * (counts - 1)).sum() / 2
    return float((sums**2 - squares).sum() / 2 / (values.var() * np.sqrt(pairs) + 1e-12))

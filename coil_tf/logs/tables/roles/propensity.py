"""Finding the probability with which the logging policy took each action. It gives the action away, so is no input.

Weighted by one over it, the rows of every action look like the whole log (Rosenbaum and Rubin, 1983). No true input
does that.
"""

import numpy as np

from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints

FEWEST_ROWS_AN_ACTION, MOST_ACTIONS, MOST_COLUMNS, MOST_CONTEXT = 20, 100, 200, 20
BALANCED, UNBALANCED = 4.0, 6.0  # in standard errors
LARGEST_ERROR = 0.1  # of the mean weight, as a share of it


def leave_out(roles: Roles) -> Roles:
    if len(roles.action) != 1 or len(roles.observation) < 2 or cells.holds_vectors(roles.sample[roles.action[0]]):
        return roles
    codes, labels = cells.labels(roles.sample[roles.action[0]])
    if not 1 < len(labels) <= min(MOST_ACTIONS, len(codes) / FEWEST_ROWS_AN_ACTION):
        return roles
    acted = np.array([bool(label) for label in labels])[codes]
    numbers = {name: kinds.values_with_gaps(roles.sample[name]) for name in roles.observation[:MOST_COLUMNS]}
    numbers = {name: own for name, own in numbers.items() if len(own) == len(codes) and np.isfinite(own).mean() > 0.5}
    for name, values in numbers.items():
        rows = acted & np.isfinite(values)
        if rows.any() and (chances := _as_chances(values[rows])) is not None:
            context = [own[rows] > np.nanmean(own) for other, own in numbers.items() if other != name][:MOST_CONTEXT]
            if _balances(chances, codes[rows, None] == np.unique(codes[rows]), context, name):
                return roles.without({name: "the probability of the logged action, which gives that away"})
    return roles


def _as_chances(values: np.ndarray) -> np.ndarray | None:
    """It may be logged as it is, as its logarithm or as its inverse."""
    chances = np.exp(values) if values.max() <= 0 else 1 / values if values.min() >= 1 else values
    return chances if 1e-9 < chances.min() < chances.max() <= 1 else None


def _balances(chances: np.ndarray, taken: np.ndarray, context: list[np.ndarray], name: str) -> bool:
    actions, weights = taken.shape[1], 1 / chances
    error = weights.std() / np.sqrt(len(weights))
    if error > LARGEST_ERROR * actions or abs(weights.mean() - actions) > BALANCED * error + 0.01 * actions:
        return False
    # The shares of the actions must even out, and so must most inputs: some may follow from the action too.
    halves = np.column_stack([np.ones(len(weights)), *(2.0 * above - 1 for above in context)])
    balanced = _imbalance(taken * weights[:, None], halves) <= BALANCED
    if not balanced[0] or balanced.mean() <= 0.5:
        return False
    roomy = np.quantile(chances, 0.99) + (actions - 1) * chances.min() <= 1.02  # the likeliest leaves room for the rest
    # Where the actions were balanced anyway, the weights prove little, and the name must agree.
    evened_out = _imbalance(taken * float(actions), halves)[balanced].max() > UNBALANCED
    return hints.says(hints.PROPENSITY, name) or bool(roomy and evened_out)


def _imbalance(weighted: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """For each of `halves`, the most that an action's weighted rows differ from all rows, in standard errors."""
    excess = weighted - 1
    return np.asarray(np.abs(excess.T @ halves / np.sqrt(np.square(excess).sum(0) + 1e-9)[:, None]).max(0))

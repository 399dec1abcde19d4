"""Totals over the twin's episodes beside the log's: of each action, and of each term of the objective."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.objective import objective_of
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.features import one_hot_choices
from coil_tf.engine import windows
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.rows import evaluate_rows
from coil_tf.formulas.tree import Formula, columns_called
from coil_tf.logs.fields import column_names
from coil_tf.logs.log import starts_of
from coil_tf.twin.rollouts import Rollouts

RANGE_MARGIN = 0.25  # of the range of the logged episodes' means
SLIGHT_CHANGE = 0.1  # of an action's half-range


@dataclass(frozen=True)
class Term:
    """A term of the objective, with its mean total an episode."""

    text: str
    logged: float
    policy: float | None = None


def runaway_actions(dataset: Dataset, episodes: np.ndarray, spec: Spec, rollouts: Rollouts) -> tuple[str, ...]:
    """Return the actions whose running sum, a step, leaves the range of the log's episodes.

    Such a sum may fill or drain something that no input shows, and that the twin therefore takes to be free.
    """
    episodes = np.union1d(rollouts.episodes, episodes[:: 1 + int(dataset.lengths[episodes].sum()) // 2**17])
    lengths, read = dataset.lengths[episodes], windows.encoded_reader(dataset, spec)
    logged = one_hot_choices(spec, read(dataset.rows_of(episodes))[:, spec.input_size : -1])
    means = np.add.reduceat(logged, starts_of(lengths)) / lengths[:, None]
    margin, own = np.maximum(RANGE_MARGIN * np.ptp(means, 0), SLIGHT_CHANGE), rollouts.actions.mean(0)
    outside = (own < means.min(0) - margin) | (own > means.max(0) + margin)
    return tuple(dict.fromkeys(_action_columns(spec)[outside].tolist()))


def objective_terms(
    dataset: Dataset, episodes: np.ndarray, in_twin: tuple[Spec, Rollouts] | None = None
) -> tuple[Term, ...]:
    """Return the terms of a formula that is a sum.

    The policy's total is known for a term of numeric inputs and actions alone. If one term has other columns, such as
    metered power, it is what the others leave of the twin's estimate.
    """
    if not (objective := objective_of(dataset)) or len(objective.totals) < 2:
        return ()
    totals: dict[str, float | None] = dict.fromkeys(objective.totals)
    if in_twin:
        columns, rollouts = _numeric_columns(*in_twin), in_twin[1]
        totals = {text: _total(parse(text), columns, rollouts.lengths) for text in totals}
        if len(unknown := [text for text, total in totals.items() if total is None]) == 1:
            whole = float(rollouts.returns.mean()) * (-1 if objective.is_cost else 1)
            totals[unknown[0]] = whole - sum(total or 0 for total in totals.values())
    return tuple(Term(text, float(own[episodes].mean()), totals[text]) for text, own in objective.totals.items())


def _total(term: Formula, columns: dict[str, np.ndarray], lengths: np.ndarray) -> float | None:
    if any(len(columns_called(name, list(columns))) != 1 for name in term.columns):
        return None
    starts = np.isin(np.arange(lengths.sum()), starts_of(lengths))
    total = evaluate_rows(term.matched(columns), columns, starts, len(starts)).sum() / len(lengths)
    return float(total) if np.isfinite(total) else None


def _numeric_columns(spec: Spec, rollouts: Rollouts) -> dict[str, np.ndarray]:
    columns = dict(zip(column_names(spec.fields), rollouts.observations.T, strict=True))
    for index, name in enumerate(spec.action_names):
        own, labels = rollouts.actions[:, _action_columns(spec) == name], spec.labels_of(name)
        if not labels:
            columns[name] = spec.action_centre[index] + spec.action_radius[index] * own[:, 0]
        elif not isinstance(labels[0], str) and name not in spec.spellings:
            columns[name] = own @ np.array(labels)
    return {name: values.astype(np.float64) for name, values in columns.items()}


def _action_columns(spec: Spec) -> np.ndarray:
    """Return the action of each column, where a discrete one has a column a label."""
    return np.repeat(spec.action_names, [max(1, len(spec.labels_of(name))) for name in spec.action_names])

"""Totals over a policy's episodes beside the log's: of each action, and of each term of the objective."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.objective import objective_of
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.features import action_columns, one_hot_choices
from coil_tf.diagnostics.regression import cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.rows import evaluate_rows
from coil_tf.formulas.tree import Formula, columns_called
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.fields import column_names
from coil_tf.logs.log import starts_of
from coil_tf.policies.actor import Actor
from coil_tf.recipe.transitions import Trajectories
from coil_tf.twin.rollouts import Rollouts

RANGE_MARGIN = 0.25  # of the range of the logged episodes' means
SLIGHT_CHANGE = 0.1  # of an action's half-range
MOST_ROWS, SHORTEST_SUM = 30_000, 8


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
    return tuple(dict.fromkeys(compress(action_columns(spec), outside)))


def open_loop_runaways(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> tuple[str, ...]:
    """Return the same for a log in which no input answers the actions, so that the policy acts there as it would live.

    Sums are taken beyond what the inputs explain: over each episode, and over the whole log if the operators make up
    on one day for the day before.
    """
    sample = Trajectories(dataset, episodes, actor.design.inputs, MOST_ROWS)
    if len(sample.lengths) < DEFAULT.least_episodes or np.median(sample.lengths) < SHORTEST_SUM:
        return ()
    owners = np.repeat(sample.episodes, sample.lengths)
    usual = cross_validate(random_features(sample.inputs), sample.actions, owners)
    logged = np.add.reduceat(sample.actions - usual, sample.starts)[np.argsort(sample.episodes)]
    logged, own = logged - logged.mean(0), (sample.actions_of(actor) - sample.actions).sum(0) / len(logged)
    correlations = (logged[1:] * logged[:-1]).sum(0) / (np.square(logged).sum(0) + 1e-12)
    carries_over = correlations < -DEFAULT.chance_errors / len(logged) ** 0.5
    leaves_range = np.abs(own) * len(logged) > np.ptp(np.cumsum(logged, 0), 0)
    is_beyond = np.abs(own) > 2 * logged.std(0)
    return tuple(compress(action_columns(actor.spec), sample.continuous & (is_beyond | carries_over & leaves_range)))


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
        own, labels = rollouts.actions[:, np.array(action_columns(spec)) == name], spec.labels_of(name)
        if not labels:
            columns[name] = spec.action_centre[index] + spec.action_radius[index] * own[:, 0]
        elif not isinstance(labels[0], str) and name not in spec.spellings:
            columns[name] = own @ np.array(labels)
    return {name: values.astype(np.float64) for name, values in columns.items()}

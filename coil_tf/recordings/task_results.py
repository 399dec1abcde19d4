"""What a log holds of each of its tasks, and how well a policy imitates it."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.evaluation.checks import constant_action, step_errors
from coil_tf.policies.actor import Actor

ROWS_A_TASK, PICTURES_A_TASK = 500, 32


@dataclass(frozen=True)
class TaskResult:
    task: str
    episodes: int
    mean_return: float | None
    good_episodes: int  # among those that were trained on
    action_error: float | None  # on good episodes, as a share of a constant action's
    held_out: bool  # whether those were held out


def results_by_task(actor: Actor, dataset: Dataset, good: np.ndarray, held_out: np.ndarray) -> list[TaskResult]:
    """Return a result for each task that episodes start with. `held_out` are good episodes that were not trained on."""
    if (task := dataset.spec.extras.task) is None or dataset.tasks is None:
        return []
    results = []
    for place, label in enumerate(task.labels):
        if len(own := np.flatnonzero(dataset.tasks == place)):
            trained, unseen = np.intersect1d(own, good), np.intersect1d(own, held_out)
            mean_return = None if dataset.returns is None else float(dataset.returns[own].mean())
            error = _action_error(actor, dataset, unseen if len(unseen) else trained) if len(trained) else None
            results.append(TaskResult(label, len(own), mean_return, len(trained), error, bool(len(unseen))))
    return results


def _action_error(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> float | None:
    rows = sample_rows(
        dataset, episodes, PICTURES_A_TASK if dataset.pictures else ROWS_A_TASK, np.random.default_rng(0)
    )
    if not len(rows := rows[~np.isin(rows, dataset.unacted_rows)]):
        return None
    policy, constant = step_errors(actor, dataset, rows, constant_action(dataset, episodes[:100])[None]).mean(1)
    return float(np.sqrt(policy / constant)) if constant > 1e-9 else None

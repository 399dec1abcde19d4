"""What a run records of those checks, and how it is put to the user."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import Outcome, counted, listed, printable
from coil_tf.data.dataset import Dataset
from coil_tf.logs.tasks import NOT_TOLD
from coil_tf.policies.actor import Actor
from coil_tf.recordings.stalls import stalled_share
from coil_tf.recordings.task_results import results_by_task

MOST_STALLED = 0.25
MOST_TASK_ERROR = 0.85  # of a constant action's
TASKS_SHOWN = 12


def check_recordings(actor: Actor, dataset: Dataset, good: np.ndarray, held_out: np.ndarray) -> Json:
    """Return the keys for a run's evidence."""
    return {
        "stalled_share": stalled_share(actor, dataset),
        "tasks": [dataclasses.asdict(result) for result in results_by_task(actor, dataset, good, held_out)],
        "tasks_left_out": any(warning.startswith(NOT_TOLD) for warning in dataset.warnings),
    }


def doubts(evidence: Json) -> Iterator[str]:
    """Yield the reasons against a policy that follow from those keys."""
    if (share := evidence.get("stalled_share") or 0) > MOST_STALLED:
        yield (
            f"It stays where it is in {share:.0%} of the pauses that the log moves on from, so it may never set off. "
            "The default recipe leaves pauses out; if this was it, cut them from the log."
        )
    if evidence.get("tasks_left_out"):
        yield "The episodes' texts seldom repeat, so it is told no task and does any. Give each task one text."
    tasks = evidence.get("tasks", [])
    if weak := [
        own["task"] for own in tasks if not own["good_episodes"] or (own["action_error"] or 0) > MOST_TASK_ERROR
    ]:
        yield f"It has not learned these tasks: {printable(listed(weak, 4))}. Log more good episodes of them."


def task_lines(result: Json | None, outcome: Outcome) -> list[str]:
    """Return a line for each task of a run's result, the least well learned first."""
    tasks = (result or {}).get("evidence", {}).get("tasks", [])
    lines = []
    for own in sorted(tasks, key=lambda own: (bool(own["good_episodes"]), -(own["action_error"] or 0)))[:TASKS_SHOWN]:
        parts = [counted(own["episodes"], "episode")]
        if own["mean_return"] is not None:
            parts.append(
                f"mean {outcome.noun} {outcome.shown(own['mean_return'])}, {own['good_episodes']:,} among the best"
            )
        if own["action_error"] is not None:
            where = "held-out" if own["held_out"] else "trained-on"
            parts.append(f"{where} action error {own['action_error']:.0%} of a constant action's")
        lines.append(f'Task "{printable(own["task"][:60])}": {"; ".join(parts)}.')
    more = len(tasks) - len(lines)
    return lines + [f"run.json has the other {counted(more, 'task')}."] * bool(more)

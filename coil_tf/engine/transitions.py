"""Steps on the log's transitions, for the Q-learning methods."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.engine.job import Job
from coil_tf.engine.loop import Step
from coil_tf.logs.log import End


def train_on_transitions(job: Job, step: Step, annealed: bool) -> None:
    """Only a true end counts as terminal. The last step before a time-out has no successor, and is left out."""
    dataset, session, settings = job.dataset, job.session, job.settings
    last_rows, terminated = dataset.offsets + dataset.lengths - 1, dataset.ends == End.TERMINATED
    usable = job.episodes[((dataset.lengths > 1) | terminated)[job.episodes]]
    if not len(usable):
        raise CoilError("has no step with a successor or a true end; mark ends with --done", dataset.origin)
    loop, until = job.loop(step), settings.steps if annealed else 0
    session.planned_steps = settings.steps
    for first, count in session.chunks("learning", settings.steps):
        random = session.random()
        rows = job.working_set(usable, count, random)
        episodes = np.searchsorted(last_rows, rows)
        is_last = rows == last_rows[episodes]
        kept = ~is_last | terminated[episodes]
        rows, is_last = rows[kept], is_last[kept]
        following = job.rows.gather(np.where(is_last, rows, rows + 1))
        transitions = job.rows.gather(rows)._replace(
            next_observations=following.observations, terminals=is_last.astype(np.float32)
        )
        session.update("learning", count, loop(transitions, count, random, settings.learning_rate, first, until))

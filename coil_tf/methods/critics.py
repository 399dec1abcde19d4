"""What the Q-learning methods share: twin critics, and steps on the log's transitions."""

from collections.abc import Sequence

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.log import End
from coil_tf.errors import CoilError
from coil_tf.methods import graph
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Adam, follow, variables
from coil_tf.methods.values import DISCOUNT
from coil_tf.policies import network
from coil_tf.policies.actor import initial_weights

TARGET_KEPT = 0.995


class Critics:
    """Two Q networks, and slow copies of them."""

    def __init__(self, sizes: list[int], random: np.random.Generator, precision: str) -> None:
        initial = [*initial_weights([*sizes, 1], random), *initial_weights([*sizes, 1], random)]
        self.weights, self.targets, self._precision = variables(initial), variables(initial), precision
        self.optimiser = Adam(self.weights)
        self.state = self.optimiser.state + self.targets

    def __call__(self, observations: tf.Tensor, actions: tf.Tensor, target: bool = False) -> tf.Tensor:
        """[2, rows]"""
        weights, inputs = self.targets if target else self.weights, tf.concat([observations, actions], 1)
        halves = weights[: len(weights) // 2], weights[len(weights) // 2 :]
        return tf.stack([network.value(half, inputs, self._precision) for half in halves])

    def update_targets(self) -> None:
        follow(self.targets, self.weights, TARGET_KEPT)


def bellman_loss(q: tf.Tensor, rewards: tf.Tensor, terminals: tf.Tensor, next_values: tf.Tensor) -> tf.Tensor:
    """Σ_i mean (Q_i - r - γ(1 - d)V')², for `q` [2, rows]."""
    targets = tf.stop_gradient(rewards + DISCOUNT * (1 - terminals) * next_values)
    return tf.reduce_sum(tf.reduce_mean(tf.square(q - targets), 1))


def split_transitions(batch: tf.Tensor, observation_size: int) -> Sequence[tf.Tensor]:
    """Observations, actions, rewards, next observations and terminals."""
    sizes = [observation_size, batch.shape[1] - 2 * observation_size - 2, 1, observation_size, 1]
    observations, actions, rewards, following, terminals = tf.split(batch, sizes, axis=1)
    return observations, actions, rewards[:, 0], following, terminals[:, 0]


def train_on_transitions(job: Job, step: graph.Step, annealed: bool) -> None:
    """Only a true end counts as terminal. The last step before a time-out has no successor, and is left out."""
    dataset, session, size = job.dataset, job.session, job.dataset.spec.observation_size
    last_rows, terminated = dataset.offsets + dataset.lengths - 1, dataset.ends == End.TERMINATED
    usable = job.episodes[((dataset.lengths > 1) | terminated)[job.episodes]]
    if not len(usable):
        raise CoilError("has no step with a successor or a true end; mark ends with --done", dataset.path)
    loop = graph.Loop(step, job.rows.width + size + 1, job.settings.batch_size, job.compute)
    session.planned_steps = steps = job.settings.steps
    for first, count in session.chunks("learning", steps):
        random = session.random()
        rows = job.working_set(usable, count, random)
        episodes = np.searchsorted(last_rows, rows)
        last = rows == last_rows[episodes]
        rows, last = (array[~last | terminated[episodes]] for array in (rows, last))
        columns = [job.rows.gather(rows), job.rows.gather(rows + ~last)[:, :size], last[:, None].astype(np.float32)]
        loss = loop(tf.concat(columns, 1), count, random, job.settings.learning_rate, first, steps if annealed else 0)
        session.update("learning", count, loss)

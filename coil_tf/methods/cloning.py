"""Behaviour cloning, which the curricula and `bc` are made of."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from coil_tf.backend import tf
from coil_tf.methods import graph
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Adam, follow, minimise, variables
from coil_tf.policies import network
from coil_tf.policies.actor import Actor

Draw = Callable[[int, np.random.Generator], np.ndarray]  # rows for so many steps

AUTHORS_BETA_1 = 0.25
MOST_STEPS_A_CALL = 1000


class Cloner:
    """The policy in training, the running average of its weights, and the scorer of rows under it."""

    def __init__(self, job: Job) -> None:
        self.job, settings = job, job.settings
        self.weights = variables(job.start.weights)
        self.optimiser = job.tracked(
            "policy", Adam(self.weights, AUTHORS_BETA_1 if settings.recipe == "paper" else 0.9)
        )
        self.average = job.session.track("average", variables(job.start.weights))
        self._averaged = job.session.track("averaged", tf.Variable(0.0))
        self.loop = graph.Loop(self._step, job.rows.width, settings.batch_size, job.compute, self._update_average)
        self.scores = job.rows.reading(lambda rows: self.log_probs(*job.split(rows)[:2]))
        job.session.snapshot = self.snapshot

    def log_probs(self, observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        """log π(a|s) for each row. The `action` loss is a Gaussian's around the action itself, up to constants."""
        outputs = network.mlp(self.weights, observations, self.job.compute.precision)
        if self.job.start.spec.discrete:
            return network.categorical_log_prob(actions, outputs)
        if self.job.settings.loss == "action":
            return -tf.reduce_sum(tf.square(tf.tanh(outputs) - actions), -1)
        return network.tanh_normal_log_prob(actions, *network.gaussian(outputs, tf.constant(self.job.start.log_std)))

    def _step(self, batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, actions, _ = self.job.split(batch)
        return minimise(self.optimiser, lambda: -tf.reduce_mean(self.log_probs(observations, actions)), rate)

    def _update_average(self) -> None:
        # Divided by the weight gathered so far, as in Adam, so that a short run keeps nothing of its random start.
        kept = self.job.settings.average
        gathered = self._averaged.assign(kept * self._averaged + (1 - kept))
        follow(self.average, self.weights, 1 - (1 - kept) / gathered)

    def stage(self, episodes: np.ndarray) -> float:
        """A stage's steps on `episodes`, at a constant rate. Returns the mean loss."""
        steps, random, loss = self.job.settings.stage_steps, self.job.session.random(), 0.0
        for first in range(0, steps, MOST_STEPS_A_CALL):
            count = min(MOST_STEPS_A_CALL, steps - first)
            table = self.job.rows.gather(self.job.working_set(episodes, count, random))
            loss += self.loop(table, count, random, self.job.settings.learning_rate) * count / steps
        return loss

    def fit(self, phase: str, draw: Draw, steps: int, rate: float, anneal: bool) -> None:
        session = self.job.session
        for first, count in session.chunks(phase, steps):
            if not first:
                self._averaged.assign(0.0)  # an average over other episodes would only dilute this phase
            random = session.random()
            table = self.job.rows.gather(draw(count, random))
            session.update(phase, count, self.loop(table, count, random, rate, first, steps if anneal else 0))

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        self.job.session.counters.rows_scored += len(rows)
        return self.scores.of_rows(rows)

    def of_episodes(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self.job.session.counters.rows_scored += int(self.job.dataset.lengths[episodes].sum())
        return self.scores.of_episodes(episodes)

    def snapshot(self) -> Actor:
        return self.job.actor_with(self.average)

    def result(self, last_cloned: np.ndarray) -> Actor:
        """The averaged policy. The `action` loss has no std, so it gets the spread of the episodes last cloned."""
        actor = self.snapshot()
        return with_measured_std(self.job, actor, last_cloned) if self.job.settings.loss == "action" else actor


def with_measured_std(job: Job, actor: Actor, episodes: np.ndarray) -> Actor:
    if actor.spec.discrete:
        return actor
    observations, actions, _ = job.split(job.rows.gather(job.working_set(episodes, 16, job.session.random(0))))
    typical = tf.tanh(network.mlp(actor.weights, observations)).numpy()
    # To first order, tanh shrinks a deviation by its slope.
    variance = np.square(actions.numpy() - typical).mean(0) / (np.square(1 - typical**2).mean(0) + 1e-6)
    return dataclasses.replace(actor, log_std=0.5 * np.log(np.clip(variance, 1e-8, 1), dtype=np.float32))

"""Improving a policy by the gradient of its rollouts in the twin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.episodes import sample_rows
from coil_tf.engine import ensembles
from coil_tf.engine.augmentation import augmented
from coil_tf.engine.batch import Batch
from coil_tf.engine.job import Job
from coil_tf.engine.optimisers import adam
from coil_tf.policies.actor import Actor
from coil_tf.twin import replay
from coil_tf.twin.acting import actions_of, limited_actions, no_memory
from coil_tf.twin.model import State, Twin

STEPS_AN_UPDATE, BATCH = 25, 64
LARGEST_ROW_NORM = 3.0  # times the batch's median


class Rollout(NamedTuple):
    state: State
    memory: tf.Tensor  # of the policy's limits
    alive: tf.Tensor  # the chance that the episode still runs
    total: tf.Tensor  # of the penalised rewards so far


def optimise(job: Job, guides: Twin, cloned: Actor) -> Actor:
    dataset, session, optimiser = job.dataset, job.session, PolicyOptimiser(job, guides, cloned)
    loop, steps = job.ensemble_loop(optimiser.step, BATCH), job.hyper.optimising_steps
    for first, count in session.chunks("improving", steps, STEPS_AN_UPDATE):
        random = session.random()
        rows = sample_rows(dataset, job.episodes, 2 * count * BATCH, random)
        starts = job.rows.steps(rows)._replace(next_observations=replay.following(dataset, rows, optimiser.horizon))
        session.update("improving", count, loop(starts, count, random, job.hyper.optimising_rate, first, steps))
    return optimiser.snapshot()


class PolicyOptimiser:
    """Only the actions of a rollout's first half are changed. The second half shows what they lead to, so that nothing
    is gained by leaving a debt at the horizon."""

    def __init__(self, job: Job, guides: Twin, cloned: Actor) -> None:
        self._design, self._cloned, self._hyper = cloned.design, cloned.weights, job.hyper
        self.horizon = int(min(job.hyper.twin_horizon, job.dataset.lengths.max()))
        self._twin = guides.with_weights([tf.constant(weight) for weight in guides.weights])
        self._gains = np.pad(guides.inputs.gain, (0, cloned.spec.extras.size))
        weights = ensembles.variables(cloned.weights)
        self._descent = job.tracked("improved", adam(weights, largest_norm=1.0))

    def snapshot(self) -> Actor:
        return Actor(self._design, tuple(weight.numpy() for weight in self._descent.weights))

    def step(self, batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        logged, changed = tf.transpose(batch.next_observations, [1, 0, 2]), (self.horizon + 1) // 2
        partly_hidden = _state(augmented(batch, self._design, seed))
        before = actions_of(self._design, self._cloned, partly_hidden, firm=False)

        def loss() -> tf.Tensor:
            weights = [tf.identity(weight.value) for weight in self._descent.weights]
            start = Rollout(_state(batch), no_memory(self._design, BATCH), tf.ones(BATCH), tf.zeros(BATCH))
            rollout = self._roll_on(weights, logged[:changed], start)
            if changed < self.horizon:
                rollout = self._roll_on([tf.stop_gradient(weight) for weight in weights], logged[changed:], rollout)
            drift = tf.square(actions_of(self._design, weights, partly_hidden, firm=False) - before)
            return self._hyper.pull * tf.reduce_mean(drift) - tf.reduce_mean(rollout.total) / changed

        return self._descent.minimise(loss, rate)

    def _roll_on(self, weights: Sequence[tf.Tensor], logged: tf.Tensor, start: Rollout) -> Rollout:
        """Take a step for each of the `logged` rows, which hold the disturbances."""
        twin, hyper = self._twin, self._hyper
        disagreement_penalty = hyper.disagreement_penalty * min(1, twin.usual_disagreement / hyper.slight_disagreement)

        def advance(index: tf.Tensor, rollout: Rollout) -> tuple[tf.Tensor, Rollout]:
            state, alive = rollout.state._replace(rows=_clip_gradient(rollout.state.rows, self._gains)), rollout.alive
            actions, memory = limited_actions(self._design, weights, state, rollout.memory, shorten=False)
            step = twin.step(state, actions, tf.gather(logged, index))
            penalty = disagreement_penalty * tf.nn.relu(step.disagreement - 1) + hyper.excess_penalty * step.excess
            worth = step.reward / twin.spread[-1] - penalty
            return index + 1, Rollout(step.state, memory, alive * (1 - step.ending), rollout.total + alive * worth)

        steps = logged.shape[0]
        _, end = tf.while_loop(
            lambda index, _: index < steps, advance, (0, start), parallel_iterations=1, maximum_iterations=steps
        )
        return Rollout(*end)


def _state(batch: Batch) -> State:
    return State(batch.observations, tf.zeros([BATCH, 0]) if batch.past is None else batch.past)


def _clip_gradient(rows: tf.Tensor, gains: np.ndarray) -> tf.Tensor:
    """Return the same rows, with each one's gradient cut to a few times the batch's median. That of an unstable
    rollout would drown the rest."""
    spreads = np.divide(1, gains, out=np.ones_like(gains), where=gains > 0)

    def cut(gradient: tf.Tensor) -> tf.Tensor:
        norms = tf.norm(gradient * spreads, axis=1, keepdims=True)
        median = tf.math.top_k(norms[:, 0], BATCH // 2).values[-1]
        return gradient * tf.minimum(1.0, (LARGEST_ROW_NORM * median + 1e-12) / (norms + 1e-12))

    return tf.custom_gradient(lambda same: (same, cut))(rows)

"""Improving a policy by the gradient of its rollouts in the twin."""

from __future__ import annotations

from collections.abc import Sequence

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
from coil_tf.twin.acting import actions_of
from coil_tf.twin.model import State, Twin

STEPS_AN_UPDATE, BATCH = 25, 64
LARGEST_ROW_NORM = 3.0  # times the batch's median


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
            carried = self._rolled(weights, logged[:changed], (_state(batch), tf.ones(BATCH), tf.zeros(BATCH)))
            if changed < self.horizon:
                carried = self._rolled([tf.stop_gradient(weight) for weight in weights], logged[changed:], carried)
            drift = tf.square(actions_of(self._design, weights, partly_hidden, firm=False) - before)
            return self._hyper.pull * tf.reduce_mean(drift) - tf.reduce_mean(carried[-1]) / changed

        return self._descent.minimise(loss, rate)

    def _rolled(
        self, weights: Sequence[tf.Tensor], logged: tf.Tensor, carried: tuple[State, tf.Tensor, tf.Tensor]
    ) -> tuple[State, tf.Tensor, tf.Tensor]:
        """`carried` is the state, the chance that the episode still runs, and the sum so far."""
        twin, hyper = self._twin, self._hyper
        disagreement_penalty = hyper.disagreement_penalty * min(1, twin.usual_disagreement / hyper.slight_disagreement)

        def advance(index: tf.Tensor, state: State, alive: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, ...]:
            state = State(_tamed(state.rows, self._gains), state.past)
            step = twin.step(state, actions_of(self._design, weights, state), tf.gather(logged, index))
            penalty = disagreement_penalty * tf.nn.relu(step.disagreement - 1) + hyper.excess_penalty * step.excess
            worth = step.reward / twin.spread[-1] - penalty
            return index + 1, step.state, alive * (1 - step.ending), total + alive * worth

        steps = logged.shape[0]
        _, state, alive, total = tf.while_loop(
            lambda index, *_: index < steps, advance, (0, *carried), parallel_iterations=1, maximum_iterations=steps
        )
        return state, alive, total


def _state(batch: Batch) -> State:
    return State(batch.observations, tf.zeros([BATCH, 0]) if batch.past is None else batch.past)


def _tamed(rows: tf.Tensor, gains: np.ndarray) -> tf.Tensor:
    """The same rows, with each one's gradient cut to a few times the batch's median. A rollout on a knife's edge has
    one that would drown the rest."""
    spreads = np.divide(1, gains, out=np.ones_like(gains), where=gains > 0)

    def cut(gradient: tf.Tensor) -> tf.Tensor:
        norms = tf.norm(gradient * spreads, axis=1, keepdims=True)
        median = tf.math.top_k(norms[:, 0], BATCH // 2).values[-1]
        return gradient * tf.minimum(1.0, (LARGEST_ROW_NORM * median + 1e-12) / (norms + 1e-12))

    return tf.custom_gradient(lambda same: (same, cut))(rows)

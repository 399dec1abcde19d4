"""Conservative Q-Learning, CQL(H) without the Lagrange option (Kumar et al., 2020).

Differences from `aviralkumar2907/CQL`:
- Observations are standardised; `--no-normalize` leaves them raw, as there.
- The least log standard deviation is -10, not -5, and the default is 1,000,000 steps, not 3,000,000.
- The warm-up by cloning (40,000 steps) takes at most a quarter of the steps, and the mean is not held within ±9.
- It starts from COIL's initial weights, and its hidden layers follow `--precision`.
"""

from __future__ import annotations

import math

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.engine import noise
from coil_tf.engine.batch import Batch
from coil_tf.engine.critics import bellman_loss
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method, Need
from coil_tf.engine.sac import SoftActorCritic
from coil_tf.engine.transitions import train_on_transitions
from coil_tf.policies.actor import Actor
from coil_tf.policies.head import Head
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.runs.settings import Settings

PENALTY_WEIGHT, DRAWS = 5.0, 10
WARM_UP_STEPS, LARGEST_WARM_UP_SHARE = 40_000, 0.25


def conservative_gap(drawn_q: tf.Tensor, log_densities: tf.Tensor, logged_q: tf.Tensor) -> tf.Tensor:
    """Σ_i mean [logsumexp_j (Q_i(s, a_j) - log q(a_j)) - Q_i(s, a)], for `drawn_q` [2, rows, draws]."""
    return tf.reduce_sum(tf.reduce_mean(tf.reduce_logsumexp(drawn_q - log_densities, -1) - logged_q, 1))


class ConservativeLearner(SoftActorCritic):
    warm_up_steps = 0

    def action_value(self, batch: Batch, sampled: tf.Tensor) -> tf.Tensor:
        cloning = self.policy.distribution(batch.observations).log_prob(batch.actions)
        return tf.where(
            self.actor.optimiser.iterations < self.warm_up_steps, cloning, super().action_value(batch, sampled)
        )

    def critic_loss(self, batch: Batch, seed: tf.Tensor) -> tf.Tensor:
        rows, size = batch.actions.shape
        next_actions, _ = self.sample(batch.next_observations, seed, 2)
        next_values = tf.reduce_min(self.q(batch.next_observations, next_actions, target=True), 0)  # with no entropy
        drawn, log_densities = self._draws(batch, seed)
        drawn_q = self.q(tf.repeat(batch.observations, 3 * DRAWS, 0), tf.reshape(drawn, [-1, size]))
        q = self.q(batch.observations, batch.actions)
        gap = conservative_gap(tf.reshape(drawn_q, [2, rows, -1]), log_densities, q)
        return bellman_loss(q, batch.rewards, batch.terminals, next_values) + PENALTY_WEIGHT * gap

    def _draws(self, batch: Batch, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Actions [rows, 3 × DRAWS, size] with their log-densities: uniform ones, and the policy's here and next."""
        rows, size = batch.actions.shape
        actions = [noise.uniform([rows, DRAWS, size], seed, 3, -1.0, 1.0)]
        log_densities = [tf.fill([rows, DRAWS], size * math.log(0.5))]
        for stream, observations in enumerate((batch.observations, batch.next_observations), 4):
            draws_first = tf.transpose(noise.normal([rows, DRAWS, size], seed, stream), [1, 0, 2])
            drawn, log_probs = self.policy.distribution(observations).sample_with(draws_first)
            actions.append(tf.transpose(drawn, [1, 0, 2]))
            log_densities.append(tf.transpose(log_probs))
        return tf.concat(actions, 1), tf.concat(log_densities, 1)


class ConservativeQLearning(Method):
    needs = (Need.RETURNS, Need.STEP_REWARDS, Need.AMOUNTS)

    def defaults(self) -> Json:
        return super().defaults() | {"steps": 1_000_000, "learning_rate": 1e-4, "hidden": (256, 256, 256)}

    def head(self, spec: Spec, settings: Settings) -> Head:
        return Gaussian(spec, learned_std=True)

    def train(self, job: Job) -> Actor:
        learner = ConservativeLearner(job.policy, job.session.random(1), job.compute.precision)
        learner.warm_up_steps = min(WARM_UP_STEPS, round(LARGEST_WARM_UP_SHARE * job.settings.steps))
        job.session.track("learner", learner.state)
        train_on_transitions(job, learner.step, annealed=False)
        return job.policy.to_actor()


METHOD = ConservativeQLearning

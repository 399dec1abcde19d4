"""Conservative Q-Learning, CQL(H) without the Lagrange option (Kumar et al., 2020)."""

import math

from coil_tf.backend import tf
from coil_tf.methods import graph
from coil_tf.methods.critics import bellman_loss, split_transitions, train_on_transitions
from coil_tf.methods.job import Job
from coil_tf.methods.sac import SoftActorCritic
from coil_tf.policies import network
from coil_tf.policies.actor import Actor

PENALTY_WEIGHT, DRAWS = 5.0, 10
WARM_UP_STEPS, LARGEST_WARM_UP_SHARE = 40_000, 0.25


def conservative_gap(drawn_q: tf.Tensor, log_densities: tf.Tensor, logged_q: tf.Tensor) -> tf.Tensor:
    """Σ_i mean [logsumexp_j (Q_i(s, a_j) - log q(a_j)) - Q_i(s, a)], for `drawn_q` [2, rows, draws]."""
    return tf.reduce_sum(tf.reduce_mean(tf.reduce_logsumexp(drawn_q - log_densities, -1) - logged_q, 1))


class ConservativeQ(SoftActorCritic):
    warm_up_steps = 0

    def merit(self, observations: tf.Tensor, sampled: tf.Tensor, logged: tf.Tensor) -> tf.Tensor:
        cloning = network.tanh_normal_log_prob(logged, *self.gaussian(observations))
        return tf.where(self.actor.count < self.warm_up_steps, cloning, super().merit(observations, sampled, logged))

    def critic_loss(self, batch: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        observations, actions, rewards, following, terminals = split_transitions(
            batch, self.start.spec.observation_size
        )
        rows, size = actions.shape
        here, there = (tuple(map(tf.stop_gradient, self.gaussian(states))) for states in (observations, following))
        next_actions = network.tanh_normal_sample(there[0], there[1], graph.normal([rows, size], seed, 2))[0]
        next_values = tf.reduce_min(self.critics(following, next_actions, target=True), 0)  # with no entropy term
        draws = [(graph.uniform([rows, DRAWS, size], seed, 3, -1.0, 1.0), tf.fill([rows, DRAWS], size * math.log(0.5)))]
        for stream, (mean, log_std) in enumerate((here, there), 4):
            noise = graph.normal([rows, DRAWS, size], seed, stream)
            draws.append(network.tanh_normal_sample(mean[:, None], log_std[:, None], noise))
        drawn, log_densities = (tf.concat(parts, 1) for parts in zip(*draws, strict=True))
        drawn_q = self.critics(tf.repeat(observations, 3 * DRAWS, 0), tf.reshape(drawn, [-1, size]))
        q = self.critics(observations, actions)
        gap = conservative_gap(tf.reshape(drawn_q, [2, rows, -1]), log_densities, q)
        return bellman_loss(q, rewards, terminals, next_values) + PENALTY_WEIGHT * gap


def train(job: Job) -> Actor:
    learner = ConservativeQ(job.start, job.session.random(1), job.compute.precision)
    learner.warm_up_steps = min(WARM_UP_STEPS, round(LARGEST_WARM_UP_SHARE * job.settings.steps))
    job.session.track("learner", learner.state)
    job.session.snapshot = learner.snapshot
    train_on_transitions(job, learner.step, annealed=False)
    return learner.snapshot()

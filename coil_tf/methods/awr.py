"""Advantage-Weighted Regression (Peng et al., 2019), with the dataset as its buffer."""

import math

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.log import End
from coil_tf.methods import graph
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Momentum, minimise, variables
from coil_tf.methods.values import DISCOUNT, all_rewards, lambda_returns
from coil_tf.policies import network
from coil_tf.policies.actor import Actor, initial_weights

LAMBDA, LARGEST_WEIGHT, STD, BOUND_WEIGHT = 0.95, 20.0, 0.4, 5.0
CRITIC_STEPS, ACTOR_STEPS, CRITIC_RATE, HIDDEN = 200, 1000, 0.01, [128, 64]


def advantage_weights(advantages: np.ndarray) -> np.ndarray:
    standardised = (advantages - advantages.mean()) / (advantages.std() + 1e-5)
    return np.asarray(np.exp(np.minimum(standardised, math.log(LARGEST_WEIGHT))))


def critic_loss(outputs: tf.Tensor, returns: tf.Tensor) -> tf.Tensor:
    """mean ½((1 - γ)(G - V))², where the network's output is (1 - γ)V."""
    return 0.5 * tf.reduce_mean(tf.square((1 - DISCOUNT) * returns - outputs))


def actor_loss(means: tf.Tensor, actions: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """mean -w log π(a|s) + 5 Σ_j max(|μ_j| - 1, 0)²"""
    outside = tf.reduce_sum(tf.square(tf.nn.relu(tf.abs(means) - 1)), -1)
    return tf.reduce_mean(BOUND_WEIGHT * outside - weights * network.normal_log_prob(actions, means, math.log(STD)))


def train(job: Job) -> Actor:
    dataset, settings, session, precision = job.dataset, job.settings, job.session, job.compute.precision
    actor = job.tracked("policy", Momentum(variables(job.start.weights)))
    sizes = [dataset.spec.observation_size, *HIDDEN, 1]
    critic = job.tracked("critic", Momentum(variables(initial_weights(sizes, session.random(1)))))
    everything = np.arange(len(dataset))
    rewards = all_rewards(job, everything)
    rewards /= max(1.0, float(np.abs(rewards).mean()))  # plain SGD would diverge on large rewards

    def returns(values: np.ndarray) -> np.ndarray:
        return lambda_returns(rewards, values, dataset.lengths, dataset.ends == End.TERMINATED, DISCOUNT, LAMBDA)

    def critic_step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, _, targets = job.split(batch)
        return minimise(
            critic, lambda: critic_loss(network.value(critic.weights, observations, precision), targets[:, 0]), rate
        )

    def actor_step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, actions, weights = job.split(batch)
        return minimise(
            actor, lambda: actor_loss(network.mlp(actor.weights, observations, precision), actions, weights[:, 0]), rate
        )

    def snapshot() -> Actor:
        return job.actor_with(actor.weights, log_std=np.full_like(job.start.log_std, math.log(STD)))

    fit_critic, fit_actor = (
        graph.Loop(s, job.rows.width, settings.batch_size, job.compute) for s in (critic_step, actor_step)
    )
    value = job.rows.reading(lambda rows: network.value(critic.weights, job.split(rows)[0], precision))
    session.snapshot, session.planned_steps = snapshot, settings.steps
    values = value.joined(everything) / (1 - DISCOUNT)
    for _, count in session.chunks("learning", settings.steps, CRITIC_STEPS + ACTOR_STEPS):
        random, critic_steps = session.random(), max(1, count * CRITIC_STEPS // (CRITIC_STEPS + ACTOR_STEPS))
        rows = job.working_set(job.episodes, count, random)
        fit_critic(job.with_column(rows, returns(values)[rows]), critic_steps, random, CRITIC_RATE)
        values = value.joined(everything) / (1 - DISCOUNT)
        table = job.with_column(rows, advantage_weights(returns(values) - values)[rows])
        session.update(
            "learning", count, fit_actor(table, max(1, count - critic_steps), random, settings.learning_rate)
        )
    return snapshot()

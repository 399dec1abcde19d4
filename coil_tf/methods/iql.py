"""Implicit Q-Learning (Kostrikov et al., 2021), with its settings for locomotion."""

import numpy as np

from coil_tf.backend import tf
from coil_tf.methods.critics import Critics, bellman_loss, split_transitions, train_on_transitions
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Adam, minimise, variables
from coil_tf.policies import network
from coil_tf.policies.actor import Actor, initial_weights

EXPECTILE, INVERSE_TEMPERATURE, LARGEST_WEIGHT = 0.7, 3.0, 100.0
LEAST_HORIZON = 20.0  # with less, advantages are too small for the weights to tell actions apart
CRITIC_RATE, HIDDEN = 3e-4, [256, 256]


def expectile_loss(advantages: tf.Tensor) -> tf.Tensor:
    """mean |τ - 1[u < 0]| u²"""
    return tf.reduce_mean(tf.where(advantages < 0, 1 - EXPECTILE, EXPECTILE) * tf.square(advantages))


def actor_loss(advantages: tf.Tensor, log_probs: tf.Tensor) -> tf.Tensor:
    """-mean min(exp(βu), 100) log π(a|s)"""
    return -tf.reduce_mean(tf.minimum(tf.exp(INVERSE_TEMPERATURE * advantages), LARGEST_WEIGHT) * log_probs)


def train(job: Job) -> Actor:
    spec, precision, random = job.start.spec, job.compute.precision, job.session.random(1)
    size, weights, log_std = spec.observation_size, variables(job.start.weights), tf.Variable(job.start.log_std)
    actor = job.tracked("policy", Adam([*weights, log_std]))
    value = job.tracked("value", Adam(variables(initial_weights([size, *HIDDEN, 1], random))))
    critics = Critics([size + spec.action_size, *HIDDEN], random, precision)
    job.session.track("critics", critics.state)
    horizon = max(float(job.dataset.lengths.max()), LEAST_HORIZON)  # the authors' 1000, on their tasks
    reward_scale = horizon / (float(np.ptp(job.returns[job.episodes])) or horizon)

    def value_of(observations: tf.Tensor) -> tf.Tensor:
        return network.value(value.weights, observations, precision)

    def log_probs(observations: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        mean = tf.tanh(network.mlp(weights, observations, precision))
        return network.normal_log_prob(actions, mean, tf.clip_by_value(log_std, -5.0, 2.0))

    def step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, actions, rewards, following, terminals = split_transitions(batch, size)
        q = tf.reduce_min(critics(observations, actions, target=True), 0)
        minimise(value, lambda: expectile_loss(q - value_of(observations)), CRITIC_RATE)
        values, next_values = tf.split(value_of(tf.concat([observations, following], 0)), 2)
        loss = minimise(actor, lambda: actor_loss(q - values, log_probs(observations, actions)), rate)
        targets = reward_scale * rewards, terminals, next_values
        minimise(critics.optimiser, lambda: bellman_loss(critics(observations, actions), *targets), CRITIC_RATE)
        critics.update_targets()
        return loss

    def snapshot() -> Actor:
        return job.actor_with(weights, log_std=log_std.numpy())

    job.session.snapshot = snapshot
    train_on_transitions(job, step, annealed=True)
    return snapshot()

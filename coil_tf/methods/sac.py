"""Soft Actor-Critic with an automatic temperature (Haarnoja et al., 2018): `collect` runs it, and CQL builds on it."""

import dataclasses

import numpy as np

from coil_tf.backend import tf
from coil_tf.methods import graph
from coil_tf.methods.critics import Critics, bellman_loss, split_transitions
from coil_tf.methods.optimisers import Adam, arrays, minimise, variables
from coil_tf.policies import network
from coil_tf.policies.actor import Actor

CRITIC_RATE = 3e-4


def actor_loss(temperature: tf.Tensor, log_probs: tf.Tensor, q: tf.Tensor) -> tf.Tensor:
    """mean α log π(ã|s) - Q(s, ã)"""
    return tf.reduce_mean(temperature * log_probs - q)


def temperature_loss(log_temperature: tf.Tensor, log_probs: tf.Tensor, action_size: int) -> tf.Tensor:
    """Drives the entropy towards -action_size."""
    return -log_temperature * tf.reduce_mean(tf.stop_gradient(log_probs) - action_size)


class SoftActorCritic:
    def __init__(self, start: Actor, random: np.random.Generator, precision: str) -> None:
        self.start, self.precision, spec = start, precision, start.spec
        self.actor, self.temperature = Adam(variables(start.weights)), Adam([tf.Variable(0.0)])
        hidden = [len(bias) for bias in start.weights[1:-2:2]]
        self.critics = Critics([spec.observation_size + spec.action_size, *hidden], random, precision)
        self.state = self.actor.state + self.temperature.state + self.critics.state

    def gaussian(self, observations: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        outputs = network.mlp(self.actor.weights, observations, self.precision)
        return network.gaussian(outputs, tf.constant(self.start.log_std))

    def sample(self, observations: tf.Tensor, seed: tf.Tensor, stream: int) -> tuple[tf.Tensor, tf.Tensor]:
        mean, log_std = self.gaussian(observations)
        return network.tanh_normal_sample(mean, log_std, graph.normal(mean.shape, seed, stream))

    def merit(self, observations: tf.Tensor, sampled: tf.Tensor, logged: tf.Tensor) -> tf.Tensor:
        """What the actor maximises, beside its entropy."""
        return tf.reduce_min(self.critics(observations, sampled), 0)

    def critic_loss(self, batch: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        observations, actions, rewards, following, terminals = split_transitions(
            batch, self.start.spec.observation_size
        )
        next_actions, log_probs = self.sample(following, seed, 2)
        next_q = tf.reduce_min(self.critics(following, next_actions, target=True), 0)
        next_values = next_q - tf.exp(self.temperature.weights[0]) * log_probs
        return bellman_loss(self.critics(observations, actions), rewards, terminals, next_values)

    def step(self, batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, actions = split_transitions(batch, self.start.spec.observation_size)[:2]
        log_temperature, drawn = self.temperature.weights[0], list[tf.Tensor]()

        def policy_loss() -> tf.Tensor:
            drawn.extend(self.sample(observations, seed, 1))
            return actor_loss(tf.exp(log_temperature), drawn[1], self.merit(observations, drawn[0], actions))

        minimise(self.critics.optimiser, lambda: self.critic_loss(batch, seed), CRITIC_RATE)
        loss = minimise(self.actor, policy_loss, rate)
        minimise(self.temperature, lambda: temperature_loss(log_temperature, drawn[1], actions.shape[1]), rate)
        self.critics.update_targets()
        return loss

    def snapshot(self) -> Actor:
        return dataclasses.replace(self.start, weights=arrays(self.actor.weights))

"""Soft Actor-Critic with an automatic temperature (Haarnoja et al., 2018): `collect` runs it, and CQL builds on it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.engine import noise
from coil_tf.engine.batch import Batch
from coil_tf.engine.critics import Critics, bellman_loss
from coil_tf.engine.optimisers import adam

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy

CRITIC_RATE = 3e-4


def actor_loss(temperature: tf.Tensor, log_probs: tf.Tensor, q: tf.Tensor) -> tf.Tensor:
    """mean α log π(ã|s) - Q(s, ã)"""
    return tf.reduce_mean(temperature * log_probs - q)


def temperature_loss(log_temperature: tf.Tensor, log_probs: tf.Tensor, action_size: int) -> tf.Tensor:
    """Drives the entropy towards -action_size."""
    return -log_temperature * tf.reduce_mean(tf.stop_gradient(log_probs) - action_size)


class SoftActorCritic:
    def __init__(self, policy: Policy, random: np.random.Generator, precision: str) -> None:
        design = policy.design
        self.policy, self.actor = policy, adam(policy.weights)
        self.log_temperature = keras.Variable(0.0, dtype="float32")
        self.temperature = adam([self.log_temperature])
        self.critics = Critics(design.inputs.size + design.spec.action_size, design.encoder.hidden, random, precision)
        self.state = self.actor.state + self.temperature.state + self.critics.state

    def sample(self, observations: tf.Tensor, seed: tf.Tensor, stream: int) -> tuple[tf.Tensor, tf.Tensor]:
        """An action for each row, and its log-probability."""
        shape = [observations.shape[0], self.policy.design.spec.action_size]
        return self.policy.distribution(observations).sample_with(noise.normal(shape, seed, stream))

    def q(self, observations: tf.Tensor, actions: tf.Tensor, target: bool = False) -> tf.Tensor:
        return self.critics(self.policy.input_layer(observations), actions, target)

    def action_value(self, batch: Batch, sampled: tf.Tensor) -> tf.Tensor:
        """What the actor maximises, beside its entropy."""
        return tf.reduce_min(self.q(batch.observations, sampled), 0)

    def critic_loss(self, batch: Batch, seed: tf.Tensor) -> tf.Tensor:
        next_actions, log_probs = self.sample(batch.next_observations, seed, 2)
        next_q = tf.reduce_min(self.q(batch.next_observations, next_actions, target=True), 0)
        next_values = next_q - tf.exp(self.log_temperature) * log_probs
        return bellman_loss(self.q(batch.observations, batch.actions), batch.rewards, batch.terminals, next_values)

    def step(self, batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        log_probs, size = None, batch.actions.shape[1]

        def policy_loss() -> tf.Tensor:
            nonlocal log_probs
            sampled, log_probs = self.sample(batch.observations, seed, 1)
            return actor_loss(tf.exp(self.log_temperature), log_probs, self.action_value(batch, sampled))

        self.critics.descent.minimise(lambda: self.critic_loss(batch, seed), CRITIC_RATE)
        loss = self.actor.minimise(policy_loss, rate)
        self.temperature.minimise(lambda: temperature_loss(self.log_temperature.value, log_probs, size), rate)
        self.critics.update_targets()
        return loss

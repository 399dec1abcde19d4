"""Implicit Q-Learning (Kostrikov et al., 2021), by default with its settings for locomotion.

Differences from `ikostrikov/implicit_q_learning`:
- Observations are standardised; `--no-normalize` leaves them raw, as there.
- Rewards are multiplied by the longest episode's steps (at least 20) over the range of returns; there, by 1,000 over
  it. `--reward-shift` turns the scaling off.
- It starts from COIL's initial weights, and its hidden layers follow `--precision`.
"""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import keras, tf, tfp
from coil_tf.base.files import Json
from coil_tf.engine.batch import Batch
from coil_tf.engine.cloning import with_measured_spread
from coil_tf.engine.critics import Critics, bellman_loss, expectile_loss, value_model
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method, Need
from coil_tf.engine.optimisers import adam
from coil_tf.engine.transitions import train_on_transitions
from coil_tf.policies.actor import Actor
from coil_tf.policies.heads.gaussian import Gaussian

LARGEST_WEIGHT = 100.0
LEAST_HORIZON = 20.0  # with less, advantages are too small for the weights to tell actions apart
CRITIC_RATE, HIDDEN = 3e-4, [256, 256]


def actor_loss(advantages: tf.Tensor, log_probs: tf.Tensor, inverse_temperature: float) -> tf.Tensor:
    """-mean min(exp(βu), 100) log π(a|s)"""
    return -tf.reduce_mean(tf.minimum(tf.exp(inverse_temperature * advantages), LARGEST_WEIGHT) * log_probs)


def reward_scale_and_shift(job: Job) -> tuple[float, float]:
    """The authors scale rewards for locomotion, and shift them in mazes. They never do both."""
    if job.settings.reward_shift is not None:
        return 1.0, job.settings.reward_shift
    horizon = max(float(job.dataset.lengths.max()), LEAST_HORIZON)  # the authors' 1000, on their tasks
    return horizon / (float(np.ptp(job.returns[job.episodes])) or horizon), 0.0


class ImplicitQLearning(Method):
    needs = (Need.RETURNS, Need.STEP_REWARDS)

    def defaults(self) -> Json:
        own = {"expectile": 0.7, "inverse_temperature": 3.0, "reward_shift": None}
        return super().defaults() | own | {"steps": 1_000_000, "learning_rate": 3e-4}

    def train(self, job: Job) -> Actor:
        policy, precision, random = job.policy, job.compute.precision, job.session.random(1)
        size, head, spec = policy.design.inputs.size, policy.design.head, policy.design.spec
        action_size = sum(len(spec.labels_of(name)) or 1 for name in spec.action_names)
        log_std = keras.Variable(np.zeros(action_size), dtype="float32")
        actor_descent = job.tracked("policy", adam(policy.weights if spec.choice_names else [*policy.weights, log_std]))
        value = value_model(size, HIDDEN, random, precision)
        value_descent = job.tracked("value", adam(value.weights))
        critics = Critics(size + action_size, HIDDEN, random, precision)
        job.session.track("critics", critics.state)
        expectile, inverse_temperature = job.settings.expectile, job.settings.inverse_temperature
        reward_scale, reward_shift = reward_scale_and_shift(job)

        def log_probs(batch: Batch) -> tf.Tensor:
            """The authors' Gaussian lies around the squashed mean, and is not squashed itself."""
            if spec.choice_names:
                return head.closeness(policy.parameters(batch.observations), batch.actions)
            mean, std = tf.tanh(policy.parameters(batch.observations)), tf.exp(tf.clip_by_value(log_std, -5.0, 2.0))
            return tf.reduce_sum(tfp.distributions.Normal(mean, std).log_prob(batch.actions), -1)

        def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            here, there = policy.input_layer(batch.observations), policy.input_layer(batch.next_observations)
            actions = head.critic_inputs(batch.actions)
            q = tf.reduce_min(critics(here, actions, target=True), 0)
            value_descent.minimise(lambda: expectile_loss(q - value(here), expectile), CRITIC_RATE)
            values, next_values = tf.split(value(tf.concat([here, there], 0)), 2)
            loss = actor_descent.minimise(lambda: actor_loss(q - values, log_probs(batch), inverse_temperature), rate)
            targets = reward_scale * batch.rewards + reward_shift, batch.terminals, next_values
            critics.descent.minimise(lambda: bellman_loss(critics(here, actions), *targets), CRITIC_RATE)
            critics.update_targets()
            return loss

        def snapshot() -> Actor:
            actor = policy.to_actor()
            return actor if spec.choice_names else actor.with_head(Gaussian(spec).with_log_std(log_std.numpy()))

        job.session.snapshot = snapshot
        train_on_transitions(job, step, annealed=True)
        return with_measured_spread(job, snapshot(), job.episodes) if spec.choices else snapshot()


METHOD = ImplicitQLearning

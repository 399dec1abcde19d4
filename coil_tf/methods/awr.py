"""Advantage-Weighted Regression (Peng et al., 2019), with the dataset as its buffer.

Differences from `xbpeng/awr`, which collects its data online:
- The policy's rate is 1e-4, as on its Hopper; it has 2.5e-5 on Walker2d, and 5e-5 on the other tasks.
- The standard deviation is 0.4 on every task; it has 0.2 on Ant and Humanoid.
- Rewards are divided by their mean size, if that is above 1.
- It starts from COIL's initial weights, and its hidden layers follow `--precision`.
"""

from __future__ import annotations

import math

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.engine.batch import Batch
from coil_tf.engine.critics import DISCOUNT, value_model
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method, Need
from coil_tf.engine.optimisers import momentum
from coil_tf.engine.returns import lambda_returns
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.policies.head import Head
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.runs.settings import Settings

LAMBDA, LARGEST_WEIGHT, STD, BOUND_WEIGHT = 0.95, 20.0, 0.4, 5.0
CRITIC_STEPS, ACTOR_STEPS, CRITIC_RATE, HIDDEN = 200, 1000, 0.01, [128, 64]


def advantage_weights(advantages: np.ndarray) -> np.ndarray:
    standardised = (advantages - advantages.mean()) / (advantages.std() + 1e-5)
    return np.asarray(np.exp(np.minimum(standardised, math.log(LARGEST_WEIGHT))))


def critic_loss(outputs: tf.Tensor, returns: tf.Tensor) -> tf.Tensor:
    """mean ½((1 - γ)(G - V))², where the network's output is (1 - γ)V."""
    return 0.5 * tf.reduce_mean(tf.square((1 - DISCOUNT) * returns - outputs))


def actor_loss(means: tf.Tensor, log_probs: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """mean -w log π(a|s) + 5 Σ_j max(|μ_j| - 1, 0)²"""
    outside = tf.reduce_sum(tf.square(tf.nn.relu(tf.abs(means) - 1)), -1)
    return tf.reduce_mean(BOUND_WEIGHT * outside - weights * log_probs)


class AdvantageWeightedRegression(Method):
    needs = (Need.RETURNS, Need.STEP_REWARDS, Need.AMOUNTS)
    steps_an_update = CRITIC_STEPS + ACTOR_STEPS

    def defaults(self) -> Json:
        return super().defaults() | {"steps": 120_000, "learning_rate": 1e-4, "hidden": (128, 64)}

    def head(self, spec: Spec, settings: Settings) -> Head:
        return Gaussian(spec, (math.log(STD),) * spec.action_size, squash=False)

    def train(self, job: Job) -> Actor:
        dataset, settings, session, policy = job.dataset, job.settings, job.session, job.policy
        head = self.head(policy.design.spec, settings)  # the policy's own lacks its std in a run of version 1
        critic = value_model(policy.design.inputs.size, HIDDEN, session.random(1), job.compute.precision)
        actor_descent = job.tracked("policy", momentum(policy.weights))
        critic_descent = job.tracked("critic", momentum(critic.weights))
        everything = np.arange(len(dataset))
        rewards = job.rows.rewards(everything)
        rewards /= max(1.0, float(np.abs(rewards).mean()))  # plain SGD would diverge on large rewards

        def returns(values: np.ndarray) -> np.ndarray:
            return lambda_returns(rewards, values, dataset.lengths, dataset.ends == End.TERMINATED, DISCOUNT, LAMBDA)

        def predict(batch: Batch) -> tf.Tensor:
            return critic(policy.input_layer(batch.observations))

        def critic_step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            return critic_descent.minimise(lambda: critic_loss(predict(batch), batch.targets), rate)

        def actor_step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            def loss() -> tf.Tensor:
                means = policy.parameters(batch.observations)
                return actor_loss(means, head.log_probs(means, batch.actions), batch.targets)

            return actor_descent.minimise(loss, rate)

        fit_critic, fit_actor, predictions = job.loop(critic_step), job.loop(actor_step), job.rows.reading(predict)
        session.planned_steps = settings.steps
        values = predictions.joined(everything) / (1 - DISCOUNT)
        for _, count in session.chunks("learning", settings.steps, self.steps_an_update):
            random, critic_steps = session.random(), max(1, count * CRITIC_STEPS // self.steps_an_update)
            rows = job.working_set(job.episodes, count, random)
            fit_critic(job.with_targets(rows, returns(values)[rows]), critic_steps, random, CRITIC_RATE)
            values = predictions.joined(everything) / (1 - DISCOUNT)
            weighted = job.with_targets(rows, advantage_weights(returns(values) - values)[rows])
            loss = fit_actor(weighted, max(1, count - critic_steps), random, settings.learning_rate)
            session.update("learning", count, loss)
        return policy.to_actor().with_head(head)


METHOD = AdvantageWeightedRegression

"""The steps that turned out best, for logs from one policy.

There the best returns are luck, but the luck is spread over single actions. A small value function finds them.
"""

from __future__ import annotations

import math

import numpy as np

from coil_tf.appraisal.returns import lambda_returns
from coil_tf.base.backend import tf
from coil_tf.engine.batch import Batch
from coil_tf.engine.critics import value_model
from coil_tf.engine.job import Job
from coil_tf.engine.optimisers import adam
from coil_tf.logs.log import End

DISCOUNT = 0.997  # at 0.99, speed now outweighs a fall later
FITTING_LAMBDAS, JUDGING_LAMBDA = (1.0, 0.97, 0.95), 0.9
ROUND_STEPS, RATE, HIDDEN = 3000, 1e-3, [128, 128]
VALUE_STEPS = ROUND_STEPS * len(FITTING_LAMBDAS)
KEPT_SHARE = 0.2
MOST_ROWS = 1_100_000


def advantaged_rows(job: Job) -> np.ndarray:
    dataset, session = job.dataset, job.session
    stride = math.ceil(dataset.lengths[job.episodes].sum() / MOST_ROWS)
    episodes = job.episodes[::stride]
    rows, rewards = dataset.rows_of(episodes), job.rows.rewards(episodes)
    terminated = dataset.ends[episodes] == End.TERMINATED

    def returns(values: np.ndarray, mixing: float) -> np.ndarray:
        return lambda_returns(rewards, values, dataset.lengths[episodes], terminated, DISCOUNT, mixing)

    first_guess = np.full(len(rows), rewards.mean() / (1 - DISCOUNT))
    targets = returns(first_guess, FITTING_LAMBDAS[0]).astype(np.float32)
    centre, scale = float(targets.mean()), float(targets.std()) or 1.0
    session.track("value targets", targets)
    model = value_model(job.policy.design.inputs.size, HIDDEN, session.random(1), job.compute.precision)
    descent = job.tracked("value", adam(model.weights))

    def predict(batch: Batch) -> tf.Tensor:
        return model(job.policy.input_layer(batch.observations))

    def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        return descent.minimise(lambda: tf.reduce_mean(tf.square(predict(batch) - batch.targets)), rate)

    loop, predictions = job.loop(step), job.rows.reading(predict)

    def values() -> np.ndarray:
        return centre + scale * predictions.joined(episodes)

    for first, count in session.chunks("values", VALUE_STEPS):
        round_number, within = divmod(first, ROUND_STEPS)
        if round_number and not within:
            targets[:] = returns(values(), FITTING_LAMBDAS[round_number])
        random = session.random()
        some = job.places_in(len(rows), count, random)
        batch = job.with_targets(rows[some], (targets[some] - centre) / scale)
        session.update("values", count, loop(batch, count, random, RATE, within, ROUND_STEPS))
    fitted = values()
    advantages = returns(fitted, JUDGING_LAMBDA) - fitted
    return np.asarray(rows[advantages >= np.quantile(advantages, 1 - KEPT_SHARE)])

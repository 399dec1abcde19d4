"""The steps that turned out best, for logs from one policy.

There the best returns are luck, but the luck is spread over single actions. A small value function finds them.
"""

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.log import End
from coil_tf.methods import graph
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Adam, minimise, variables
from coil_tf.methods.values import all_rewards, lambda_returns
from coil_tf.policies import network
from coil_tf.policies.actor import initial_weights

DISCOUNT = 0.997  # at 0.99, speed now outweighs a fall later
FITTING_LAMBDAS, JUDGING_LAMBDA = (1.0, 0.97, 0.95), 0.9
ROUND_STEPS, RATE, HIDDEN = 3000, 1e-3, [128, 128]
VALUE_STEPS = ROUND_STEPS * len(FITTING_LAMBDAS)
KEPT_SHARE = 0.2
MOST_ROWS = 1_100_000


def advantaged_rows(job: Job) -> np.ndarray:
    dataset, session = job.dataset, job.session
    episodes = job.episodes[:: -(-int(dataset.lengths[job.episodes].sum()) // MOST_ROWS)]
    rows, rewards = dataset.rows_of(episodes), all_rewards(job, episodes)

    def returns(values: np.ndarray, mixing: float) -> np.ndarray:
        return lambda_returns(
            rewards, values, dataset.lengths[episodes], dataset.ends[episodes] == End.TERMINATED, DISCOUNT, mixing
        )

    targets = returns(np.full(len(rows), rewards.mean() / (1 - DISCOUNT)), FITTING_LAMBDAS[0]).astype(np.float32)
    centre, scale = float(targets.mean()), float(targets.std()) or 1.0
    session.track("value targets", targets)
    initial = initial_weights([dataset.spec.observation_size, *HIDDEN, 1], session.random(1))
    value = job.tracked("value", Adam(variables(initial)))

    def predict(batch: tf.Tensor) -> tf.Tensor:
        return network.value(value.weights, job.split(batch)[0], job.compute.precision)

    def step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        return minimise(value, lambda: tf.reduce_mean(tf.square(predict(batch) - batch[:, -1])), rate)

    loop, predictions = (
        graph.Loop(step, job.rows.width, job.settings.batch_size, job.compute),
        job.rows.reading(predict),
    )

    def values() -> np.ndarray:
        return centre + scale * predictions.joined(episodes)

    for first, count in session.chunks("values", VALUE_STEPS):
        (round_, within), random = divmod(first, ROUND_STEPS), session.random()
        if round_ and not within:
            targets[:] = returns(values(), FITTING_LAMBDAS[round_])
        some = job.some_of(np.arange(len(rows)), count, random)
        table = job.with_column(rows[some], (targets[some] - centre) / scale)
        session.update("values", count, loop(table, count, random, RATE, within, ROUND_STEPS))
    fitted = values()
    advantages = returns(fitted, JUDGING_LAMBDA) - fitted
    return np.asarray(rows[advantages >= np.quantile(advantages, 1 - KEPT_SHARE)])

"""Best-Action Imitation Learning (Chen et al., 2020): clone the steps whose returns come nearest an upper envelope."""

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.log import End
from coil_tf.methods import graph
from coil_tf.methods.cloning import with_measured_std
from coil_tf.methods.job import Job
from coil_tf.methods.optimisers import Adam, follow, minimise, variables
from coil_tf.methods.values import DISCOUNT, all_rewards, discounted_sums
from coil_tf.policies import network
from coil_tf.policies.actor import Actor, initial_weights

PENALTY_BELOW, DECAY = 1000.0, 0.01
HIDDEN, RATE, BATCH, EPOCHS, PATIENCE, VALIDATION_SHARE = [128, 128], 3e-3, 800, 50, 4, 0.2


def augmented_returns(returns: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Returns of an episode cut at T steps, each extended to T rewards from the earlier state most like the last."""
    length, distances = len(returns), np.linalg.norm(observations - observations[-1], axis=1)
    nearest_so_far = np.maximum.accumulate(
        np.where(distances < np.append(np.inf, np.minimum.accumulate(distances)[:-1]), np.arange(length), 0)
    )
    steps = np.arange(1, length)
    joins, padded = nearest_so_far[length - steps], np.append(returns, 0)
    return np.append(
        returns[0],
        returns[1:] + DISCOUNT ** (length - steps) * returns[joins] - DISCOUNT**length * padded[steps + joins],
    )


def envelope_loss(values: tf.Tensor, returns: tf.Tensor) -> tf.Tensor:
    """(V - G)², a thousand times as much where V lies below G. One value a row."""
    return tf.square(values - returns) * tf.where(values < returns, PENALTY_BELOW, 1.0)


def best_steps(returns: np.ndarray, values: np.ndarray, share: float) -> np.ndarray:
    """By G/V, or by G - V where a V at or below 0 would turn the ratios around."""
    merit = returns / values if (values > 0).all() else returns - values
    return np.sort(np.argsort(-merit, kind="stable")[: max(1, round(share * len(merit)))])


def train(job: Job) -> Actor:
    settings, session = job.settings, job.session
    actor = job.tracked("policy", Adam(variables(job.start.weights)))
    session.snapshot = lambda: job.actor_with(actor.weights)
    rows, returns = job.dataset.rows_of(job.episodes), _returns(job)
    values = _upper_envelope(job, rows, returns)
    kept = rows[best_steps(returns[rows], values[rows], settings.top)]

    def step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        observations, actions, _ = job.split(batch)

        def loss() -> tf.Tensor:
            return tf.reduce_mean(
                tf.square(tf.tanh(network.mlp(actor.weights, observations, job.compute.precision)) - actions)
            )

        return minimise(actor, loss, rate)

    loop = graph.Loop(step, job.rows.width, settings.batch_size, job.compute)
    for _, count in session.chunks("cloning", settings.steps):
        random = session.random()
        table = job.rows.gather(job.some_of(kept, count, random))
        session.update("cloning", count, loop(table, count, random, settings.learning_rate))
    return with_measured_std(job, session.snapshot(), job.episodes)


def _returns(job: Job) -> np.ndarray:
    dataset = job.dataset
    returns = discounted_sums(all_rewards(job, np.arange(len(dataset))), dataset.lengths, DISCOUNT)
    for episode in np.flatnonzero((dataset.ends != End.TERMINATED) & (dataset.lengths == dataset.lengths.max())):
        rows = dataset.rows_of(np.array([episode]))
        returns[rows] = augmented_returns(returns[rows], dataset.rows.read(rows)[:, : dataset.spec.observation_size])
    return returns


def _upper_envelope(job: Job, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """V for every row, from the epoch that did best on a fifth of the rows. It runs in float32: V reaches hundreds."""
    session, random = job.session, job.session.random(1)
    initial = initial_weights([job.dataset.spec.observation_size, *HIDDEN, 1], random)
    envelope = job.tracked("envelope", Adam(variables(initial)))
    best = session.track("best", variables(initial))
    record = session.track("record", np.array([np.finfo(float).max, 0]))  # the lowest loss, and epochs since
    validating = (random.random(len(rows)) < VALIDATION_SHARE) & (returns[rows] < returns[rows].max())
    training, validation = rows[~validating], job.some_of(rows[validating] if validating.any() else rows, 100, random)

    def losses(batch: tf.Tensor) -> tf.Tensor:
        observations, _, targets = job.split(batch)
        return envelope_loss(network.value(envelope.weights, observations), targets[:, 0])

    def step(batch: tf.Tensor, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        def loss() -> tf.Tensor:
            return tf.reduce_mean(losses(batch)) + DECAY * tf.add_n(
                [tf.reduce_sum(tf.square(w)) for w in envelope.weights]
            )

        return minimise(envelope, loss, rate)

    loop, validate = graph.Loop(step, job.rows.width, BATCH, job.compute), graph.RowFunction(losses, job.rows.width)
    epoch_steps = max(20, len(training) // BATCH)
    session.planned_steps = EPOCHS * epoch_steps + job.settings.steps
    for _, count in session.chunks("envelope", EPOCHS * epoch_steps, epoch_steps):
        random = session.random()
        some = job.some_of(training, count, random)
        loop(job.with_column(some, returns[some]), count, random, RATE)
        loss = float(validate(job.with_column(validation, returns[validation])).mean())
        record[:] = (loss, 0) if loss < record[0] else (record[0], (record[1] + 1) % PATIENCE)
        if record[1] == 0:
            source, target = (envelope.weights, best) if loss == record[0] else (best, envelope.weights)
            follow(target, source, 0.0)
        session.update("envelope", count, loss)
    return job.rows.reading(lambda batch: network.value(best, job.split(batch)[0])).joined(np.arange(len(job.dataset)))

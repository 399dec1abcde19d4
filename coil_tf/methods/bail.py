"""Best-Action Imitation Learning (Chen et al., 2020): clone the steps whose returns come nearest an upper envelope.

Differences from `lanyavik/BAIL`:
- It clones 25% of the steps, or `--top`, as their progressive variant does; their plain one clones 30%.
- Steps are ranked by return over envelope, but by return less envelope if the envelope is anywhere 0 or less.
- The envelope is that of the epoch with the least validation loss, not the last. An epoch has at least 20 steps.
- Returns are extended for the longest episodes that have no terminal state; there, for those of 1,000 steps.
- It starts from COIL's initial weights, and the policy's hidden layers follow `--precision`.
"""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.engine.batch import Batch
from coil_tf.engine.cloning import with_measured_spread
from coil_tf.engine.critics import DISCOUNT, copy_of, value_model
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method, Need
from coil_tf.engine.optimisers import adam
from coil_tf.engine.returns import discounted_sums
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor

PENALTY_BELOW, DECAY = 1000.0, 0.01
HIDDEN, RATE, BATCH, EPOCHS, PATIENCE, VALIDATION_SHARE = [128, 128], 3e-3, 800, 50, 4, 0.2


def augmented_returns(returns: np.ndarray, observations: np.ndarray) -> np.ndarray:
    """Returns of an episode cut at T steps, each extended to T rewards from the earlier state most like the last."""
    length, distances = len(returns), np.linalg.norm(observations - observations[-1], axis=1)
    least_before = np.append(np.inf, np.minimum.accumulate(distances)[:-1])
    nearest_so_far = np.maximum.accumulate(np.where(distances < least_before, np.arange(length), 0))
    steps = np.arange(1, length)
    joins = nearest_so_far[length - steps]
    added = DISCOUNT ** (length - steps) * returns[joins]
    past_the_horizon = DISCOUNT**length * np.append(returns, 0)[steps + joins]
    return np.append(returns[0], returns[1:] + added - past_the_horizon)


def envelope_loss(values: tf.Tensor, returns: tf.Tensor) -> tf.Tensor:
    """(V - G)², a thousand times as much where V lies below G. One value a row."""
    return tf.square(values - returns) * tf.where(values < returns, PENALTY_BELOW, 1.0)


def best_steps(returns: np.ndarray, values: np.ndarray, share: float) -> np.ndarray:
    """By G/V, or by G - V where a V at or below 0 would turn the ratios around."""
    scores = returns / values if (values > 0).all() else returns - values
    return np.sort(np.argsort(-scores, kind="stable")[: max(1, round(share * len(scores)))])


class BestActionImitation(Method):
    needs = (Need.RETURNS, Need.STEP_REWARDS, Need.AMOUNTS)

    def defaults(self) -> Json:
        own = {"steps": 200_000, "top": 0.25, "learning_rate": 1e-3, "batch_size": 1000, "hidden": (400, 300)}
        return super().defaults() | own | {"normalize": False}

    def train(self, job: Job) -> Actor:
        settings, session, policy = job.settings, job.session, job.policy
        descent = job.tracked("policy", adam(policy.weights))
        rows, returns = job.dataset.rows_of(job.episodes), _returns(job)
        values = _upper_envelope(job, rows, returns)
        kept = rows[best_steps(returns[rows], values[rows], settings.top)]

        def loss(batch: Batch) -> tf.Tensor:
            return tf.reduce_mean(tf.square(tf.tanh(policy.parameters(batch.observations)) - batch.actions))

        loop = job.loop(lambda batch, seed, rate: descent.minimise(lambda: loss(batch), rate))
        for _, count in session.chunks("cloning", settings.steps):
            random = session.random()
            some = job.rows.gather(job.some_of(kept, count, random))
            session.update("cloning", count, loop(some, count, random, settings.learning_rate))
        return with_measured_spread(job, policy.to_actor(), job.episodes)


def _returns(job: Job) -> np.ndarray:
    dataset = job.dataset
    returns = discounted_sums(job.rows.rewards(np.arange(len(dataset))), dataset.lengths, DISCOUNT)
    for episode in np.flatnonzero((dataset.ends != End.TERMINATED) & (dataset.lengths == dataset.lengths.max())):
        rows = dataset.rows_of(np.array([episode]))
        returns[rows] = augmented_returns(returns[rows], dataset.rows.read(rows)[:, : dataset.spec.observation_size])
    return returns


def _upper_envelope(job: Job, rows: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """V for every row, from the epoch that did best on a fifth of the rows. It runs in float32: V reaches hundreds."""
    session, random, scaled = job.session, job.session.random(1), job.policy.input_layer
    envelope = value_model(job.policy.design.inputs.size, HIDDEN, random)
    best = copy_of(envelope)
    descent = job.tracked("envelope", adam(envelope.weights))
    session.track("best", best.weights)
    record = session.track("record", np.array([np.finfo(float).max, 0]))  # the lowest loss, and epochs since
    validating = (random.random(len(rows)) < VALIDATION_SHARE) & (returns[rows] < returns[rows].max())
    training, validation = rows[~validating], job.some_of(rows[validating] if validating.any() else rows, 100, random)

    def predict(batch: Batch) -> tf.Tensor:
        return envelope(scaled(batch.observations))

    def penalised_loss(batch: Batch) -> tf.Tensor:
        decay = tf.add_n([tf.reduce_sum(tf.square(weight)) for weight in envelope.weights])
        return tf.reduce_mean(envelope_loss(predict(batch), batch.targets)) + DECAY * decay

    loop = job.loop(lambda batch, seed, rate: descent.minimise(lambda: penalised_loss(batch), rate), BATCH)
    predictions, epoch_steps = job.rows.reading(predict), max(20, len(training) // BATCH)
    session.planned_steps = EPOCHS * epoch_steps + job.settings.steps
    for _, count in session.chunks("envelope", EPOCHS * epoch_steps, epoch_steps):
        random = session.random()
        some = job.some_of(training, count, random)
        loop(job.with_targets(some, returns[some]), count, random, RATE)
        loss = float(np.mean(envelope_loss(predictions.of_rows(validation), returns[validation].astype(np.float32))))
        if loss < record[0]:
            record[:] = loss, 0
            best.set_weights(envelope.get_weights())
        else:
            record[1] = (record[1] + 1) % PATIENCE
            if not record[1]:
                envelope.set_weights(best.get_weights())
        session.update("envelope", count, loss)
    return job.rows.reading(lambda batch: best(scaled(batch.observations))).joined(np.arange(len(job.dataset)))


METHOD = BestActionImitation

"""Fitted policy evaluation of whole, undiscounted episodes, in NumPy.

It weighs each logged step as the judge does, by how nearly its action is the policy's. From those steps it fits a
model of the next step and the reward, and follows that model from the log's first states:

    return = Σₜ μₜ·r,    μₜ₊₁ = μₜ·P

Here μ is the mean of a state's features. With random ReLU features this is least-squares temporal difference learning,
which generalises well and may extrapolate wildly. With one-hot clusters of states it is a table of the system, which is
exact where states recur and elsewhere errs towards the log's own behaviour. Each kind is fitted several times, with
other features and with random weights on the episodes (a Bayesian bootstrap).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.hyperparameters import DEFAULT
from coil_tf.policies.actor import Actor
from coil_tf.recipe.judge import segment_weights
from coil_tf.recipe.transitions import ROWS_AT_ONCE, Trajectories

MOST_ROWS, MOST_VALUES = 60_000, 2**23
REPEATS = 3
MOST_FEATURES, ROWS_A_FEATURE = 160, 40
MOST_CLUSTERS, ROWS_A_CLUSTER = 1000, 60
ROWS_A_STATE = 8  # where observations recur this often, each is a cluster of its own
SLIGHT_DISTANCE = 0.01  # squared, in standard deviations of an action


@dataclass(frozen=True)
class FittedEvaluation:
    gains: np.ndarray  # [least squares and table, REPEATS]: the return of an episode, less the log's
    unsupported: float  # the share of the policy's steps whose action the log never took in a like state

    @property
    def gain(self) -> float:
        return float(np.median(self.gains))


def evaluate_on_log(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> FittedEvaluation:
    """Two policies that are evaluated on the same episodes meet the same random weights, so their gains are paired."""
    inputs = actor.design.inputs
    sample = Trajectories(dataset, episodes, inputs, min(MOST_ROWS, MOST_VALUES // max(inputs.size, 1)))
    distances, same = sample.distances(sample.actions_of(actor))
    weights = segment_weights(distances[:, None], same[:, None], sample.left, 1, DEFAULT.near_share)[:, 0]
    acted, gains = np.isin(np.arange(len(weights)), sample.acted), np.zeros((2, REPEATS))
    for repeat in range(REPEATS):
        random = np.random.default_rng(repeat)
        bootstrap = np.repeat(random.exponential(size=len(sample.lengths)), sample.lengths) * acted
        features, clusters = _features(sample.inputs, random), _clusters(sample.inputs, random)
        for kind, value in enumerate((partial(_least_squares, sample, features), partial(_tabular, sample, clusters))):
            gains[kind, repeat] = value(weights * bootstrap) - value(bootstrap)
    visits = _visits(sample, clusters, weights * acted)
    return FittedEvaluation(gains, float(visits @ _unsupported(sample, clusters, distances, same) / visits.sum()))


def not_timed_out(lengths: np.ndarray, terminated: np.ndarray) -> np.ndarray:
    """Return, for each step, the chance that no time-out has come before it: the Kaplan-Meier estimate."""
    running = np.cumsum(np.bincount(lengths)[::-1])[::-1]
    time_outs = np.bincount(lengths[~terminated], minlength=len(running))
    return np.asarray(np.cumprod(1 - time_outs / running)[:-1])


def _features(inputs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The last is a constant, whose mean is the chance that the episode still runs."""
    width = int(np.clip(len(inputs) // ROWS_A_FEATURE, 16, MOST_FEATURES))
    kernel = random.normal(size=(inputs.shape[1], width)) / (inputs.var(0).sum() + 1e-9) ** 0.5
    hidden = np.maximum(inputs @ kernel.astype(np.float32) + random.normal(0, 0.7, width).astype(np.float32), 0)
    return np.column_stack([hidden, inputs[:, :width], np.ones(len(inputs), np.float32)])


def _least_squares(sample: Trajectories, features: np.ndarray, weights: np.ndarray) -> float:
    weighted = features * (weights / weights.mean()).astype(np.float32)[:, None]
    gram = weighted.T @ features + np.diag([*[1.0] * (features.shape[1] - 1), 1e-3])
    rewards = np.linalg.solve(gram, weighted.T @ sample.rewards.astype(np.float32))
    timed_out = (sample.left == 0) & ~sample.terminates  # what followed is not known
    gram -= weighted[timed_out].T @ features[timed_out]
    weighted[sample.left == 0] = 0
    transition = np.linalg.lstsq(gram, weighted[:-1].T @ features[1:])[0]

    mean, total = features[sample.starts].mean(0, np.float64), 0.0
    least, most = sample.rewards.min(), sample.rewards.max()
    for share in not_timed_out(sample.lengths, sample.terminates[sample.starts]):
        running = mean[-1]
        total += share * min(max(mean @ rewards, running * least), running * most)
        mean = np.clip(mean @ transition, -1e6, 1e6)
        if mean[-1] <= 1e-6:
            break
        mean *= min(1, running / mean[-1])
    return total


def _clusters(inputs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Number each row by the nearest of some rows that are drawn at random."""
    _, distinct, states = np.unique(inputs @ random.normal(size=inputs.shape[1]), True, True)
    if len(distinct) * ROWS_A_STATE <= len(inputs):
        return states
    centres = inputs[random.choice(len(inputs), int(np.clip(len(inputs) // ROWS_A_CLUSTER, 8, MOST_CLUSTERS)))]
    parts = np.array_split(inputs, len(inputs) // ROWS_AT_ONCE + 1)
    return np.concatenate([np.argmax(part @ centres.T - np.square(centres).sum(1) / 2, 1) for part in parts])


def _tabular(sample: Trajectories, clusters: np.ndarray, weights: np.ndarray) -> float:
    return float(_visits(sample, clusters, weights) @ _means(clusters, weights)(sample.rewards))


def _visits(sample: Trajectories, clusters: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how often an episode comes to each cluster."""
    size, goes_on = clusters.max() + 1, sample.left > 0
    known = np.bincount(clusters, weights * (goes_on | sample.terminates), size) + 1e-12
    pairs, pair_of = np.unique((clusters * size + np.roll(clusters, -1))[goes_on], return_inverse=True)
    sources, targets = np.divmod(pairs, size)
    chances = np.bincount(pair_of, weights[goes_on]) / known[sources]
    now, visits = np.bincount(clusters[sample.starts], minlength=size) / len(sample.starts), np.zeros(size)
    for share in not_timed_out(sample.lengths, sample.terminates[sample.starts]):
        visits += share * now
        now = np.bincount(targets, chances * now[sources], size).astype(float)
    return visits


def _unsupported(sample: Trajectories, clusters: np.ndarray, distances: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Flag the clusters in which every logged action is further from the policy's than they are from their mean."""
    means, actions = _means(clusters, np.ones(len(clusters))), sample.actions[:, sample.continuous]
    spreads = sum(means(np.square(column)) - np.square(means(column)) + SLIGHT_DISTANCE for column in actions.T)
    nearest = np.full(clusters.max() + 1, np.inf)
    np.minimum.at(nearest, clusters[same], distances[same])
    return np.asarray(nearest > spreads)


def _means(clusters: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.bincount(clusters, weights * values) / (np.bincount(clusters, weights) + 1e-12)

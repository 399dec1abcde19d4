"""The judge: fitted policy evaluation of all candidates at once, from the log alone.

One network has a value head for each candidate. A head learns from the log's n-step segments, each weighted by how
nearly the logged actions in it are that candidate's, as in kernel importance sampling:

    V(s) ← the weighted mean of r + γr′ + … + γⁿV(sₙ)

No value is ever asked of an action that the log did not take, so a candidate gains nothing by exploiting a critic or
by leaving the log. Long segments carry a fall back over hundreds of steps, and tell whose episodes a candidate follows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.engine.job import Job
from coil_tf.hyperparameters import Horizon
from coil_tf.policies.actor import Actor
from coil_tf.recipe.transitions import Trajectories
from coil_tf.recipe.values import ValueNetworks, at_every_place

LEAST_WEIGHT = 1e-3  # where no logged action is near a candidate's, its value is the log's own


@dataclass(frozen=True)
class Judgement:
    """Each candidate's value at the log's first states, less that of the log's own behaviour.

    It has one for each horizon, in standard deviations of the log's discounted returns.
    """

    values: Mapping[str, np.ndarray]
    units: np.ndarray  # what each horizon's 1 is worth in an episode's return
    near_tie: float  # a lead that may be chance

    def lead(self, name: str, other: str | None = None) -> float:
        """Return the least by which any horizon puts a candidate ahead of another, or of the log's behaviour."""
        return float((self.values[name] - (self.values[other] if other else 0)).min())

    def gain(self, name: str, other: str) -> float:
        """Return the same in the units of an episode's return, as the mean over the horizons."""
        return float(((self.values[name] - self.values[other]) * self.units).mean())


def judge(job: Job, sample: Trajectories, candidates: Mapping[str, Actor]) -> Judgement:
    """Discrete actions match exactly or not at all, so long segments seldom do, and only the first horizon is used."""
    horizons = job.hyper.judges[: 1 if job.dataset.spec.discrete else 2]
    by_candidate = [sample.distances(sample.actions_of(actor)) for actor in candidates.values()]
    distances, same = (np.column_stack(own) for own in zip(*by_candidate, strict=True))
    members = [
        _Evaluation(
            job, sample, horizon, segment_weights(distances, same, sample.left, horizon.steps, job.hyper.near_share)
        )
        for horizon in horizons
    ]
    job.learn_side_by_side("judging", job.hyper.steps(len(sample.rows)), [member.learner for member in members])
    *values, logged = np.column_stack([member.start_values() for member in members])
    units = np.array([sample.episode_scale(horizon.discount) for horizon in horizons])
    near_tie = job.hyper.near_tie / len(sample.starts) ** 0.5
    return Judgement({name: own - logged for name, own in zip(candidates, values, strict=True)}, units, near_tie)


def segment_weights(distances: np.ndarray, same: np.ndarray, left: np.ndarray, steps: int, share: float) -> np.ndarray:
    """Return a kernel of the mean distance over the segment that starts at each row. Arrays are [rows, candidates].

    The bandwidth is one for all candidates, and about `share` of the nearest candidate's segments lie within it.
    """
    places, distances = np.arange(len(left)), distances + 2 * ~same
    means = np.mean([distances[places + np.minimum(ahead, left)] for ahead in range(steps)], 0)
    nearest, near = np.quantile(means, [0.01, share], axis=0)
    weights = np.exp(-np.maximum(means - nearest.min(), 0) / ((near - nearest).min() + 1e-9))
    return np.asarray(np.maximum(weights * same, LEAST_WEIGHT))


class _Evaluation:
    """Its last head weighs all segments alike, and so evaluates the log's own behaviour."""

    def __init__(self, job: Job, sample: Trajectories, horizon: Horizon, weights: np.ndarray) -> None:
        weights = np.column_stack([weights / weights.mean(0).max(), np.ones(len(weights))])
        self._sample, self._weights = sample, tf.constant(weights, tf.float32)
        self._targets = [tf.constant(part) for part in sample.n_step(horizon)]
        self._network = ValueNetworks(job, f"judge {horizon.steps}", sample, 1 + weights.shape[1])
        self.learner = self._network.learner(self._loss)

    def start_values(self) -> np.ndarray:
        values = at_every_place(self._sample.starts, lambda places: _heads(self._network.v(places)))
        return np.asarray(values.mean(0, np.float64))

    def _loss(self, places: tf.Tensor) -> tf.Tensor:
        rewards, later, discounts = (tf.gather(part, places) for part in self._targets)
        targets = rewards[:, None] + discounts[:, None] * _heads(self._network.target(later))
        return tf.reduce_mean(tf.gather(self._weights, places) * tf.square(_heads(self._network.v(places)) - targets))


def _heads(outputs: tf.Tensor) -> tf.Tensor:
    """The first output is common to all heads, so that its errors cancel in their differences."""
    return outputs[:, 1:] + outputs[:, :1]

"""A small critic, which rates the stretch that starts at each step by what it achieved beyond what was promised.

Q learns a stretch's rewards and the value where it ended. V learns an upper expectile of Q, so good stretches of
different episodes join up. A step's advantage is Q - V, summed over three members. In one network
with three outputs, their errors would not cancel.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import standardising
from coil_tf.appraisal.returns import stretch_sums
from coil_tf.base.backend import keras, tf
from coil_tf.engine import ensembles, windows
from coil_tf.engine.batch import Batch
from coil_tf.engine.critics import expectile_loss
from coil_tf.engine.job import Job
from coil_tf.engine.optimisers import adam, follow
from coil_tf.logs.log import End
from coil_tf.policies.tensorflow_ops import TensorFlowOps

# A member a horizon. With the near one alone, speed now outweighs a fall later. The far ones alone are noisy.
DISCOUNTS, STRETCHES, EXPECTILES = np.array([0.99, 0.997, 0.999]), np.array([10, 20, 20]), np.array([0.8, 0.9, 0.8])
TARGET_KEPT, RATE, HIDDEN = 0.98, 2e-3, (128, 128)
BATCH, BATCH_AT_MOST_STEPS = 128, 256
VALUE_SCALE = 10.0  # the value of a reward of one spread at every step
KEPT_SHARE = 0.1
MOST_ROWS, MOST_STEPS, LEAST_STEPS, ROWS_A_STEP = 1_100_000, 15_000, 1000, 8
LEAST_ERRORS = 4.0


@dataclass(frozen=True)
class Rating:
    best_rows: np.ndarray
    correlation: float  # in held-out episodes, of an advantage with what its stretch went on to achieve
    errors: float  # standard errors above none, over those episodes

    @property
    def trusted(self) -> bool:
        return self.errors > LEAST_ERRORS


def critic_steps(rows: int) -> int:
    return int(np.clip(250 * round(rows / ROWS_A_STEP / 250), LEAST_STEPS, MOST_STEPS))


def rate_steps(job: Job) -> Rating:
    dataset, session = job.dataset, job.session
    total = int(dataset.lengths[job.episodes].sum())
    count = math.ceil(len(job.episodes) * min(1, MOST_ROWS / total))
    episodes = np.sort(session.random(2).choice(job.episodes, count, replace=False))
    stretches, steps = Stretches(job, episodes), critic_steps(total)
    if not len(stretches.rows):
        return Rating(stretches.rows, 0.0, 0.0)
    tested = np.isin(stretches.owners, job.split(np.unique(stretches.owners))[1])
    fitted, members = np.flatnonzero(~tested), _members(job, stretches.inputs.size)
    loops = [job.ensemble_loop(own.step, BATCH if steps < MOST_STEPS else BATCH_AT_MOST_STEPS) for own in members]
    for first, count in session.chunks("critic", steps):
        random = session.random()
        batches = stretches.batches(fitted[job.places_in(len(fitted), count // 2, random)])
        calls = [  # all draw the same rows
            loop.prepared(batch, count, copy.deepcopy(random), RATE, first, steps)
            for loop, batch in zip(loops, batches, strict=True)
        ]
        session.update("critic", count, float(np.mean(job.compute.side_by_side(calls))))

    def rated(places: np.ndarray, outcomes: bool) -> np.ndarray:
        """[places, members]"""
        parts = []
        for some in np.array_split(places, math.ceil(len(places) / 2**12)):
            pairs = zip(members, stretches.batches(some, outcomes), strict=True)
            parts.append(np.column_stack([member.surplus(batch, outcomes) for member, batch in pairs]))
        return np.concatenate(parts)

    advantages = rated(np.arange(len(stretches.rows)), outcomes=False)
    weights = 1 / (np.abs(advantages).mean(0) + 1e-12)
    merit = advantages @ weights
    best = stretches.rows[merit >= np.quantile(merit, 1 - KEPT_SHARE)]
    if not tested.any():
        return Rating(best, 0.0, 0.0)
    achieved = rated(np.flatnonzero(tested), outcomes=True) @ weights
    return Rating(best, *_agreement(merit[tested], achieved, stretches.owners[tested]))


def _agreement(predicted: np.ndarray, achieved: np.ndarray, owners: np.ndarray) -> tuple[float, float]:
    first, second = (survey.mid_ranks(values) - (len(values) - 1) / 2 for values in (predicted, achieved))
    by_episode = np.bincount(np.unique(owners, return_inverse=True)[1], first * second)
    caution = (len(by_episode) - 1) / (len(by_episode) + 2)  # a few episodes can agree by chance
    return survey.rank_correlation(predicted, achieved), caution * survey.standard_errors(by_episode)


class Stretches:
    """One for each row whose action is known, and that has a successor or a true end."""

    def __init__(self, job: Job, episodes: np.ndarray) -> None:
        self._job, dataset = job, job.dataset
        self.inputs = standardising(dataset, job.policy.design.inputs)
        rows, lengths = dataset.rows_of(episodes), dataset.lengths[episodes]
        rewards, terminated = job.rows.rewards(episodes), dataset.ends[episodes] == End.TERMINATED
        if not terminated.any():  # a constant then changes no advantage, and only slows learning
            rewards = rewards - rewards.mean()
        rewards = rewards / (max(rewards.std(), abs(rewards.mean()) / 3) or 1)
        left = windows.steps_after(dataset, rows) + np.repeat(terminated, lengths)
        usable = (left > 0) & ~np.isin(rows, dataset.unacted_rows)
        sums = [
            stretch_sums(rewards, np.minimum(left, steps), discount)[usable]
            for steps, discount in zip(STRETCHES, DISCOUNTS, strict=True)
        ]
        self._sums = (np.column_stack(sums) * (1 - DISCOUNTS) * VALUE_SCALE).astype(np.float32)
        self.rows, self.owners, self._left = rows[usable], np.repeat(episodes, lengths)[usable], left[usable]

    def batches(self, places: np.ndarray, outcomes: bool = True) -> list[Batch]:
        """One a member, with inputs encoded. `targets` is the discount on the value after a stretch: 0 at an end."""
        rows = self.rows[places]
        inputs, actions = self._encoded(rows)
        if not outcomes:
            return [Batch(inputs, actions)] * len(STRETCHES)
        spans, within = np.minimum(self._left[places, None], STRETCHES), windows.steps_after(self._job.dataset, rows)
        later = {steps: self._encoded(rows + np.minimum(steps, within))[0] for steps in set(STRETCHES)}
        discounts = (DISCOUNTS**spans * (spans <= within[:, None])).astype(np.float32)
        return [
            Batch(inputs, actions, self._sums[places, member], later[steps], targets=discounts[:, member])
            for member, steps in enumerate(STRETCHES)
        ]

    def _encoded(self, rows: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        batch, design = self._job.rows.steps(rows), self._job.policy.design
        inputs = self.inputs.compute(TensorFlowOps(), batch.observations, batch.past)
        return inputs, design.head.critic_inputs(batch.actions)


def _members(job: Job, inputs: int) -> list[Member]:
    random, spec = job.session.random(1), job.policy.design.spec
    actions = sum(len(spec.labels_of(name)) or 1 for name in spec.action_names)
    q, v = (ensembles.initial_weights(len(DISCOUNTS), (n, *HIDDEN, 1), random) for n in (inputs + actions, inputs))
    job.session.redo_without("critic 0", "critic")
    return [Member(job, index, ensembles.one(q, index), ensembles.one(v, index)) for index in range(len(DISCOUNTS))]


class Member:
    """Q and V for one horizon."""

    def __init__(self, job: Job, index: int, q: list[np.ndarray], v: list[np.ndarray]) -> None:
        self._expectile = float(EXPECTILES[index])
        self._q, self._v, self._slow_v = map(ensembles.variables, (q, v, v))
        self._descent = job.tracked(f"critic {index}", adam([*self._q, *self._v]))
        job.session.track(f"critic {index} target", self._slow_v)

    def step(self, batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        achieved = self._achieved(batch)

        def loss() -> tf.Tensor:
            q = self._expected(batch)
            gap = tf.stop_gradient(q) - _values(self._v, batch.observations)
            return tf.reduce_mean(tf.square(q - achieved)) + expectile_loss(gap, self._expectile)

        result = self._descent.minimise(loss, rate)
        follow(self._slow_v, self._v, TARGET_KEPT)
        return result

    def surplus(self, batch: Batch, achieved: bool) -> np.ndarray:
        """What each stretch `achieved`, or else what Q expects of it, less V."""
        outcome = self._achieved(batch) if achieved else self._expected(batch)
        return np.asarray(outcome - _values(self._v, batch.observations))

    def _expected(self, batch: Batch) -> tf.Tensor:
        return _values(self._q, tf.concat([batch.observations, batch.actions], 1))

    def _achieved(self, batch: Batch) -> tf.Tensor:
        return batch.rewards + batch.targets * _values(self._slow_v, batch.next_observations)


def _values(weights: list[keras.Variable], inputs: tf.Tensor) -> tf.Tensor:
    return tf.squeeze(ensembles.outputs([weight.value for weight in weights], inputs, tf.nn.relu), 1)

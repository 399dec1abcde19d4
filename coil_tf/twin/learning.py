"""Fitting the twin to a log."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.diagnostics.features import standardising, tested_rows
from coil_tf.engine import ensembles, windows
from coil_tf.engine.batch import Batch
from coil_tf.engine.job import Job
from coil_tf.engine.optimisers import Descent, adam
from coil_tf.engine.session import CHUNK_STEPS
from coil_tf.logs.log import End
from coil_tf.policies.tensorflow_ops import TensorFlowOps
from coil_tf.twin.model import GUIDES, JUDGES, MEMBERS, Twin

BATCH, PAIR = 128, MEMBERS // 2  # the guides and the judges learn side by side
USUAL_SHARE = 0.95


class Learner:
    """`replayed` has a flag for each observed column.

    All of its random numbers follow from `seed`, which need not be the run's: whether a log can be modelled should not
    depend on that.
    """

    def __init__(self, job: Job, replayed: np.ndarray, steps: int, seed: int = 0) -> None:
        self._job, self._steps, self._seed = job, steps, seed
        random, episodes = np.random.default_rng(seed), job.episodes
        count = min(len(episodes) // 2, max(job.hyper.least_episodes // 2, len(episodes) // 10))
        self.tested = np.sort(random.choice(episodes, count, replace=False))
        self.fitted = np.setdiff1d(episodes, self.tested)
        self._inputs = standardising(job.dataset, job.policy.design.inputs)
        self._untrained = self._measured(replayed, random)
        initial = self._untrained.initial_weights([job.hyper.width] * 3, random)
        self._descents = [
            job.tracked(f"twin {index}", adam(ensembles.variables([weight[pair] for weight in initial])))
            for index, pair in enumerate((GUIDES, JUDGES))
        ]
        job.session.redo_without("twin 0", "twin")
        self._loops = [job.ensemble_loop(partial(self._step, own), PAIR * BATCH) for own in self._descents]

    def learn(self, until: int) -> Twin:
        """Go on up to that step, and return the twin as it then is."""
        job, session = self._job, self._job.session
        for first, count in session.chunks("twin", until):
            random = np.random.default_rng([self._seed, 1, first])
            batch = self._transitions(job.working_set(self.fitted, count // 2 + 1, random))
            calls = [
                loop.prepared(batch, count, random, job.hyper.twin_rate, first, self._steps) for loop in self._loops
            ]
            session.update("twin", count, float(np.mean(job.compute.side_by_side(calls))))
        by_layer = zip(*(descent.weights for descent in self._descents), strict=True)
        twin = self._untrained.with_weights([np.concatenate([own.numpy() for own in layer]) for layer in by_layer])
        batch, pair = self._transitions(tested_rows(job.dataset, self.tested)), twin.only(GUIDES)
        usual = np.quantile(pair.disagreement(pair.outputs(batch.observations)), USUAL_SHARE)
        return dataclasses.replace(twin, usual_disagreement=float(usual) + 1e-6)

    def _measured(self, replayed: np.ndarray, random: np.random.Generator) -> Twin:
        job, dataset = self._job, self._job.dataset
        batch = self._transitions(job.working_set(job.episodes, CHUNK_STEPS, random))
        known = np.asarray(batch.targets) + 1e-9
        outcomes, features = np.asarray(batch.next_observations), np.asarray(batch.observations)
        mean = np.average(outcomes, 0, known)
        spread = np.sqrt(np.average(np.square(outcomes - mean), 0, known))
        spread = np.maximum(spread, 1e-6 * np.abs(mean) + 1e-12)
        seen, can_end = np.array([features.min(0), features.max(0)]), (dataset.ends == End.TERMINATED).any()
        return Twin(self._inputs, replayed, mean.astype(np.float32), spread.astype(np.float32), seen, bool(can_end))

    def _transitions(self, rows: np.ndarray) -> Batch:
        """`observations` are the twin's features, `next_observations` the changes and the reward, and `targets` is 1
        where those are known."""
        job, size = self._job, self._job.dataset.spec.observation_size
        here, later = job.rows.steps(rows), windows.onward(job.dataset, rows, 1)[:, 1]
        changes = np.array(job.rows.table(later)[:, :size] - here.observations[:, :size])
        for column, turn in self._inputs.angles:
            changes[:, column] = (changes[:, column] + turn / 2) % turn - turn / 2
        inputs = self._inputs.compute(TensorFlowOps(), here.observations, here.past)
        actions, known = job.policy.design.head.critic_inputs(here.actions), np.ones((len(rows), size + 1), np.float32)
        known[later == rows, :size] = 0
        return Batch(
            tf.concat([inputs, actions], 1),
            actions,
            next_observations=np.column_stack([changes, here.rewards]),
            terminals=windows.ends_episode(job.dataset, rows).astype(np.float32),
            targets=known,
        )

    def _step(self, descent: Descent, batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        """Each member has its own rows. Absolute errors, so that a rare jump does not blur the rest; the reward's is
        squared as well, so that a rare penalty is not overlooked."""

        def loss() -> tf.Tensor:
            twin = self._untrained.with_weights([weight.value for weight in descent.weights])
            outputs = tf.reshape(twin.outputs(tf.reshape(batch.observations, [PAIR, BATCH, -1])), [PAIR * BATCH, -1])
            misses = outputs[:, :-1] - (batch.next_observations - twin.mean) / twin.spread
            errors = tf.reduce_sum(tf.abs(misses) * batch.targets * twin.predicted, -1) + tf.square(misses[:, -1])
            if twin.can_end:
                errors += tf.nn.sigmoid_cross_entropy_with_logits(batch.terminals, outputs[:, -1])
            return tf.reduce_mean(errors) / twin.predicted.sum()

        return descent.minimise(loss, rate)

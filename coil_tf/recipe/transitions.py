"""A sample of the log's transitions in memory, and the value networks that learn from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.diagnostics.features import one_hot_choices, standardising
from coil_tf.engine import ensembles, windows
from coil_tf.engine.batch import Batch
from coil_tf.engine.cloning import Draw
from coil_tf.engine.job import Job, Learner
from coil_tf.engine.optimisers import adam, follow
from coil_tf.engine.returns import discounted_sums, n_step_sums
from coil_tf.hyperparameters import Horizon
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.policies.numpy_ops import NumpyOps

MOST_VALUES, ROWS_AT_ONCE = 2**25, 2**13


class Transitions:
    """Whole episodes in a random order, up to `most_rows`. Its size does not depend on the memory budget.

    Arrays have a value for each of `rows`, and a place is an index into them.
    """

    def __init__(self, job: Job, most_rows: int) -> None:
        self._job, dataset, design = job, job.dataset, job.policy.design
        most = min(most_rows, MOST_VALUES // (design.inputs.size + dataset.spec.action_size))
        episodes = np.random.default_rng(0).permutation(job.episodes)
        episodes = episodes[: np.searchsorted(np.cumsum(dataset.lengths[episodes]), most) + 1]
        self.rows = dataset.rows_of(episodes)[:most]
        self.starts = np.flatnonzero(windows.steps_before(dataset, self.rows) == 0)
        self.lengths = np.diff(self.starts, append=len(self.rows))
        acted = np.flatnonzero(~np.isin(self.rows, dataset.unacted_rows))
        self.acted = acted if len(acted) else np.arange(len(self.rows))
        self.left = np.repeat(self.starts + self.lengths - 1, self.lengths) - np.arange(len(self.rows))
        is_whole = self.lengths == dataset.lengths[episodes]
        ends = ((dataset.ends[episodes] == End.TERMINATED) & is_whole) | (dataset.lengths.max() == 1)
        self.terminates = np.repeat(ends, self.lengths)

        inputs = standardising(dataset, design.inputs)
        self.inputs = tf.constant(
            self._of_rows(lambda batch: inputs.compute(NumpyOps(), batch.observations, batch.past))
        )
        actions = self._of_rows(lambda batch: one_hot_choices(design.spec, batch.actions))
        counts = np.array([len(design.spec.labels_of(name)) for name in design.spec.action_names])
        self._continuous, spread = np.repeat(counts == 0, np.maximum(counts, 1)), actions.std(0)
        self._shift, self._spread = (
            self._continuous * actions.mean(0),
            np.where(self._continuous & (spread > 0), spread, 1),
        )
        self.actions = (actions - self._shift) / self._spread  # standardised, with each discrete one as one-hot
        self.rewards = self._of_rows(lambda batch: batch.rewards).astype(np.float64)
        if not ends.any():  # a constant then changes no advantage, and only slows learning
            self.rewards -= self.rewards.mean()

    def draw(self, weights: np.ndarray) -> Draw:
        """Return a draw of the log's rows in proportion to their weights, by stratified sampling."""
        rows, sums = self.rows[self.acted], np.cumsum(weights[self.acted], dtype=np.float64)

        def drawn(steps: int, random: np.random.Generator) -> np.ndarray:
            count = self._job.most_rows(steps) // 2
            return np.sort(rows[np.searchsorted(sums, (np.arange(count) + random.random(count)) / count * sums[-1])])

        return drawn

    def distances(self, actor: Actor) -> tuple[np.ndarray, np.ndarray]:
        """Return at each row the squared distance of the policy's continuous actions from the logged ones, in standard
        deviations, and whether its discrete actions are the logged ones."""
        differences = (self._actions_of(actor) - self._shift) / self._spread - self.actions
        return np.square(differences[:, self._continuous]).sum(1), ~differences[:, ~self._continuous].any(1)

    def _actions_of(self, actor: Actor) -> np.ndarray:
        spec = actor.spec

        def act(batch: Batch) -> np.ndarray:
            answers, columns = actor.answers(batch.observations, batch.past)["actions"], []
            for index, name in enumerate(spec.action_names):
                own, labels = answers[name][:, None], spec.labels_of(name)
                if labels:
                    columns.append(own == np.array(labels))
                else:
                    columns.append((own - spec.action_centre[index]) / (spec.action_radius[index] or 1))
            return np.hstack(columns)

        return self._of_rows(act)

    def _of_rows(self, function: Callable[[Batch], np.ndarray]) -> np.ndarray:
        parts = []
        for first in range(0, len(self.rows), ROWS_AT_ONCE):
            batch = self._job.rows.steps(self.rows[first : first + ROWS_AT_ONCE])
            observations, actions, rewards = map(np.asarray, (batch.observations, batch.actions, batch.rewards))
            parts.append(function(Batch(observations, actions, rewards, past=batch.past)))
        return np.concatenate(parts, dtype=np.float32)

    def value_scale(self, discount: float) -> float:
        """Return the spread of the discounted returns, which is the unit that networks learn values in."""
        return float(discounted_sums(self.rewards, self.lengths, discount).std()) or 1.0

    def episode_scale(self, discount: float) -> float:
        """Return what one such unit, at an episode's start, is worth in its undiscounted return."""
        durations = (1 - discount**self.lengths * self.terminates[self.starts]) / (1 - discount)
        return self.value_scale(discount) * float(self.lengths.mean() / durations.mean())

    def n_step(self, horizon: Horizon) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's n-step sum of rewards, the place after those steps, and the discount on the value there.

        That discount is 0 after a true end. After a time-out the last state stands in for its successor.
        """
        discount, steps = horizon.discount, horizon.steps
        spans = np.minimum(steps, self.left + 1)
        sums = n_step_sums(self.rewards, spans, discount) / self.value_scale(discount)
        discounts = discount**spans * ~(self.terminates & (steps > self.left))
        return (
            sums.astype(np.float32),
            np.arange(len(sums)) + np.minimum(steps, self.left),
            discounts.astype(np.float32),
        )


class ValueNetworks:
    """V, with `outputs` values and a slow copy for targets, and perhaps Q. Each takes places in the sample."""

    def __init__(self, job: Job, name: str, sample: Transitions, outputs: int, q_outputs: int = 0) -> None:
        self._job, self._sample, size = job, sample, sample.inputs.shape[1]
        random, lasso = job.session.random(*name.encode()), job.hyper.lasso(size, len(sample.rows))

        def weights(inputs: int, units: int) -> list[keras.Variable]:
            sizes = (inputs, job.hyper.width, job.hyper.width, units)
            initial = ensembles.one(ensembles.initial_weights(1, sizes, random), 0)
            initial[-2] /= 10  # values start near 0
            return ensembles.variables(initial)

        self._v = weights(size, outputs)
        self._q = weights(size + sample.actions.shape[1], q_outputs) if q_outputs else []
        self._slow = job.session.track(f"{name} target", ensembles.variables([own.numpy() for own in self._v]))
        self._descent = job.tracked(name, adam([*self._v, *self._q], lasso=(lasso, [*self._v[:1], *self._q[:1]])))
        self._actions = tf.constant(sample.actions)

    def v(self, places: tf.Tensor) -> tf.Tensor:
        return _outputs(self._v, tf.gather(self._sample.inputs, places))

    def q(self, places: tf.Tensor) -> tf.Tensor:
        """Any outputs after the first are slopes along the actions."""
        actions = tf.gather(self._actions, places)
        outputs = _outputs(self._q, tf.concat([tf.gather(self._sample.inputs, places), actions], 1))
        return outputs[:, 0] + (tf.reduce_sum(outputs[:, 1:] * actions, 1) if outputs.shape[1] > 1 else 0)

    def target(self, places: tf.Tensor) -> tf.Tensor:
        return _outputs(self._slow, tf.gather(self._sample.inputs, places))

    def learner(self, loss_at: Callable[[tf.Tensor], tf.Tensor]) -> Learner:
        """Return the steps that lower the loss on batches of the places that have an action."""
        hyper = self._job.hyper

        def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            loss = self._descent.minimise(lambda: loss_at(batch.actions), rate)
            follow(self._slow, self._v, hyper.target_kept)
            return loss

        acted = tf.constant(self._sample.acted)
        loop, places = self._job.ensemble_loop(step, hyper.batch(len(self._sample.rows))), Batch(acted, acted)
        return lambda first, count, steps, random: loop.prepared(places, count, random, hyper.value_rate, first, steps)


def at_every_place(places: np.ndarray, function: Callable[[tf.Tensor], tf.Tensor]) -> np.ndarray:
    return np.concatenate([function(some) for some in np.array_split(places, len(places) // ROWS_AT_ONCE + 1)])


def _outputs(weights: Sequence[keras.Variable], inputs: tf.Tensor) -> tf.Tensor:
    return ensembles.outputs([weight.value for weight in weights], inputs, _normalised_relu)


def _normalised_relu(hidden: tf.Tensor) -> tf.Tensor:
    centred = hidden - tf.reduce_mean(hidden, -1, keepdims=True)
    return tf.nn.relu(centred * tf.math.rsqrt(tf.reduce_mean(tf.square(centred), -1, keepdims=True) + 1e-5))

"""The value networks of the critics and the judge."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.engine import ensembles
from coil_tf.engine.batch import Batch
from coil_tf.engine.job import Job, Learner
from coil_tf.engine.optimisers import adam, follow
from coil_tf.recipe.transitions import ROWS_AT_ONCE, Trajectories


class ValueNetworks:
    """V, with `outputs` values and a slow copy for targets, and perhaps Q. Each takes places in the sample."""

    def __init__(self, job: Job, name: str, sample: Trajectories, outputs: int, q_outputs: int = 0) -> None:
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
        self._inputs, self._actions = sample.input_tensor, tf.constant(sample.actions)

    def v(self, places: tf.Tensor) -> tf.Tensor:
        return _outputs(self._v, tf.gather(self._inputs, places))

    def q(self, places: tf.Tensor) -> tf.Tensor:
        """Any outputs after the first are slopes along the actions."""
        actions = tf.gather(self._actions, places)
        outputs = _outputs(self._q, tf.concat([tf.gather(self._inputs, places), actions], 1))
        return outputs[:, 0] + (tf.reduce_sum(outputs[:, 1:] * actions, 1) if outputs.shape[1] > 1 else 0)

    def target(self, places: tf.Tensor) -> tf.Tensor:
        return _outputs(self._slow, tf.gather(self._inputs, places))

    def learner(self, loss_at: Callable[[tf.Tensor], tf.Tensor]) -> Learner:
        """Return the steps that lower the loss on batches of the places that have an action."""
        hyper = self._job.hyper

        def step(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            loss = self._descent.minimise(lambda: loss_at(batch.actions), rate)
            follow(self._slow, self._v, hyper.target_kept)
            return loss

        acted = tf.constant(self._sample.acted)
        loop, places = self._job.ensemble_loop(step, hyper.batch_size), Batch(acted, acted)
        return lambda first, count, steps, random: loop.prepared(places, count, random, hyper.value_rate, first, steps)


def at_every_place(places: np.ndarray, function: Callable[[tf.Tensor], tf.Tensor]) -> np.ndarray:
    return np.concatenate([function(some) for some in np.array_split(places, len(places) // ROWS_AT_ONCE + 1)])


def _outputs(weights: Sequence[keras.Variable], inputs: tf.Tensor) -> tf.Tensor:
    return ensembles.outputs([weight.value for weight in weights], inputs, _normalised_relu)


def _normalised_relu(hidden: tf.Tensor) -> tf.Tensor:
    centred = hidden - tf.reduce_mean(hidden, -1, keepdims=True)
    return tf.nn.relu(centred * tf.math.rsqrt(tf.reduce_mean(tf.square(centred), -1, keepdims=True) + 1e-5))

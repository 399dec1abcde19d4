"""The ways in which a step changes weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from coil_tf.base.backend import keras, tf


class Descent:
    """A Keras optimiser with the weights that it trains."""

    def __init__(
        self, optimiser: keras.optimizers.Optimizer, weights: Sequence[keras.Variable], largest_norm: float = 0.0
    ) -> None:
        self.optimiser, self.weights, self._largest_norm = optimiser, list(weights), largest_norm
        optimiser.build(self.weights)

    @property
    def state(self) -> list[keras.Variable]:
        """In the order that checkpoints have them."""
        return self.weights + self.optimiser.state()

    def minimise(self, loss_of: Callable[[], tf.Tensor], rate: float | tf.Tensor) -> tf.Tensor:
        watched = [weight.value for weight in self.weights]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(watched)
            loss = loss_of()
        self.optimiser.learning_rate = rate
        gradients = tape.gradient(loss, watched)
        if self._largest_norm:
            gradients = tf.clip_by_global_norm(gradients, self._largest_norm)[0]
        self.optimiser.apply(gradients, self.weights)
        return loss


def adam(weights: Sequence[keras.Variable], beta_1: float = 0.9, largest_norm: float = 0.0) -> Descent:
    from coil_tf.engine.fused import FusedAdam

    return Descent(FusedAdam(beta_1), weights, largest_norm)


def momentum(weights: Sequence[keras.Variable]) -> Descent:
    from coil_tf.engine.fused import FusedMomentum

    return Descent(FusedMomentum(0.9), weights)


def follow(averages: Sequence[keras.Variable], sources: Sequence[keras.Variable], kept: float | tf.Tensor) -> None:
    for average, source in zip(averages, sources, strict=True):
        average.value.assign(source.value + kept * (average.value - source.value), read_value=False)

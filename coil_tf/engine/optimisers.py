"""The ways in which a step changes weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from coil_tf.base.backend import keras, tf

Lasso = tuple[float, Sequence["keras.Variable"]]


class Descent:
    """A Keras optimiser with the weights that it trains.

    A `lasso` moves some kernels towards 0 by a share of the rate at each step, so that inputs whose gradient has no
    steady sign lose their weights.
    """

    def __init__(
        self,
        optimiser: keras.optimizers.Optimizer,
        weights: Sequence[keras.Variable],
        largest_norm: float = 0.0,
        lasso: Lasso = (0.0, ()),
    ) -> None:
        self.optimiser, self.weights, self._largest_norm, self._lasso = optimiser, list(weights), largest_norm, lasso
        optimiser.build(self.weights)

    @property
    def state(self) -> list[keras.Variable]:
        """In the order that checkpoints have them."""
        is_fused = hasattr(self.optimiser, "fused_state")
        return self.weights + (self.optimiser.fused_state() if is_fused else self.optimiser.variables)

    def minimise(self, loss_of: Callable[[], tf.Tensor], rate: float | tf.Tensor | None) -> tf.Tensor:
        """Take a step, and return the loss before it. Without a `rate`, the optimiser follows its own schedule."""
        watched = [weight.value for weight in self.weights]
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(watched)
            loss = loss_of()
            scaled = self.optimiser.scale_loss(loss)
        if rate is not None:
            self.optimiser.learning_rate = rate
        gradients = tape.gradient(scaled, watched, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        if self._largest_norm:
            gradients = tf.clip_by_global_norm(gradients, self._largest_norm)[0]
        self.optimiser.apply(gradients, self.weights)
        share, kernels = self._lasso
        for kernel in kernels:
            most = share * (self.optimiser.learning_rate if rate is None else rate)
            kernel.value.assign_sub(tf.clip_by_value(kernel.value, -most, most), read_value=False)
        return loss


def adam(
    weights: Sequence[keras.Variable], beta_1: float = 0.9, largest_norm: float = 0.0, lasso: Lasso = (0.0, ())
) -> Descent:
    from coil_tf.engine.fused import FusedAdam

    return Descent(FusedAdam(beta_1), weights, largest_norm, lasso)


def momentum(weights: Sequence[keras.Variable]) -> Descent:
    from coil_tf.engine.fused import FusedMomentum

    return Descent(FusedMomentum(0.9), weights)


def follow(averages: Sequence[keras.Variable], sources: Sequence[keras.Variable], kept: float | tf.Tensor) -> None:
    for average, source in zip(averages, sources, strict=True):
        average.value.assign(source.value + kept * (average.value - source.value), read_value=False)

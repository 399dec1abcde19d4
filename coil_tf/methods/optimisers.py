"""Weights, and the ways in which a step changes them."""

from collections.abc import Callable, Sequence

import numpy as np

from coil_tf.backend import tf


def variables(values: Sequence[np.ndarray]) -> list[tf.Variable]:
    return [tf.Variable(value, dtype=tf.float32) for value in values]


def arrays(weights: Sequence[tf.Variable]) -> tuple[np.ndarray, ...]:
    return tuple(weight.numpy() for weight in weights)


def follow(averages: Sequence[tf.Variable], sources: Sequence[tf.Variable], kept: float | tf.Tensor) -> None:
    for average, source in zip(averages, sources, strict=True):
        average.assign(source + kept * (average - source), read_value=False)


class Adam:
    """On TensorFlow's fused kernel; Keras' optimiser takes a dozen ops a variable."""

    def __init__(self, weights: list[tf.Variable], beta_1: float = 0.9) -> None:
        self.weights, self._betas = weights, (beta_1, 0.999)
        self._means, self._squares = ([tf.Variable(tf.zeros_like(weight)) for weight in weights] for _ in range(2))
        self.count = tf.Variable(0.0)
        self.state = [*weights, *self._means, *self._squares, self.count]

    def apply(self, gradients: Sequence[tf.Tensor], rate: float | tf.Tensor) -> None:
        count, (beta_1, beta_2) = self.count.assign_add(1.0), self._betas
        powers = {"beta1_power": tf.pow(beta_1, count), "beta2_power": tf.pow(beta_2, count)}
        for weight, mean, square, gradient in zip(self.weights, self._means, self._squares, gradients, strict=True):
            tf.raw_ops.ResourceApplyAdam(
                var=weight.handle, m=mean.handle, v=square.handle, lr=rate, beta1=beta_1, beta2=beta_2, epsilon=1e-8,
                grad=gradient, **powers,
            )  # fmt: skip


class Momentum:
    def __init__(self, weights: list[tf.Variable]) -> None:
        self.weights, self._speeds = weights, [tf.Variable(tf.zeros_like(weight)) for weight in weights]
        self.state = [*weights, *self._speeds]

    def apply(self, gradients: Sequence[tf.Tensor], rate: float | tf.Tensor) -> None:
        for weight, speed, gradient in zip(self.weights, self._speeds, gradients, strict=True):
            tf.raw_ops.ResourceApplyMomentum(
                var=weight.handle, accum=speed.handle, lr=rate, grad=gradient, momentum=0.9
            )


def minimise(optimiser: Adam | Momentum, loss_of: Callable[[], tf.Tensor], rate: float | tf.Tensor) -> tf.Tensor:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(optimiser.weights)
        loss = loss_of()
    optimiser.apply(tape.gradient(loss, optimiser.weights), rate)
    return loss

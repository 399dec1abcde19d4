"""Keras optimisers whose update of a variable is one fused TensorFlow kernel.

Keras' own spell it out in a dozen ops, each a pass over the variable. `benchmarks/library_costs.py` measures what that
adds to a step; docs/results.md has the figures.
"""

from collections.abc import Sequence

from coil_tf.base.backend import keras, tf

BETA_2, EPSILON = 0.999, 1e-8


class FusedAdam(keras.optimizers.Optimizer):
    def __init__(self, beta_1: float) -> None:
        super().__init__(learning_rate=0.0, name="adam")
        self.beta_1 = beta_1

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        self.means = [self.add_variable_from_reference(variable, "mean") for variable in variables]
        self.squares = [self.add_variable_from_reference(variable, "square") for variable in variables]

    def fused_state(self) -> list[keras.Variable]:
        return [*self.means, *self.squares, self.iterations]

    def apply(self, grads: Sequence[tf.Tensor], trainable_variables: Sequence[keras.Variable] | None = None) -> None:
        count = tf.cast(self.iterations + 1, tf.float32)
        self._shared = tf.pow(self.beta_1, count), tf.pow(BETA_2, count), tf.identity(self.learning_rate)
        super().apply(grads, trainable_variables)

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: keras.Variable) -> None:
        index = self._get_variable_index(variable)
        beta_1_power, beta_2_power, rate = self._shared  # worked out once for all variables
        tf.raw_ops.ResourceApplyAdam(
            var=variable.handle,
            m=self.means[index].value.handle,
            v=self.squares[index].value.handle,
            beta1_power=beta_1_power,
            beta2_power=beta_2_power,
            lr=rate,
            beta1=self.beta_1,
            beta2=BETA_2,
            epsilon=EPSILON,
            grad=gradient,
        )


class FusedMomentum(keras.optimizers.Optimizer):
    def __init__(self, momentum: float) -> None:
        super().__init__(learning_rate=0.0, name="momentum")
        self.momentum = momentum

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        self.speeds = [self.add_variable_from_reference(variable, "speed") for variable in variables]

    def fused_state(self) -> list[keras.Variable]:
        return list(self.speeds)

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: keras.Variable) -> None:
        speed = self.speeds[self._get_variable_index(variable)].value
        tf.raw_ops.ResourceApplyMomentum(
            var=variable.handle, accum=speed.handle, lr=learning_rate, grad=gradient, momentum=self.momentum
        )

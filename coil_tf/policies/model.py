"""The policy as a Keras model."""

import dataclasses
from typing import Any

from coil_tf.backend import tf

# isort: split
import keras

from coil_tf.errors import CoilError
from coil_tf.policies import network
from coil_tf.policies.actor import Actor
from coil_tf.policies.distributions import distribution_of


class Policy(keras.Model):
    """Maps raw observations [batch, size] to a TFP distribution, with the scaling and the action bounds inside.

    It is a tanh-Gaussian over continuous actions, and a categorical over the indices of discrete ones.
    """

    def __init__(self, actor: Actor) -> None:
        if keras.backend.backend() != "tensorflow":
            raise CoilError("the Keras policy needs KERAS_BACKEND=tensorflow; set it, or use coil_tf.load_policy")
        super().__init__(name="policy")
        self._source = actor
        self._layers_weights = [self.add_weight(weight.shape, "zeros") for weight in actor.weights]
        self.set_weights(list(actor.weights))
        self.built = True

    def call(self, observations: Any) -> Any:
        return distribution_of(self._source, self._outputs(observations))

    def act(self, observations: Any) -> tf.Tensor:
        """The deterministic actions for a batch, in the user's units or labels."""
        return network.decide(self._source, self._outputs(observations))

    def to_actor(self) -> Actor:
        """The same policy, with its present weights, in NumPy."""
        return dataclasses.replace(self._source, weights=tuple(self.get_weights()))

    def _outputs(self, observations: Any) -> tf.Tensor:
        weights = [weight.value for weight in self._layers_weights]
        return network.last_layer(self._source, weights, tf.cast(observations, tf.float32))

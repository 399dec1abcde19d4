"""The policy's TFP distributions."""

from typing import Any

import numpy as np

from coil_tf.backend import quietly, tf
from coil_tf.policies import network
from coil_tf.policies.actor import Actor

with quietly():
    import tensorflow_probability as tfp

    tfd, tfb = tfp.distributions, tfp.bijectors


class TanhNormal(tfd.TransformedDistribution):  # type: ignore[name-defined]
    """A Gaussian through tanh, stretched to the action bounds. Its density stays finite on the bounds."""

    def __init__(self, loc: Any, log_std: Any, centre: Any, radius: Any, name: str = "TanhNormal") -> None:
        parameters = {"loc": loc, "log_std": log_std, "centre": centre, "radius": radius, "name": name}
        self._normal, self._centre = (loc, log_std), centre
        self._radius = tf.maximum(radius, 1e-30)  # a column that never changes has no width
        bijector = tfb.Chain([tfb.Shift(centre), tfb.Scale(self._radius), tfb.Tanh()])
        normal = tfd.Independent(tfd.Normal(loc, tf.exp(log_std)), 1)
        super().__init__(normal, bijector, parameters=parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {name: tfp.util.ParameterProperties(event_ndims=1) for name in ("loc", "log_std", "centre", "radius")}

    def _log_prob(self, value: Any) -> tf.Tensor:
        unit = (value - self._centre) / self._radius
        return network.tanh_normal_log_prob(unit, *self._normal) - tf.reduce_sum(tf.math.log(self._radius))

    def _prob(self, value: Any) -> tf.Tensor:
        return tf.exp(self._log_prob(value))

    def _mode(self) -> tf.Tensor:
        """tanh of the Gaussian's mode, which is what "the deterministic action" means in this field."""
        return self.bijector.forward(self._normal[0])


def distribution_of(actor: Actor, outputs: tf.Tensor) -> Any:
    """Over actions in the user's units, or over the indices of `actor.spec.labels`."""
    spec = actor.spec
    if spec.discrete:
        return tfd.Categorical(outputs)
    mean, log_std = network.gaussian(outputs, tf.constant(actor.log_std))
    centre, radius = tf.constant(spec.action_centre), tf.constant(spec.action_radius)
    if actor.squash:
        return TanhNormal(mean, log_std, centre, radius)
    return tfd.Independent(tfd.Normal(centre + radius * mean, np.maximum(radius, 1e-30) * tf.exp(log_std)), 1)

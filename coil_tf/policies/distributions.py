"""The TFP distributions that TFP lacks."""

from typing import Any

from coil_tf.base.backend import tf, tfp

tfd, tfb = tfp.distributions, tfp.bijectors
EPSILON = 1e-6


class TanhNormal(tfd.TransformedDistribution):  # type: ignore[name-defined]
    """A Gaussian through tanh, stretched to the action bounds. Its density stays finite on the bounds."""

    def __init__(self, loc: Any, log_std: Any, centre: Any, radius: Any, name: str = "TanhNormal") -> None:
        parameters = {"loc": loc, "log_std": log_std, "centre": centre, "radius": radius, "name": name}
        self._loc, self._std, self._centre, self._radius = loc, tf.exp(log_std), centre, radius
        bijector = tfb.Chain([tfb.Shift(centre), tfb.Scale(radius), tfb.Tanh()])
        super().__init__(tfd.Independent(tfd.Normal(loc, self._std), 1), bijector, parameters=parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {name: tfp.util.ParameterProperties(event_ndims=1) for name in ("loc", "log_std", "centre", "radius")}

    def sample_with(self, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The action that standard normal `noise` gives, and its log-probability. Gradients pass through both."""
        before = self._loc + self._std * noise
        slopes = tfb.Tanh().forward_log_det_jacobian(before) + tf.math.log(self._radius)
        action = self._centre + self._radius * tf.tanh(before)
        return action, self.distribution.log_prob(before) - tf.reduce_sum(slopes, -1)

    def _log_prob(self, value: Any) -> tf.Tensor:
        """log N(atanh a) - Σ log(1 - a² + ε), with a kept ε inside its bounds, where logs often have their actions."""
        inside = tf.clip_by_value((value - self._centre) / self._radius, EPSILON - 1, 1 - EPSILON)
        slopes = tf.math.log((1 - inside) * (1 + inside) + EPSILON) + tf.math.log(self._radius)
        return self.distribution.log_prob(tf.atanh(inside)) - tf.reduce_sum(slopes, -1)

    def _prob(self, value: Any) -> tf.Tensor:
        return tf.exp(self._log_prob(value))

    def _mode(self) -> tf.Tensor:
        """tanh of the Gaussian's mode, which is what "the deterministic action" means in this field."""
        return self.bijector.forward(self._loc)

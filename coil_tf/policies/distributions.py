"""The TFP distributions that TFP lacks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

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


class Columns(tfd.Distribution):  # type: ignore[name-defined]
    """Independent amounts and choices as one vector. A choice is a categorical, with the value of each of its labels.

    `columns` has the place of each amount, and then of each choice.
    """

    def __init__(
        self, amounts: Any, choices: Sequence[tuple[Any, np.ndarray]], columns: Sequence[int], name: str = "Columns"
    ) -> None:
        self.amounts, self.choices, self._columns = amounts, choices, list(columns)
        parameters = {"amounts": amounts, "choices": choices, "columns": columns, "name": name}
        super().__init__(tf.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters=parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {}

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([len(self._columns)])

    def _batch_shape(self) -> tf.TensorShape:
        return self.choices[0][0].batch_shape

    def _batch_shape_tensor(self) -> tf.Tensor:
        return self.choices[0][0].batch_shape_tensor()

    def _log_prob(self, value: Any) -> tf.Tensor:
        first_choice, terms = len(self._columns) - len(self.choices), []
        if self.amounts is not None:
            terms.append(self.amounts.log_prob(tf.gather(value, self._columns[:first_choice], axis=-1)))
        for (choice, values), column in zip(self.choices, self._columns[first_choice:], strict=True):
            terms.append(choice.log_prob(tf.argmin(tf.abs(value[..., column, None] - values), -1, tf.int32)))
        return tf.add_n(terms)

    def _mode(self) -> tf.Tensor:
        return self._joined(lambda distribution, _: distribution.mode())

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        seeds = tfp.random.split_seed(seed, len(self.choices) + 1)
        return self._joined(lambda distribution, index: distribution.sample(n, seeds[index]))

    def _joined(self, draw: Callable[[Any, int], tf.Tensor]) -> tf.Tensor:
        parts = [] if self.amounts is None else [draw(self.amounts, 0)]
        for index, (choice, values) in enumerate(self.choices, 1):
            parts.append(tf.gather(values, draw(choice, index))[..., None])
        return tf.gather(tf.concat(parts, -1), np.argsort(self._columns), axis=-1)


class Transported(tfd.Distribution):  # type: ignore[name-defined]
    """What a function makes of standard normal noise in the shape of `like`, for several copies of its rows."""

    def __init__(
        self, function: Callable[[tf.Tensor], tf.Tensor], like: tf.Tensor, size: int, name: str = "Flow"
    ) -> None:
        self._function, self._like, self._size = function, like, size
        parameters = {"function": function, "like": like, "size": size, "name": name}
        super().__init__(tf.float32, tfd.FULLY_REPARAMETERIZED, False, True, parameters=parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {}

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([self._size])

    def _batch_shape(self) -> tf.TensorShape:
        return self._like.shape[:1]

    def _batch_shape_tensor(self) -> tf.Tensor:
        return tf.shape(self._like)[:1]

    def _mode(self) -> tf.Tensor:
        """Where zero noise goes: the deterministic action."""
        return self._function(tf.zeros_like(self._like))

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        noise = tfd.Normal(tf.zeros_like(self._like), 1.0).sample(n, seed)
        return tf.reshape(self._function(tf.reshape(noise, [-1, self._like.shape[1]])), [n, -1, self._size])


class Decoded(tfd.Distribution):  # type: ignore[name-defined]
    """What `decode` makes of an inner distribution's values. The density is the inner one's, after `encode`."""

    def __init__(self, inner: Any, encode: Any, decode: Any, size: int, name: str = "Rotations") -> None:
        self._inner, self._encode, self._decode, self._size = inner, encode, decode, size
        parameters = {"inner": inner, "encode": encode, "decode": decode, "size": size, "name": name}
        super().__init__(tf.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters=parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {}

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([self._size])

    def _batch_shape(self) -> tf.TensorShape:
        return self._inner.batch_shape

    def _batch_shape_tensor(self) -> tf.Tensor:
        return self._inner.batch_shape_tensor()

    def _mode(self) -> tf.Tensor:
        return self._decode(self._inner.mode())

    def _sample_n(self, n: Any, seed: Any = None) -> tf.Tensor:
        return _on_last_axis(self._decode, self._inner.sample(n, seed))

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        return self._inner.log_prob(_on_last_axis(self._encode, value))


def _on_last_axis(function: Callable[[tf.Tensor], tf.Tensor], values: tf.Tensor) -> tf.Tensor:
    rows = function(tf.reshape(values, [-1, values.shape[-1]]))
    return tf.reshape(rows, tf.concat([tf.shape(values)[:-1], [rows.shape[-1]]], 0))

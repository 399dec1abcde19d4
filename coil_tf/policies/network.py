"""The policy's maths as pure TensorFlow functions. Actions here are scaled to [-1, 1]."""

import math
from collections.abc import Sequence

from coil_tf.backend import tf
from coil_tf.policies.actor import LARGEST_INPUT, LOG_STD_RANGE, Actor

EPSILON = 1e-6
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def mlp(weights: Sequence[tf.Tensor], inputs: tf.Tensor, precision: str = "float32") -> tf.Tensor:
    """ReLU layers and a linear one, multiplied in `precision`. The result is float32."""
    hidden = tf.cast(inputs, precision)
    for index in range(0, len(weights), 2):
        kernel, bias = (tf.cast(weight, precision) for weight in weights[index : index + 2])
        hidden = tf.nn.bias_add(tf.matmul(tf.nn.relu(hidden) if index else hidden, kernel), bias)
    return tf.cast(hidden, tf.float32)


def value(weights: Sequence[tf.Tensor], inputs: tf.Tensor, precision: str = "float32") -> tf.Tensor:
    """One number a row, from a last layer in float32: near 100, bfloat16's steps of 0.5 would swamp an advantage."""
    return mlp(weights[-2:], tf.nn.relu(mlp(weights[:-2], inputs, precision)))[:, 0]


def last_layer(actor: Actor, weights: Sequence[tf.Tensor], observations: tf.Tensor) -> tf.Tensor:
    """For raw observations. `weights` stand for the actor's own, as constants or variables."""
    return mlp(weights, tf.clip_by_value((observations - actor.shift) * actor.gain, -LARGEST_INPUT, LARGEST_INPUT))


def gaussian(outputs: tf.Tensor, log_std: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and log std [rows, actions] that a last layer stands for."""
    size = log_std.shape[0]
    if outputs.shape[-1] == size:
        return outputs, tf.clip_by_value(log_std, *LOG_STD_RANGE)
    return outputs[:, :size], tf.clip_by_value(outputs[:, size:] + log_std, *LOG_STD_RANGE)


def normal_log_prob(values: tf.Tensor, mean: tf.Tensor, log_std: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(-0.5 * tf.square((values - mean) * tf.exp(-log_std)) - log_std - HALF_LOG_TWO_PI, -1)


def tanh_normal_log_prob(actions: tf.Tensor, mean: tf.Tensor, log_std: tf.Tensor) -> tf.Tensor:
    """log N(atanh a; mean, std) - log(1 - a² + ε), summed over columns, with a kept ε inside its bounds."""
    inside = tf.clip_by_value(actions, EPSILON - 1, 1 - EPSILON)
    jacobian = tf.reduce_sum(tf.math.log((1 - inside) * (1 + inside) + EPSILON), -1)
    return normal_log_prob(tf.atanh(inside), mean, log_std) - jacobian


def tanh_normal_sample(mean: tf.Tensor, log_std: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """An action from standard normal `noise`, and its log-probability. Gradients pass through both."""
    before = mean + tf.exp(log_std) * noise
    jacobian = 2 * (math.log(2) - before - tf.nn.softplus(-2 * before))  # log(1 - tanh²), without cancellation
    return tf.tanh(before), tf.reduce_sum(-0.5 * tf.square(noise) - log_std - HALF_LOG_TWO_PI - jacobian, -1)


def categorical_log_prob(indices: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """`indices` is [rows, 1], as floats."""
    chosen = tf.one_hot(tf.cast(indices[:, 0], tf.int64), logits.shape[-1])
    return tf.reduce_sum(chosen * tf.nn.log_softmax(logits), -1)


def decide(actor: Actor, outputs: tf.Tensor, sample: bool = False) -> tf.Tensor:
    """The action for a last layer, in the user's units or labels: the most typical one, or a random one."""
    spec = actor.spec
    if spec.discrete:
        indices = tf.random.categorical(outputs, 1)[:, 0] if sample else tf.argmax(outputs, -1)
        return tf.gather(tf.constant(spec.labels, tf.string if isinstance(spec.labels[0], str) else tf.int64), indices)
    before, log_std = gaussian(outputs, tf.constant(actor.log_std))
    if sample:
        before += tf.exp(log_std) * tf.random.normal(tf.shape(before))
    action = spec.action_centre + spec.action_radius * (tf.tanh(before) if actor.squash else before)
    return tf.clip_by_value(action, *spec.float32_bounds())

"""A policy's actions as the twin takes them: continuous ones in [-1, 1], and discrete ones as one-hot."""

from __future__ import annotations

from collections.abc import Sequence

from coil_tf.base.backend import tf
from coil_tf.policies.design import Design
from coil_tf.policies.head import Output
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.ops import Array
from coil_tf.policies.tensorflow_ops import TensorFlowOps
from coil_tf.twin.model import State


def actions_of(design: Design, weights: Sequence[tf.Tensor], state: State, firm: bool = True) -> tf.Tensor:
    """Return the actions before any limit. A discrete one is its probabilities or, if `firm`, one-hot with their
    gradient."""
    parameters = design.parameters(design.bind(TensorFlowOps(), weights), state.rows, state.past)
    outputs, columns = design.head.outputs(), []
    if not design.spec.choice_names:
        return tf.tanh(parameters[:, : design.spec.action_size])
    for name in design.spec.action_names:
        labels = design.spec.labels_of(name)
        first = outputs.index(Output(name, labels[0] if labels else None))
        own = parameters[:, first : first + max(1, len(labels))]
        column = tf.nn.softmax(own) if labels else tf.tanh(own)
        if labels and firm:
            column += tf.stop_gradient(tf.one_hot(tf.argmax(own, -1), len(labels)) - column)
        columns.append(column)
    return tf.concat(columns, 1)


def no_memory(design: Design, rows: int) -> tf.Tensor:
    """Return the limits' memory before a first step."""
    return tf.zeros([rows, design.limiter.memory_size])


def limited_actions(
    design: Design, weights: Sequence[tf.Tensor], state: State, memory: tf.Tensor, shorten: bool = True
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the actions within the policy's limits, and the limits' next memory. `shorten` is as in `Limiter`."""
    actions, spec = actions_of(design, weights, state), design.spec
    if not design.limits:
        return actions, memory
    counts = [len(spec.labels_of(name)) for name in spec.action_names]
    parts = tf.split(actions, [max(1, count) for count in counts], 1)
    scales = [(0.0, 1.0)] if spec.discrete else list(zip(spec.action_centre, spec.action_radius, strict=True))
    codes = [
        tf.cast(tf.argmax(part, 1)[:, None], tf.float32) if count else part * radius + centre
        for part, count, (centre, radius) in zip(parts, counts, scales, strict=True)
    ]
    limited = design.limiter.apply(_GradientOps(), tf.concat(codes, 1), Readings(state.rows), memory, shorten)
    for index, (count, (centre, radius)) in enumerate(zip(counts, scales, strict=True)):
        code, changed = limited.action[:, index], limited.changed[:, index, None] > 0
        if count:
            parts[index] = tf.where(changed, tf.one_hot(tf.cast(code, tf.int32), count), parts[index])
        else:
            parts[index] = (code[:, None] - centre) / (radius or 1.0)
    return tf.concat(parts, 1), memory if limited.memory is None else tf.ensure_shape(limited.memory, memory.shape)


class _GradientOps(TensorFlowOps):
    """A division by zero in a branch of a rule that is not taken would still make the gradient NaN."""

    def elementwise(self, operator: str, *operands: Array) -> Array:
        result = super().elementwise(operator, *operands)
        return tf.stop_gradient(result) if operator in ("divide", "floor_divide", "remainder", "power") else result

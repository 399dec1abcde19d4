"""A policy's actions as the twin takes them."""

from __future__ import annotations

from collections.abc import Sequence

from coil_tf.base.backend import tf
from coil_tf.policies.design import Design
from coil_tf.policies.head import Output
from coil_tf.policies.tensorflow_ops import TensorFlowOps
from coil_tf.twin.model import State


def actions_of(design: Design, weights: Sequence[tf.Tensor], state: State, firm: bool = True) -> tf.Tensor:
    """Amounts in [-1, 1], and each choice's probabilities. A `firm` choice is one-hot, with their gradient."""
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

"""A user's loss, `loss(y_true, y_pred)`, on a head's parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.base.errors import CoilError
from coil_tf.base.keras_files import cause_of
from coil_tf.policies.head import Head
from coil_tf.policies.heads.rotating import Rotating
from coil_tf.policies.tensorflow_ops import TensorFlowOps

PROBE_ROWS = 5


def apply_loss(loss: Any, head: Head, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
    """Return the mean loss of a batch.

    The loss gets the continuous actions, scaled to [-1, 1], and discrete ones beside them keep their cross-entropy.
    Where all are discrete it gets each of those. Rotations come as their features, as the head learns them.
    """
    if isinstance(head, Rotating):
        return apply_loss(loss, head.head, parameters, head.encode_batch(TensorFlowOps(), actions))
    names, outputs = head.spec.action_names, head.outputs()
    continuous = [place for place, output in enumerate(outputs) if output.label is None]
    terms = []
    for name in dict.fromkeys(output.action for output in outputs if output.label is not None):
        logits = tf.gather(parameters, [place for place, own in enumerate(outputs) if own.action == name], axis=1)
        chosen = tf.cast(actions[:, names.index(name)], tf.int32)
        if continuous:  # Keras' losses are means over the columns, so each of these counts as one column
            terms.append(tf.nn.sparse_softmax_cross_entropy_with_logits(chosen, logits) / len(continuous))
        else:
            terms.append(_discrete_loss(loss, chosen, logits))
    if continuous:
        columns = [outputs[place].step * len(names) + names.index(outputs[place].action) for place in continuous]
        terms.append(loss(tf.gather(actions, columns, axis=1), tf.tanh(tf.gather(parameters, continuous, axis=1))))
    return tf.add_n([tf.reduce_mean(tf.cast(term, tf.float32)) for term in terms])


def _discrete_loss(loss: Any, chosen: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """One-hot labels and probabilities, unless the loss is sparse or takes logits."""
    is_sparse = "sparse" in getattr(loss, "__name__", type(loss).__name__).lower()
    labels = chosen if is_sparse else tf.one_hot(chosen, logits.shape[1])
    takes_logits = isinstance(loss, keras.losses.Loss) and loss.get_config().get("from_logits")
    return loss(labels, logits if takes_logits else tf.nn.softmax(logits))


def check_loss(loss: Any, head: Head) -> None:
    """Refuse a loss that cannot train this head."""
    if head.has_own_objective:
        raise CoilError("a flow has a loss of its own; leave out loss=, or pass head='gaussian'")
    if any(output.spread for output in head.outputs()):
        raise CoilError("a learned std needs the likelihood as its loss; leave out one of loss= and std=")
    shape = (PROBE_ROWS, head.planned * head.spec.action_size)

    def has_gradient() -> bool:
        parameters = tf.constant(np.zeros((PROBE_ROWS, len(head.outputs())), np.float32))
        return tf.gradients(apply_loss(loss, head, parameters, tf.zeros(shape)), parameters)[0] is not None

    found = []
    try:
        tf.function(lambda: found.append(has_gradient()), autograph=False).get_concrete_function()
    except Exception as error:  # the user's function may raise anything
        cure = "write it as loss(y_true, y_pred), in keras.ops"
        raise CoilError(f"the loss fails on actions of shape {shape}: {cause_of(error)}; {cure}") from error
    if not found[0]:
        raise CoilError("the loss has no gradient with respect to y_pred; write it in differentiable keras.ops")

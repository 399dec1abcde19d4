"""The policy as a Keras model: what training trains."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from coil_tf.base.backend import keras, tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.formats import check_version
from coil_tf.policies import keras_layers
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.rows import completed, from_raw
from coil_tf.policies.storage import FORMAT, VERSION
from coil_tf.policies.tensorflow_ops import TensorFlowOps


@keras.saving.register_keras_serializable("coil_tf")
class Policy(keras.Model):
    """Maps raw observations [batch, size] to a TFP distribution, with the scaling and the action bounds inside.

    It is a tanh-Gaussian over amounts, a categorical over the indices of one choice, and their product over a vector
    for a mix. A dict of tensors by name may also hold the log's words, time and masks, as the exports take them,
    and must hold its pictures. A flow's distribution has `sample` and `mode`, and no density. A call has no memory.

    `summary`, `get_config` and `save` work as for any Keras model, and so does `keras.saving.load_model` once `coil_tf`
    is imported. `predict` gives actions, and `fit`, compiled without a loss, clones them by likelihood.

    Args:
        actor: The policy in NumPy. `run.policy` makes this class from a run's.
        precision: The type of the matrix products, `float32` or `bfloat16`.
        **keras_options: Those of `keras.Model`.

    Raises:
        CoilError: If Keras does not run on TensorFlow.

    Example:
        >>> policy = coil_tf.load_run("runs/quick").policy
        >>> tuple(policy(np.zeros((5, 11))).sample().shape)
        (5, 3)
    """

    def __init__(self, actor: Actor | Design, precision: str = "float32", **keras_options: Any) -> None:
        if sys.modules["keras"].Model is not keras.Model:
            raise CoilError("the Keras policy needs KERAS_BACKEND=tensorflow; set it, or use coil_tf.load_policy")
        super().__init__(**{"name": "policy", "dtype": "float32"} | keras_options)
        self.design = design = actor.design if isinstance(actor, Actor) else actor
        self.input_layer = keras_layers.Inputs(design)
        self.vision = keras_layers.Vision(design, precision) if design.spec.cameras else None
        self.encoder = keras_layers.Encoder(design, precision)
        self.head = keras_layers.Head(design, precision)
        self.build((None, design.spec.input_size))
        if isinstance(actor, Actor):
            self.set_weights(list(actor.weights))

    def build(self, input_shape: Any) -> None:
        for layer in self.layers:
            layer.build(input_shape)
            input_shape = layer.compute_output_shape(input_shape)

    def call(self, observations: Any) -> Any:
        rows = self._rows(observations)
        return self.head(self._encoded(rows, None, self._pictures(observations)), rows=rows)

    def parameters(
        self,
        observations: Any,
        past: tf.Tensor = None,
        pictures: Sequence[tf.Tensor] | None = None,
        seed: tf.Tensor = None,
    ) -> Any:
        """Return what the head makes its distribution from. With a step's `seed`, an encoder is in training mode."""
        rows = self._rows(observations)
        pictures = self._pictures(observations) if pictures is None else pictures
        return self.head.parameters(self._encoded(rows, past, pictures, seed), rows)

    def _encoded(
        self, rows: tf.Tensor, past: tf.Tensor, pictures: Sequence[tf.Tensor], seed: tf.Tensor = None
    ) -> tf.Tensor:
        features = self.input_layer(rows, past=past)
        if self.vision:
            features = self.vision(features, pictures=list(pictures), seed=seed)
        return self.encoder(features, seed=seed)

    def _pictures(self, observations: Any) -> list[tf.Tensor]:
        cameras = self.design.spec.cameras
        if cameras and not isinstance(observations, Mapping):
            raise CoilError(f"this policy sees pictures; give a dict with {cameras[0].name!r} among its keys")
        return self.design.vision.reduced(TensorFlowOps(), [observations[camera.name] for camera in cameras])

    def _rows(self, observations: Any) -> tf.Tensor:
        spec, ops = self.design.spec, TensorFlowOps()
        if isinstance(observations, Mapping):
            numbers = [ops.reshape(tf.cast(observations[f.name], tf.float32), f.size) for f in spec.fields]
            masks = {
                m.name: tf.cast(observations[m.name], tf.float32) for m in spec.extras.masks if m.name in observations
            }
            vectors = ops.concat(numbers) if numbers else ops.zeros(observations[spec.cameras[0].name], 0)
            return from_raw(ops, spec, vectors, {**observations, **masks})
        rows = tf.cast(observations, tf.float32)
        if rows.shape.rank > 2:  # a batch of grids
            rows = ops.reshape(rows, math.prod(rows.shape[1:]))
        return rows if rows.shape[-1] == spec.input_size else completed(ops, spec, rows)

    def distribution(self, observations: tf.Tensor) -> Any:
        """Over actions as a batch has them, with amounts in [-1, 1]."""
        return self.design.head.distribution(self.parameters(observations), unit=True)

    def act(self, observations: Any) -> tf.Tensor:
        """Return the deterministic actions, in the user's units or labels.

        Args:
            observations: A batch, as the model takes it.

        Example:
            >>> tuple(coil_tf.load_run("runs/quick").policy.act(np.zeros((5, 11))).shape)
            (5, 3)
        """
        return self.design.limited_action(TensorFlowOps(), self.parameters(observations), self._rows(observations))

    def to_actor(self) -> Actor:
        """Return the same policy, with its present weights, as an `Actor`.

        Example:
            >>> coil_tf.load_run("runs/quick").policy.to_actor()(np.zeros(11)).shape
            (3,)
        """
        return Actor(self.design, tuple(self.get_weights()))

    def predict_step(self, data: Any) -> tf.Tensor:
        return self.act(keras.utils.unpack_x_y_sample_weight(data)[0])

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, sample_weight: Any = None, training: bool = True
    ) -> tf.Tensor:
        """Keras' own would take the distribution for a tensor."""
        actions = tf.reshape(tf.cast(y, y_pred.dtype), [-1, *y_pred.event_shape])
        losses = self.loss(actions, y_pred) if callable(self.loss) else -y_pred.log_prob(actions)
        weighted = losses if sample_weight is None else losses * tf.cast(sample_weight, losses.dtype)
        return sum(self.losses, tf.reduce_mean(weighted))

    def get_config(self) -> Json:
        design = json.loads(json.dumps(self.design.to_json()))  # Keras would wrap each tuple
        return {"name": self.name, "trainable": self.trainable, "format": FORMAT, "version": VERSION, "design": design}

    @classmethod
    def from_config(cls, config: Json, custom_objects: Any = None) -> "Policy":
        check_version(config, FORMAT, VERSION, "the Keras model")
        policy = cls(Design.from_json(config["design"]), name=config["name"])
        policy.trainable = config["trainable"]
        return policy

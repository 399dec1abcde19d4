"""A design's parts as Keras layers, which hold real Keras layers and call them where the design says."""

import functools
from collections.abc import Sequence
from typing import Any

from coil_tf.base.backend import keras, tf
from coil_tf.policies.design import Design, joined
from coil_tf.policies.layers import KerasModel, Layer
from coil_tf.policies.tensorflow_ops import TensorFlowOps


class UsersModel(keras.layers.Layer):
    """One policy's weights for a user's Keras model."""

    def __init__(self, source: KerasModel) -> None:
        super().__init__(name=source.name, dtype="float32", autocast=False)
        self.source = source
        for variable in source.variables:
            options = {"name": variable.name, "trainable": variable.trainable, "constraint": variable.constraint}
            self.add_weight(shape=variable.shape, initializer="zeros", **options)
        self.built = True

    def call(self, x: tf.Tensor, *, seed: tf.Tensor | None = None, training: bool = False) -> tf.Tensor:
        """A `seed` means training. Under Keras' own `fit` there is none, so one is drawn."""
        if seed is None and training and self.trainable:
            seed = tf.random.uniform([2], maxval=2**31, dtype=tf.int64)
        if seed is None:
            return self.source.infer([weight.value for weight in self.weights], x)
        outputs, losses = self.source.train(self.weights, x, seed)
        for loss in losses:
            self.add_loss(loss)
        return outputs


class Part(keras.layers.Layer):
    def __init__(self, design: Design, layers: Sequence[Layer], precision: str, name: str, size: int) -> None:
        super().__init__(name=name, dtype="float32", autocast=False)
        self.design, self._size = design, size
        self.layers: list[Any] = [
            UsersModel(own) if isinstance(own, KerasModel) else own.to_keras(precision) for own in layers
        ]

    def build(self, input_shape: Any) -> None:
        """The inner layers come built. Keras notes the shape, for `summary`."""

    def compute_output_shape(self, input_shape: Any) -> tuple[Any, int]:
        return input_shape[0], self._size

    def ops(self, seed: tf.Tensor | None = None) -> TensorFlowOps:
        ops = TensorFlowOps()
        ops.layers = {
            layer.name: functools.partial(layer.__call__, seed=seed) if isinstance(layer, UsersModel) else layer
            for layer in self.layers
        }
        return ops


class Inputs(Part):
    def __init__(self, design: Design) -> None:
        super().__init__(design, [], "float32", "inputs", design.inputs.size)

    def call(self, rows: tf.Tensor, *, past: tf.Tensor | None = None) -> tf.Tensor:
        return self.design.inputs.compute(self.ops(), rows, past)


class Vision(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.vision.layers, precision, "vision", design.feature_size)

    def call(self, features: tf.Tensor, *, pictures: Sequence[tf.Tensor], seed: tf.Tensor | None = None) -> tf.Tensor:
        ops = self.ops(seed)
        return joined(ops, self.design.inputs, features, self.design.vision.compute(ops, pictures))


class Encoder(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.encoder_layers, precision, "encoder", design.encoder.size(design.feature_size))

    def call(self, inputs: tf.Tensor, *, seed: tf.Tensor | None = None) -> tf.Tensor:
        return self.design.encoder.compute(self.ops(seed), inputs)


class Head(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.head_layers, precision, "head", design.spec.action_size)

    def call(self, features: tf.Tensor, *, rows: tf.Tensor) -> Any:
        return self.design.head.distribution(self.parameters(features, rows))

    def parameters(self, features: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return self.design.head.parameters(self.ops(), features, rows)

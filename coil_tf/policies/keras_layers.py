"""A design's parts as Keras layers, which hold real Keras layers and call them where the design says."""

from collections.abc import Sequence
from typing import Any

from coil_tf.base.backend import keras, tf
from coil_tf.policies.design import Design, joined
from coil_tf.policies.layers import Layer
from coil_tf.policies.tensorflow_ops import TensorFlowOps


class Part(keras.layers.Layer):
    def __init__(self, design: Design, layers: Sequence[Layer], precision: str, name: str, size: int) -> None:
        super().__init__(name=name, dtype="float32", autocast=False)
        self.design, self._size = design, size
        self.layers = [layer.to_keras(precision) for layer in layers]

    def build(self, input_shape: Any) -> None:
        """The inner layers come built. Keras notes the shape, for `summary`."""

    def compute_output_shape(self, input_shape: Any) -> tuple[Any, int]:
        return input_shape[0], self._size

    def ops(self) -> TensorFlowOps:
        ops = TensorFlowOps()
        ops.layers = {layer.name: layer for layer in self.layers}
        return ops


class Inputs(Part):
    def __init__(self, design: Design) -> None:
        super().__init__(design, [], "float32", "inputs", design.inputs.size)

    def call(self, rows: tf.Tensor, *, past: tf.Tensor | None = None) -> tf.Tensor:
        return self.design.inputs.compute(self.ops(), rows, past)


class Vision(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.vision.layers, precision, "vision", design.feature_size)

    def call(self, features: tf.Tensor, *, pictures: Sequence[tf.Tensor]) -> tf.Tensor:
        ops = self.ops()
        return joined(ops, self.design.inputs, features, self.design.vision.compute(ops, pictures))


class Encoder(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.encoder_layers, precision, "encoder", design.encoder.size(design.feature_size))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return self.design.encoder.compute(self.ops(), inputs)


class Head(Part):
    def __init__(self, design: Design, precision: str) -> None:
        super().__init__(design, design.head_layers, precision, "head", design.spec.action_size)

    def call(self, features: tf.Tensor, *, rows: tf.Tensor) -> Any:
        return self.design.head.distribution(self.parameters(features, rows))

    def parameters(self, features: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return self.design.head.parameters(self.ops(), features, rows)

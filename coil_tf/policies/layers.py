"""The layers that hold weights: their shapes, their first values, their maths, and the Keras layer for each."""

from __future__ import annotations

import base64
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coil_tf.base import keras_files
from coil_tf.base.backend import keras, tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.ops import Array, Ops
from coil_tf.policies.tensorflow_ops import TensorFlowOps

HIDDEN_BIAS, OUTPUT_BOUND = 0.1, 1e-3
FIRST_SEED_STREAM, DRAWS_A_STEP = 1024, 4096  # keep a Keras model's random numbers apart from all others


@dataclass(frozen=True)
class Dense:
    name: str
    inputs: int
    units: int
    relu: bool = False
    gain: float | None = None  # of its first outputs' spread over its inputs'; None goes by `initial`'s rule

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.inputs, self.units), (self.units,)]

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        """A hidden kernel is uniform within `hidden_bound`, or 1/sqrt(inputs). An output layer starts near zero."""
        if self.gain is not None:
            return [random.normal(0, self.gain / self.inputs**0.5, self.shapes[0]), np.zeros(self.units)]
        if not self.relu:
            return [random.uniform(-OUTPUT_BOUND, OUTPUT_BOUND, shape) for shape in self.shapes]
        bound = hidden_bound or self.inputs**-0.5
        return [random.uniform(-bound, bound, self.shapes[0]), np.full(self.units, HIDDEN_BIAS)]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        outputs = ops.affine(x, *weights)
        return ops.relu(outputs) if self.relu else outputs

    def to_keras(self, precision: str = "float32") -> keras.layers.Layer:
        """Built, with zeros for weights. Only its products take `precision`; its weights stay float32."""
        layer = keras.layers.Dense(self.units, **_keras_options(self, precision))
        layer.build((None, self.inputs))
        return layer


@dataclass(frozen=True)
class Convolution:
    """A side that is its stride cuts the picture into patches. Any other keeps the picture's edges in view."""

    name: str
    inputs: int
    units: int
    side: int
    stride: int = 1
    relu: bool = True

    @property
    def margin(self) -> int:
        return 0 if self.side == self.stride else self.side // 2

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.side, self.side, self.inputs, self.units), (self.units,)]

    def length_after(self, length: int) -> int:
        return (length + 2 * self.margin - self.side) // self.stride + 1

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        return [random.normal(0, (2 / self.inputs) ** 0.5 / self.side, self.shapes[0]), np.zeros(self.units)]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        outputs = ops.convolve(x, weights[0], weights[1], self.stride, self.margin)
        return ops.relu(outputs) if self.relu else outputs

    def to_keras(self, precision: str = "float32") -> keras.layers.Layer:
        """Keras' "same" has these margins at a stride of 1 only, so a layer with both is not made."""
        assert self.stride == 1 or not self.margin
        padding = "same" if self.margin else "valid"
        options = {"data_format": "channels_last", **_keras_options(self, precision)}
        layer = keras.layers.Conv2D(self.units, self.side, self.stride, padding, **options)
        layer.build((None, None, None, self.inputs))
        return layer


@dataclass(frozen=True, eq=False)
class KerasModel:
    """A user's Keras model, as one layer from a batch to [rows, units].

    The model itself never changes: each call lends it the weights of a policy, so all candidates share it.
    """

    name: str
    content: bytes  # its `.keras` file, with the weights that it started from
    frozen: tuple[int, ...]  # places among `sublayers`; the file has the flags of a subclass's layers wrong

    @cached_property
    def model(self) -> keras.Model:
        model = keras_files.load_model(self.content, "the encoder")
        for place, layer in enumerate(sublayers(model)):
            layer.trainable = place not in self.frozen
        return model

    @cached_property
    def variables(self) -> list[keras.Variable]:
        """Those that a policy has values for, the trainable first. Others, such as counters, stay as they are."""
        floats = [variable for variable in self.model.weights if variable.dtype == "float32"]
        return sorted(floats, key=lambda variable: not variable.trainable)

    @cached_property
    def _constants(self) -> list[tuple[keras.Variable, np.ndarray]]:
        lent = {id(variable) for variable in self.variables}
        with tf.init_scope():
            return [(variable, variable.numpy()) for variable in self.model.variables if id(variable) not in lent]

    @property
    def units(self) -> int:
        return int(self.model.output_shape[-1])

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(variable.shape) for variable in self.variables]

    def initial(self, random: np.random.Generator, hidden_bound: float | None = None) -> list[np.ndarray]:
        return [variable.numpy() for variable in self.variables]

    def compute(self, ops: Ops, weights: Sequence[Array], x: Array) -> Array:
        if isinstance(ops, TensorFlowOps):
            return self.infer(weights, x)
        if not isinstance(ops, NumpyOps):
            raise CoilError("a policy with a Keras encoder runs in TensorFlow only; export it as savedmodel or tflite")
        with tf.device("CPU"):  # as NumPy would: a GPU rounds differently
            if ops not in self._graphs:
                self._graphs[ops] = self.trace(weights)
            return self._graphs[ops](tf.constant(np.asarray(x, np.float32))).numpy()

    @cached_property
    def _graphs(self) -> weakref.WeakKeyDictionary[Ops, Callable[[tf.Tensor], tf.Tensor]]:
        """One for each actor that has acted. Calling the layers eagerly takes many times as long."""
        return weakref.WeakKeyDictionary()

    def trace(self, weights: Sequence[np.ndarray]) -> Any:
        """Return `infer` with these weights as a graph."""
        tensors = [tf.constant(weight) for weight in weights]
        function = tf.function(lambda x: self.infer(tensors, x), autograph=False)
        return function.get_concrete_function(tf.TensorSpec(self.model.input_shape))

    def infer(self, weights: Sequence[Array], x: tf.Tensor) -> tf.Tensor:
        """Return the outputs without dropout, and with the moving statistics of batch normalisation."""
        with keras.StatelessScope([*self._lend(weights), *self._constants]):
            return tf.cast(self.model(x, training=False), tf.float32)

    def train(
        self, weights: Sequence[keras.Variable], x: tf.Tensor, seed: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Return the outputs in training and the regularisers' losses, and update the state among `weights`.

        Dropout follows from `seed`, so that a resumed run repeats it.
        """
        lent, known = self._lend([weight.value for weight in weights]), {id(weight) for weight in self.model.weights}
        generators = [variable for variable in self.model.variables if id(variable) not in known]
        seeds = [
            (variable, tf.cast((seed * [1, DRAWS_A_STEP] + [stream, 0]) % 2**31, variable.dtype))
            for stream, variable in enumerate(generators, FIRST_SEED_STREAM)
        ]
        with keras.StatelessScope([*lent, *self._constants, *seeds], collect_losses=True) as scope:
            before = [scope.get_current_value(variable) for variable in self.variables]
            outputs, losses = self.model(x, training=True), self.model.losses
        for weight, variable, value in zip(weights, self.variables, before, strict=True):
            if scope.get_current_value(variable) is not value:
                weight.assign(scope.get_current_value(variable))
        return tf.cast(outputs, tf.float32), [tf.cast(loss, tf.float32) for loss in losses]

    def _lend(self, weights: Sequence[Array]) -> list[tuple[keras.Variable, tf.Tensor]]:
        """No gradient reaches a weight that is not trainable, whoever optimises the policy."""
        pairs = zip(self.variables, map(tf.convert_to_tensor, weights), strict=True)
        return [(variable, value if variable.trainable else tf.stop_gradient(value)) for variable, value in pairs]

    def save(self, weights: Sequence[np.ndarray]) -> bytes:
        """Return a `.keras` file of the model with these weights."""
        copy = KerasModel(self.name, self.content, self.frozen)
        for variable, weight in zip(copy.variables, weights, strict=True):
            variable.assign(weight)
        return keras_files.save_model(copy.model)

    def to_json(self) -> Json:
        return {"name": self.name, "keras_file": base64.b64encode(self.content).decode(), "frozen": list(self.frozen)}

    @classmethod
    def from_json(cls, content: Json) -> KerasModel:
        return cls(str(content["name"]), base64.b64decode(content["keras_file"]), tuple(map(int, content["frozen"])))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return KerasModel, (self.name, self.content, self.frozen)


def sublayers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Return a layer and all those within it, each before its own. Keras has no public way to."""
    return list(layer._flatten_layers())


Layer = Dense | Convolution | KerasModel


def _keras_options(layer: Dense | Convolution, precision: str) -> dict[str, str | None]:
    return {
        "name": layer.name,
        "activation": "relu" if layer.relu else None,
        "kernel_initializer": "zeros",
        "dtype": "mixed_bfloat16" if precision == "bfloat16" else "float32",
    }


def initial_weights(
    layers: Sequence[Layer], random: np.random.Generator, hidden_bound: float | None = None
) -> tuple[np.ndarray, ...]:
    return tuple(weight.astype(np.float32) for layer in layers for weight in layer.initial(random, hidden_bound))

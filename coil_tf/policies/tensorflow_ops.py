"""The operations in TensorFlow: core ones only, so that a served model needs neither this package nor TFP."""

from collections.abc import Mapping, Sequence

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.policies.ops import NO_LABEL, NORM_EPSILON, Array, RandomOps, RawOps
from coil_tf.schema.matching import spelling_aside, usual_spellings

SMALLEST_UNIFORM = 1e-20
TENSORFLOW_NAMES = {"floor_divide": "floordiv", "remainder": "floormod", "power": "pow", "absolute": "abs"}
LABEL_TYPES = {str: "string", int: "int64", float: "float32"}


class TensorFlowOps(RandomOps, RawOps):
    def __init__(self, seed: int | None = None) -> None:
        self._seed = seed

    def affine(self, x: Array, kernel: Array, bias: Array) -> Array:
        return tf.nn.bias_add(tf.matmul(x, kernel), bias)

    def relu(self, x: Array) -> Array:
        return tf.nn.relu(x)

    def tanh(self, x: Array) -> Array:
        return tf.tanh(x)

    def exp(self, x: Array) -> Array:
        return tf.exp(x)

    def sin(self, x: Array) -> Array:
        return tf.sin(x)

    def softmax(self, x: Array) -> Array:
        return tf.nn.softmax(x)

    def clip(self, x: Array, low: Array | float, high: Array | float) -> Array:
        return tf.minimum(tf.maximum(x, low), high)

    def zeros(self, like: Array, columns: int) -> Array:
        return tf.zeros([like.shape[0] or tf.shape(like)[0], columns])

    def concat(self, parts: Sequence[Array]) -> Array:
        return tf.concat(parts, -1)

    def reshape(self, x: Array, *row_shape: int) -> Array:
        return tf.reshape(x, [-1, *row_shape])

    def columns(self, x: Array, start: int, stop: int) -> Array:
        return x if (start, stop) == (0, x.shape[-1]) else x[:, start:stop]

    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        return tf.gather(tf.constant(labels, LABEL_TYPES[type(labels[0])]), tf.argmax(scores, -1))

    def index_of(self, words: Array, labels: Sequence[str]) -> Array:
        return self._looked_up(_as_text(words), usual_spellings(labels))

    def _looked_up(self, words: Array, indices: Mapping[str, float]) -> Array:
        matches = tf.cast(tf.equal(tf.reshape(words, [-1, 1]), tf.constant([list(indices)])), tf.float32)
        return tf.reduce_sum(matches * (np.array(list(indices.values()), np.float32) + 1), -1, keepdims=True) - 1

    def remainder(self, whole_numbers: Array, divisor: int) -> Array:
        column = tf.reshape(tf.cast(whole_numbers, tf.int64), [-1, 1])
        return tf.cast(column % divisor, tf.float32)

    def silu(self, x: Array) -> Array:
        return x * tf.sigmoid(x)

    def normalised(self, x: Array) -> Array:
        return x * tf.math.rsqrt(tf.reduce_mean(tf.square(x), -1, keepdims=True) + NORM_EPSILON)

    def convolve(self, pictures: Array, kernel: Array, bias: Array, stride: int, margin: int) -> Array:
        padded = tf.pad(pictures, [(0, 0), (margin, margin), (margin, margin), (0, 0)]) if margin else pictures
        return tf.nn.bias_add(tf.nn.conv2d(padded, kernel, stride, "VALID"), bias)

    def pooled(self, pictures: Array, factor: int) -> Array:
        floats = tf.cast(pictures, tf.float32)
        return floats if factor == 1 else tf.nn.avg_pool2d(floats, factor, factor, "VALID")

    def channels_first(self, pictures: Array) -> Array:
        return tf.transpose(pictures, [0, 3, 1, 2])

    def constant(self, value: float) -> Array:
        return tf.constant(value, tf.float32)

    def elementwise(self, operator: str, *operands: Array) -> Array:
        if operator == "choose":
            return tf.where(tf.not_equal(operands[0], 0.0), *operands[1:])
        return tf.cast(getattr(tf.math, TENSORFLOW_NAMES.get(operator, operator))(*operands), tf.float32)

    def as_float32(self, x: Array) -> Array:
        return tf.cast(x, tf.float32)

    def normal_like(self, x: Array) -> Array:
        return tf.random.normal(tf.shape(x), seed=self._seed)

    def gumbel_like(self, x: Array) -> Array:
        uniform = tf.random.uniform(tf.shape(x), SMALLEST_UNIFORM, 1.0, seed=self._seed)
        return -tf.math.log(-tf.math.log(uniform))


class ExportOps(TensorFlowOps):
    """An input of NaN gives no plausible action."""

    def relu(self, x: Array) -> Array:
        return tf.maximum(x, 0.0)  # some processors' ReLU turns NaN into 0

    def best(self, scores: Array, labels: Sequence[int | float | str]) -> Array:
        kind, unknown = type(labels[0]), tf.math.is_nan(tf.reduce_sum(scores, -1))
        places = tf.where(unknown, tf.constant(len(labels), tf.int64), tf.argmax(scores, -1))
        return tf.gather(tf.constant([*labels, NO_LABEL[kind]], LABEL_TYPES[kind]), places)


class LiteOps(ExportOps):
    """For a graph that is converted to TFLite."""

    loses_nan = True


class ServingOps(ExportOps):
    """With TensorFlow's operations on text, which TFLite lacks, words are read in any case and spacing."""

    def index_of(self, words: Array, labels: Sequence[str]) -> Array:
        loose = {spelling_aside(label): float(place) for place, label in enumerate(labels) if len(label) > 1}
        spaced = tf.strings.regex_replace(tf.strings.lower(_as_text(words), "utf-8"), r"[\s\p{Z}]+", " ")
        typed = super().index_of(words, labels)
        tidy = tf.strings.regex_replace(spaced, r"^ |\.? ?$|[\x{200b}\x{feff}]", "")
        return tf.where(typed < 0, self._looked_up(tidy, loose), typed) if loose else typed


def _as_text(words: Array) -> Array:
    """A task's index may come as a number."""
    tensor = tf.convert_to_tensor(words)
    return tensor if tensor.dtype == tf.string else tf.strings.as_string(tf.cast(tensor, tf.int64))

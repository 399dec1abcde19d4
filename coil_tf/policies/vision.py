"""From pictures to features: a few convolutions for each camera, and where each of their channels peaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coil_tf.base.files import Json
from coil_tf.logs.fields import Camera
from coil_tf.policies.layers import Convolution, KerasModel
from coil_tf.policies.ops import Array, Ops

POINTS = 32
REACH = 3.0  # the points' coordinates span this much either way, about as standardised numbers do
LEAST_PATCHES = 16  # along a side


@dataclass(frozen=True)
class Vision:
    """The user's Keras `models`, one for each camera, take the place of the convolutions.

    With several `frames`, a camera's pictures are stacked along the channels, newest first, and the earlier ones enter
    as differences. Where there was no earlier picture, the oldest is repeated.
    """

    cameras: tuple[Camera, ...] = ()
    means: tuple[tuple[float, ...], ...] = ()  # of each camera's channels
    spreads: tuple[tuple[float, ...], ...] = ()
    models: tuple[KerasModel, ...] = ()
    frames: int = 1

    @property
    def memory_size(self) -> int:
        return (self.frames - 1) * sum(math.prod(camera.reduced_shape) for camera in self.cameras)

    @property
    def size(self) -> int:
        return sum(model.units for model in self.models) or 2 * POINTS * len(self.cameras)

    @property
    def layers(self) -> Sequence[Convolution | KerasModel]:
        return self.models or [layer for index in range(len(self.cameras)) for layer in self._layers_of(index)]

    def _layers_of(self, index: int) -> list[Convolution]:
        height, width, channels = self.cameras[index].reduced_shape
        patch, name = int(np.clip(min(height, width) // LEAST_PATCHES, 1, 4)), f"camera_{index}"
        return [
            Convolution(f"{name}_patches", channels * self.frames, 32, patch, patch),
            Convolution(f"{name}_halves", 32, 64, 2, 2),
            Convolution(f"{name}_near", 64, 64, 3),
            Convolution(f"{name}_points", 64, POINTS, 3, relu=False),
        ]

    def reduced(self, ops: Ops, pictures: Sequence[Array]) -> list[Array]:
        """From a camera's own uint8 pictures to what `compute` takes."""
        pooled = [ops.pooled(own, camera.factor) for camera, own in zip(self.cameras, pictures, strict=True)]
        return pooled if self.frames == 1 else [ops.concat([own] * self.frames) for own in pooled]

    def recall(self, ops: Ops, pictures: Sequence[Array], memory: Array) -> tuple[list[Array], Array]:
        """Return reduced pictures with their earlier frames from `memory`, and the next memory.

        It holds each pixel's value plus 1, so that zeros stand for no picture.
        """
        stacks, following, start = [], [], 0
        for camera, own in zip(self.cameras, pictures, strict=True):
            height, width, channels = camera.reduced_shape
            kept = channels * (self.frames - 1)
            pixels, size = ops.reshape(own, channels + kept), height * width * kept
            stored = ops.reshape(ops.columns(memory, start, start + size), kept)
            known, repeated = ops.clip(stored, 0.0, 1.0), ops.columns(pixels, channels, channels + kept)
            stack = ops.concat([ops.columns(pixels, 0, channels), repeated + (stored - 1.0 - repeated) * known])
            stacks.append(ops.reshape(stack, height, width, channels + kept))
            following.append(ops.reshape(ops.columns(stack, 0, kept) + 1.0, size))
            start += size
        return stacks, ops.concat(following)

    def compute(self, ops: Ops, pictures: Sequence[Array]) -> list[Array]:
        """Return each camera's features."""
        features = []
        for index, x in zip(range(len(self.cameras)), pictures, strict=True):
            x = self._standardised(ops, index, x)
            features.append(ops.layers[self.models[index].name](x) if self.models else self._points(ops, index, x))
        return features

    def _standardised(self, ops: Ops, index: int, x: Array) -> Array:
        height, width, channels = self.cameras[index].reduced_shape
        means, gains = np.array(self.means[index], np.float32), 1 / np.array(self.spreads[index], np.float32)
        if self.frames == 1:  # by whole lines: TensorFlow is several times as slow over an axis of three
            scaled = (ops.reshape(x, width * channels) - np.tile(means, width)) * np.tile(gains, width)
        else:
            differences = np.eye(self.frames, k=1) - np.diag([-1] + [1] * (self.frames - 1))
            kernel = np.kron(differences, np.diag(gains)).astype(np.float32)
            bias = np.pad(-means * gains, (0, len(kernel) - channels))
            scaled = ops.affine(ops.reshape(x, len(kernel)), kernel, bias)
        return ops.reshape(scaled, height, width, channels * self.frames)

    def _points(self, ops: Ops, index: int, x: Array) -> Array:
        """Return the expected place of each channel: the spatial soft-argmax of Finn et al. (2016)."""
        height, width, _ = self.cameras[index].reduced_shape
        for layer in self._layers_of(index):
            x, height, width = ops.layers[layer.name](x), layer.length_after(height), layer.length_after(width)
        shares = ops.softmax(ops.reshape(ops.channels_first(ops.as_float32(x)), height * width))
        places = np.meshgrid(*(np.linspace(-REACH, REACH, side) for side in (height, width)), indexing="ij")
        grid = np.reshape(places, (2, -1)).T.astype(np.float32)
        return ops.reshape(ops.affine(shares, grid, np.zeros(2, np.float32)), 2 * POINTS)

    def to_json(self) -> Json:
        models = {"models": [model.to_json() for model in self.models]} if self.models else {}
        frames = {"frames": self.frames} if self.frames > 1 else {}
        return {"means": self.means, "spreads": self.spreads, **models, **frames}

    @classmethod
    def from_json(cls, cameras: tuple[Camera, ...], content: Json) -> "Vision":
        means, spreads = (tuple(map(tuple, content.get(name, ()))) for name in ("means", "spreads"))
        models = tuple(map(KerasModel.from_json, content.get("models", ())))
        return cls(cameras, means, spreads, models, int(content.get("frames", 1)))

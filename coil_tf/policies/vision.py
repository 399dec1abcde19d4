"""From pictures to features: a few convolutions for each camera, and where each of their channels peaks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coil_tf.base.files import Json
from coil_tf.logs.fields import Camera
from coil_tf.policies.layers import Convolution
from coil_tf.policies.ops import Array, Ops

POINTS = 32
REACH = 3.0  # the points' coordinates span this much either way, about as standardised numbers do
LEAST_PATCHES = 16  # along a side


@dataclass(frozen=True)
class Vision:
    cameras: tuple[Camera, ...] = ()
    means: tuple[tuple[float, ...], ...] = ()  # of each camera's channels
    spreads: tuple[tuple[float, ...], ...] = ()

    @property
    def size(self) -> int:
        return 2 * POINTS * len(self.cameras)

    @property
    def layers(self) -> list[Convolution]:
        return [layer for index in range(len(self.cameras)) for layer in self._layers_of(index)]

    def _layers_of(self, index: int) -> list[Convolution]:
        height, width, channels = self.cameras[index].reduced_shape
        patch, name = int(np.clip(min(height, width) // LEAST_PATCHES, 1, 4)), f"camera_{index}"
        return [
            Convolution(f"{name}_patches", channels, 32, patch, patch),
            Convolution(f"{name}_halves", 32, 64, 2, 2),
            Convolution(f"{name}_near", 64, 64, 3),
            Convolution(f"{name}_points", 64, POINTS, 3, relu=False),
        ]

    def reduced(self, ops: Ops, pictures: Sequence[Array]) -> list[Array]:
        """From a camera's own uint8 pictures to what `compute` takes."""
        return [ops.pooled(own, camera.factor) for camera, own in zip(self.cameras, pictures, strict=True)]

    def compute(self, ops: Ops, pictures: Sequence[Array]) -> list[Array]:
        """The spatial soft-argmax of Finn et al. (2016): the expected place of each channel."""
        features = []
        for index, (camera, x) in enumerate(zip(self.cameras, pictures, strict=True)):
            x = (x - np.array(self.means[index], np.float32)) * (1 / np.array(self.spreads[index], np.float32))
            height, width, _ = camera.reduced_shape
            for layer in self._layers_of(index):
                x, height, width = ops.layers[layer.name](x), layer.length_after(height), layer.length_after(width)
            shares = ops.softmax(ops.reshape(ops.channels_first(ops.as_float32(x)), height * width))
            places = np.meshgrid(*(np.linspace(-REACH, REACH, side) for side in (height, width)), indexing="ij")
            grid = np.reshape(places, (2, -1)).T.astype(np.float32)
            features.append(ops.reshape(ops.affine(shares, grid, np.zeros(2, np.float32)), 2 * POINTS))
        return features

    def to_json(self) -> Json:
        return {"means": self.means, "spreads": self.spreads}

    @classmethod
    def from_json(cls, cameras: tuple[Camera, ...], content: Json) -> "Vision":
        return cls(cameras, *(tuple(map(tuple, content.get(name, ()))) for name in ("means", "spreads")))

"""A head for actions with rotations among them.

One rotation can be written in two ways, as q and -q or as π and -π, and the mean of those is neither. So an inner head
predicts numbers that have one value for each rotation: an angle's sine and cosine, and the ten products of a
quaternion's parts. The quaternion is then the main eigenvector of those products (Markley et al., 2007).
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.files import Json
from coil_tf.data.rotations import Angle, Quaternion, align
from coil_tf.data.spec import Spec
from coil_tf.policies.head import Head, Noise, Output
from coil_tf.policies.inputs import PAIRS, PHASES, quaternion_products
from coil_tf.policies.layers import Dense
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.tensorflow_ops import TensorFlowOps

SECTORS, NEWTON_STEPS, POWER_STEPS = 16, 2, 3


@dataclass(frozen=True)
class Rotating(Head):
    """The inner head's actions are the other columns, and then the rotations' features."""

    inner: Json = field(default_factory=dict)  # the inner head, as it is stored
    angles: tuple[Angle, ...] = ()
    quaternions: tuple[Quaternion, ...] = ()
    centres: tuple[float, ...] = ()  # of each feature's bounds
    radii: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        """Stored rotations come as lists."""
        object.__setattr__(self, "angles", tuple(Angle(*own) for own in self.angles))
        object.__setattr__(self, "quaternions", tuple(Quaternion(c, tuple(r), b) for c, r, b in self.quaternions))

    @cached_property
    def head(self) -> Head:
        return Head.from_json(self.inner_spec, self.inner)

    @cached_property
    def others(self) -> list[int]:
        """The action columns that belong to no rotation."""
        turned = {angle.column for angle in self.angles} | {q.column + n for q in self.quaternions for n in range(4)}
        return [column for column in range(self.spec.action_size) if column not in turned]

    @cached_property
    def inner_spec(self) -> Spec:
        spec, centres, radii = self.spec, np.array(self.centres), np.array(self.radii)
        names = [spec.action_names[column] for column in self.others]
        return dataclasses.replace(
            spec,
            action_names=(*names, *(f"rotation feature {index}" for index in range(len(centres)))),
            low=(*(spec.low[column] for column in self.others), *(centres - radii).tolist()),
            high=(*(spec.high[column] for column in self.others), *(centres + radii).tolist()),
        )

    @property
    def has_own_objective(self) -> bool:  # type: ignore[override]
        return self.head.has_own_objective

    def outputs(self) -> list[Output]:
        return self.head.outputs()

    def layers(self, features: int) -> list[Dense]:
        return self.head.layers(features)

    def parameters(self, ops: Ops, features: Array, rows: Array) -> Array:
        return self.head.parameters(ops, features, rows)

    def act(self, ops: Ops, parameters: Array) -> Array:
        return self.decode(ops, self.head.act(ops, parameters))

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        return self.decode(ops, self.head.sample(ops, parameters))

    def probabilities(self, ops: Ops, parameters: Array) -> dict[str, Array]:
        return self.head.probabilities(ops, parameters)

    def distribution(self, parameters: tf.Tensor, unit: bool = False) -> Any:
        """The density is that of the features."""
        from coil_tf.policies.distributions import Decoded

        encode, decode = (partial(function, TensorFlowOps(), unit=unit) for function in (self.encode, self.decode))
        return Decoded(self.head.distribution(parameters, unit), encode, decode, self.spec.action_size)

    def log_probs(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self.head.log_probs(parameters, self.encode_batch(TensorFlowOps(), actions))

    def closeness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        return self.head.closeness(parameters, self.encode_batch(TensorFlowOps(), actions))

    def objective(self, parameters: tf.Tensor, actions: tf.Tensor, noise: Noise) -> tf.Tensor:
        return self.head.objective(parameters, self.encode_batch(TensorFlowOps(), actions), noise)

    def with_spread(self, parameters: np.ndarray, actions: np.ndarray) -> Self:
        measured = self.head.with_spread(parameters, self.encode_batch(NumpyOps(), actions))
        return dataclasses.replace(self, inner=measured.to_json())

    def features(self, ops: Ops, actions: Array) -> Array:
        """Return the features of the rotations among one step's actions, which are in the user's units."""
        phases = np.array(PHASES, np.float32)
        parts = [ops.sin(ops.columns(actions, c, c + 1) * (2 * math.pi / turn) + phases) for c, turn, _ in self.angles]
        parts += [quaternion_products(ops, ops.columns(actions, q.column, q.column + 4)) for q in self.quaternions]
        return ops.concat(parts)

    def encode(self, ops: Ops, actions: Array, unit: bool = False) -> Array:
        """Return one step's actions as the inner head has them. With `unit`, both are as in a batch."""
        features = self.features(ops, actions * self.spec.action_radius + self.spec.action_centre if unit else actions)
        if unit:
            features = (features - np.array(self.centres, np.float32)) * (1 / np.array(self.radii, np.float32))
        return ops.concat([*(ops.columns(actions, column, column + 1) for column in self.others), features])

    def encode_batch(self, ops: Ops, actions: Array) -> Array:
        """As `encode`, for all the steps of a batch's chunks."""
        encoded = self.encode(ops, ops.reshape(actions, self.spec.action_size), unit=True)
        return ops.reshape(encoded, self.planned * self.inner_spec.action_size)

    def decode(self, ops: Ops, values: Array, unit: bool = False) -> Array:
        """Undo `encode`. Features that fit no rotation give the nearest one."""
        parts = {column: ops.columns(values, place, place + 1) for place, column in enumerate(self.others)}
        features = ops.columns(values, len(self.others), self.inner_spec.action_size)
        if unit:
            features = features * np.array(self.radii, np.float32) + np.array(self.centres, np.float32)
        rotations, start = {}, 2 * len(self.angles)
        for place, angle in enumerate(self.angles):
            rotations[angle.column, 1] = _to_angle(ops, ops.columns(features, 2 * place, 2 * place + 2), angle)
        for place, quaternion in enumerate(self.quaternions):
            products = ops.columns(features, start + place * len(PAIRS), start + (place + 1) * len(PAIRS))
            rotations[quaternion.column, 4] = _to_quaternion(ops, products, quaternion)
        for (column, size), value in rotations.items():
            own, (low, high) = slice(column, column + size), self.spec.float32_bounds()
            value = ops.clip(value, low[own], high[own])
            parts[column] = (
                (value - self.spec.action_centre[own]) * (1 / self.spec.action_radius[own]) if unit else value
            )
        return ops.concat([parts[column] for column in sorted(parts)])


def _to_angle(ops: Ops, waves: Array, angle: Angle) -> Array:
    """The arc tangent, which not every runtime has: the nearest sector's middle, refined by Newton's method."""
    middles = 2 * math.pi * (angle.lowest / angle.turn + (np.arange(SECTORS) + 0.5) / SECTORS)
    directions = np.array([np.sin(middles), np.cos(middles)], np.float32)
    unit = ops.normalised(waves) * 0.5**0.5
    sine, cosine = ops.columns(unit, 0, 1), ops.columns(unit, 1, 2)
    sector = _best_column(ops, ops.affine(waves, directions, np.zeros(SECTORS, np.float32)), SECTORS)
    radians = sector * (2 * math.pi / SECTORS) + float(middles[0])
    for _ in range(NEWTON_STEPS):
        radians = radians + sine * ops.sin(radians + math.pi / 2) - cosine * ops.sin(radians)
    return radians * (angle.turn / (2 * math.pi))


def _to_quaternion(ops: Ops, products: Array, quaternion: Quaternion) -> Array:
    """Power iteration from the largest part. The sign is that of the log's most typical quaternion."""

    def times(x: Array, kernel: np.ndarray) -> Array:
        return ops.affine(x, kernel.astype(np.float32), np.zeros(kernel.shape[1], np.float32))

    entries = np.array([[{row, column} == set(pair) for row, column in np.ndindex(4, 4)] for pair in PAIRS])
    matrix, diagonal = times(products, entries), times(products, entries[:, ::5])
    vector = ops.one_hot(_best_column(ops, diagonal, 4), 4)
    for _ in range(POWER_STEPS):
        vector = ops.normalised(times(matrix * times(vector, np.tile(np.eye(4), 4)), np.eye(4).repeat(4, axis=0)))
    reference = np.array(quaternion.reference)
    is_aligned = _best_column(ops, times(vector, np.column_stack([-reference, reference])), 2)
    return vector * (is_aligned - 0.5)  # four normalised values have a length of 2


def _best_column(ops: Ops, scores: Array, count: int) -> Array:
    return ops.reshape(ops.best(scores, [float(index) for index in range(count)]), 1)


def inner_head(head: Head) -> Head:
    """Return the head that holds the layers."""
    return head.head if isinstance(head, Rotating) else head


def written_like(head: Head, actions: dict[str, np.ndarray], logged: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a head's actions by name, with each rotation written in the way that is nearest to the logged one."""
    if not isinstance(head, Rotating):
        return actions
    names = head.spec.action_names
    own, theirs = (np.column_stack([side[name] for name in names]).astype(np.float64) for side in (actions, logged))
    own = np.broadcast_to(own, theirs.shape).copy()  # one row may stand for all
    align(own, head.quaternions, theirs)
    for column, turn, _ in head.angles:
        own[:, column] += turn * np.rint((theirs[:, column] - own[:, column]) / turn)
    return dict(zip(names, own.T, strict=True))


HEAD = Rotating

"""A policy without its weights: the one description that every runtime follows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.head import Head
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import Dense, Layer
from coil_tf.policies.limits.limiter import Limiter, Readings
from coil_tf.policies.limits.options import Limits
from coil_tf.policies.ops import Array, Ops
from coil_tf.policies.vision import Vision

SomeOps = TypeVar("SomeOps", bound=Ops)


@dataclass(frozen=True, eq=False)
class Design:
    inputs: Inputs
    encoder: Encoder
    head: Head
    vision: Vision = field(default_factory=Vision)
    limits: Limits = field(default_factory=Limits)

    @functools.cached_property
    def limiter(self) -> Limiter:
        return Limiter(self.limits, self.inputs, self.spec)

    @property
    def spec(self) -> Spec:
        return self.head.spec

    @property
    def feature_size(self) -> int:
        return self.inputs.size + self.vision.size

    @property
    def encoder_layers(self) -> list[Layer]:
        return self.encoder.layers(self.feature_size)

    @property
    def head_layers(self) -> list[Dense]:
        return self.head.layers(self.encoder.size(self.feature_size))

    @property
    def layers(self) -> list[Layer]:
        """In the order of the weights."""
        return [*self.vision.layers, *self.encoder_layers, *self.head_layers]

    def bind(self, ops: SomeOps, weights: Sequence[Array]) -> SomeOps:
        """Give a runtime the layers, on `weights` of its own kind."""
        remaining = iter(weights)
        ops.layers = {
            layer.name: functools.partial(layer.compute, ops, [next(remaining) for _ in layer.shapes])
            for layer in self.layers
        }
        return ops

    def parameters(self, ops: Ops, rows: Array, past: Array = None, pictures: Sequence[Array] = ()) -> Array:
        """`rows` hold the observation, and then the extras. `pictures` are as `Vision.reduced` gives them."""
        features = joined(ops, self.inputs, self.inputs.compute(ops, rows, past), self.vision.compute(ops, pictures))
        return self.head.parameters(ops, self.encoder.compute(ops, features), rows)

    def act(self, ops: Ops, rows: Array, past: Array = None, pictures: Sequence[Array] = ()) -> Array:
        return self.limited_action(ops, self.parameters(ops, rows, past, pictures), rows)

    def limited_action(self, ops: Ops, parameters: Array, rows: Array) -> Array:
        """Return the head's action within the limits, as on an episode's first step."""
        return self.limiter.act(ops, lambda ops: self.head.act(ops, parameters), Readings(rows)).action

    def to_json(self) -> Json:
        parts = ("spec", "inputs", "encoder", "head", "vision", *(["limits"] if self.limits else []))
        return {name: getattr(self, name).to_json() for name in parts}

    @classmethod
    def from_json(cls, content: Json) -> "Design":
        spec = Spec.from_json(content["spec"])
        head = Head.from_json(spec, content["head"])
        return cls(
            Inputs.from_json(spec, content["inputs"]),
            Encoder.from_json(content["encoder"]),
            head,
            Vision.from_json(spec.cameras, content.get("vision", {})),
            Limits().updated(content.get("limits", {})),
        )


def joined(ops: Ops, inputs: Inputs, features: Array, points: Sequence[Array]) -> Array:
    parts = [features, *points] if inputs.size else points
    return ops.concat(parts) if len(parts) > 1 else parts[0]

"""A policy without its weights: the one description that every runtime follows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.head import Head
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops

SomeOps = TypeVar("SomeOps", bound=Ops)


@dataclass(frozen=True, eq=False)
class Design:
    inputs: Inputs
    encoder: Encoder
    head: Head

    @property
    def spec(self) -> Spec:
        return self.head.spec

    @property
    def encoder_layers(self) -> list[Dense]:
        return self.encoder.layers(self.inputs.size)

    @property
    def head_layers(self) -> list[Dense]:
        return self.head.layers(self.encoder.size(self.inputs.size))

    @property
    def layers(self) -> list[Dense]:
        """In the order of the weights."""
        return self.encoder_layers + self.head_layers

    def bind(self, ops: SomeOps, weights: Sequence[Array]) -> SomeOps:
        """Give a runtime the layers, on `weights` of its own kind."""
        remaining = iter(weights)
        ops.layers = {
            layer.name: functools.partial(layer.compute, ops, [next(remaining) for _ in layer.shapes])
            for layer in self.layers
        }
        return ops

    def parameters(self, ops: Ops, rows: Array) -> Array:
        """`rows` hold the observation, and then the extras."""
        return self.head.parameters(ops, self.encoder.compute(ops, self.inputs.compute(ops, rows)), rows)

    def act(self, ops: Ops, rows: Array) -> Array:
        return self.head.act(ops, self.parameters(ops, rows))

    def to_json(self) -> Json:
        return {name: getattr(self, name).to_json() for name in ("spec", "inputs", "encoder", "head")}

    @classmethod
    def from_json(cls, content: Json) -> "Design":
        spec = Spec.from_json(content["spec"])
        head = Head.from_json(spec, content["head"])
        return cls(Inputs.from_json(spec, content["inputs"]), Encoder.from_json(content["encoder"]), head)

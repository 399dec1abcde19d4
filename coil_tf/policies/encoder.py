"""The layers between the inputs and the head."""

from dataclasses import dataclass
from itertools import pairwise

from coil_tf.base.files import Json
from coil_tf.policies.layers import Dense
from coil_tf.policies.ops import Array, Ops


@dataclass(frozen=True)
class Encoder:
    """Dense layers with ReLU."""

    hidden: tuple[int, ...]

    def layers(self, inputs: int) -> list[Dense]:
        sizes = pairwise((inputs, *self.hidden))
        return [Dense(f"hidden_{index}", *size, relu=True) for index, size in enumerate(sizes)]

    def size(self, inputs: int) -> int:
        return self.hidden[-1] if self.hidden else inputs

    def compute(self, ops: Ops, x: Array) -> Array:
        for index in range(len(self.hidden)):
            x = ops.layers[f"hidden_{index}"](x)
        return x

    def to_json(self) -> Json:
        return {"hidden": list(self.hidden)}

    @classmethod
    def from_json(cls, content: Json) -> "Encoder":
        return cls(tuple(map(int, content["hidden"])))

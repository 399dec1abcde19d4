"""The layers between the inputs and the head."""

from dataclasses import dataclass
from itertools import pairwise

from coil_tf.base.files import Json
from coil_tf.policies.layers import Dense, KerasModel, Layer
from coil_tf.policies.ops import Array, Ops


@dataclass(frozen=True)
class Encoder:
    """The user's Keras model, if there is one, and then dense layers with ReLU."""

    hidden: tuple[int, ...]
    model: KerasModel | None = None

    def layers(self, inputs: int) -> list[Layer]:
        return [self.model, *self.dense_layers(self.model.units)] if self.model else [*self.dense_layers(inputs)]

    def dense_layers(self, inputs: int) -> list[Dense]:
        sizes = pairwise((inputs, *self.hidden))
        return [Dense(f"hidden_{index}", *size, relu=True) for index, size in enumerate(sizes)]

    def size(self, inputs: int) -> int:
        layers = self.layers(inputs)
        return layers[-1].units if layers else inputs

    def compute(self, ops: Ops, x: Array) -> Array:
        if self.model:
            x = ops.layers[self.model.name](x)
        for index in range(len(self.hidden)):
            x = ops.layers[f"hidden_{index}"](x)
        return x

    def to_json(self) -> Json:
        return {"hidden": list(self.hidden)} | ({"model": self.model.to_json()} if self.model else {})

    @classmethod
    def from_json(cls, content: Json) -> "Encoder":
        model = KerasModel.from_json(content["model"]) if "model" in content else None
        return cls(tuple(map(int, content["hidden"])), model)

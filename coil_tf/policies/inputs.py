"""From raw observations to what an encoder takes."""

from dataclasses import dataclass

import numpy as np

from coil_tf.base.files import Json
from coil_tf.policies.ops import Array, Ops

LARGEST_INPUT = 1e12  # keeps every layer finite, whatever is sent


@dataclass(frozen=True, eq=False)
class Inputs:
    shift: np.ndarray
    gain: np.ndarray  # 0 for a column that is ignored

    @property
    def size(self) -> int:
        return len(self.shift)

    def compute(self, ops: Ops, observations: Array) -> Array:
        return ops.clip((observations - self.shift) * self.gain, -LARGEST_INPUT, LARGEST_INPUT)

    def to_json(self) -> Json:
        return {"shift": self.shift.tolist(), "gain": self.gain.tolist()}

    @classmethod
    def from_json(cls, content: Json) -> "Inputs":
        return cls(np.array(content["shift"], np.float32), np.array(content["gain"], np.float32))

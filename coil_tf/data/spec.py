"""What a dataset's observations and actions are."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from coil_tf.base.files import Json
from coil_tf.logs.fields import Field, Label


@dataclass(frozen=True)
class Spec:
    """Observations are `fields` joined in order. Actions have bounds per column, or else `labels`."""

    fields: tuple[Field, ...]
    action_names: tuple[str, ...]
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    labels: tuple[Label, ...] = ()

    @property
    def observation_size(self) -> int:
        return sum(f.size for f in self.fields)

    @property
    def action_size(self) -> int:
        """Columns that an action takes: 1 for a discrete one, which is stored as its label's index."""
        return len(self.action_names)

    @property
    def discrete(self) -> bool:
        return bool(self.labels)

    @property
    def action_centre(self) -> np.ndarray:
        return ((np.array(self.high) + np.array(self.low)) / 2).astype(np.float32)

    @property
    def action_radius(self) -> np.ndarray:
        return ((np.array(self.high) - np.array(self.low)) / 2).astype(np.float32)

    def float32_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds rounded inwards: float32(0.1) lies above 0.1."""
        low, high = np.array(self.low, np.float32), np.array(self.high, np.float32)
        inner_low = np.where(low < np.array(self.low), np.nextafter(low, np.float32(np.inf)), low)
        inner_high = np.where(high > np.array(self.high), np.nextafter(high, np.float32(-np.inf)), high)
        room = inner_low <= inner_high
        return np.where(room, inner_low, low), np.where(room, inner_high, high)

    def to_unit(self, actions: np.ndarray) -> np.ndarray:
        """Continuous actions clipped to the bounds and scaled to [-1, 1]; discrete ones as they are."""
        if self.discrete:
            return actions
        radius = self.action_radius
        return np.clip((actions - self.action_centre) / np.where(radius > 0, radius, np.float32(np.inf)), -1, 1)

    def describe(self) -> str:
        actions = f"one of {len(self.labels)} actions" if self.discrete else f"{self.action_size} continuous actions"
        return f"{self.observation_size} observation values and {actions}"

    def to_json(self) -> Json:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, content: Json) -> "Spec":
        spec = cls(
            tuple(Field(str(f["name"]), int(f["size"])) for f in content["fields"]),
            tuple(map(str, content["action_names"])),
            tuple(map(float, content["low"])),
            tuple(map(float, content["high"])),
            tuple(content["labels"]),
        )
        if not spec.discrete and not len(spec.low) == len(spec.high) == spec.action_size:
            raise ValueError("the bounds do not match the actions")
        return spec

"""What a dataset's observations and actions are."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.logs.fields import Camera, Extras, Field, Label
from coil_tf.schema.schema import Schema


@dataclass(frozen=True)
class Spec:
    """Observations are `fields` joined in order, and `extras` may follow them.

    An action is one choice among `labels`, or else columns with bounds, of which some may be `choices`.
    """

    fields: tuple[Field, ...]
    action_names: tuple[str, ...]
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    labels: tuple[Label, ...] = ()
    extras: Extras = field(default_factory=Extras)
    choices: dict[str, tuple[Label, ...]] = field(default_factory=dict)  # a row holds a word's index, or the number
    spellings: dict[str, tuple[str, str]] = field(default_factory=dict)  # how a flag among the actions writes 0 and 1
    schema: Schema = field(default_factory=Schema)
    cameras: tuple[Camera, ...] = ()

    @cached_property
    def observation_size(self) -> int:
        return sum(f.size for f in self.fields)

    @cached_property
    def input_size(self) -> int:
        """The columns of a row that come before its action."""
        return self.observation_size + self.extras.size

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

    def labels_of(self, action_name: str) -> tuple[Label, ...]:
        """Empty for an amount."""
        return self.labels or self.choices.get(action_name, ())

    @property
    def choice_names(self) -> list[str]:
        return [name for name in self.action_names if self.labels_of(name)]

    @cached_property
    def worded(self) -> list[str]:
        """The action columns whose labels are words."""
        return [name for name in self.action_names if any(isinstance(label, str) for label in self.labels_of(name))]

    def decoded(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        """Stored actions by name, as amounts and labels."""
        columns = {}
        for name, column in zip(self.action_names, actions.T, strict=True):
            indexed = self.discrete or name in self.worded
            columns[name] = np.array(self.labels_of(name))[column.astype(int)] if indexed else column
        return columns

    def encoded(self, actions: np.ndarray, stored_as: "Spec") -> np.ndarray:
        """Stored actions as a policy with this spec learns them: amounts in [-1, 1], and choices as indices."""
        encoded = self.to_unit(actions).copy()
        for index, name in enumerate(self.action_names):
            if not (labels := self.labels_of(name)):
                continue
            if self.discrete or name in self.worded:
                places = np.array([labels.index(label) for label in stored_as.labels_of(stored_as.action_names[index])])
                encoded[:, index] = places[actions[:, index].astype(int)]
            else:
                encoded[:, index] = np.abs(actions[:, index, None] - np.array(labels, np.float32)).argmin(1)
        return encoded

    def as_amounts(self) -> "Spec":
        """With choices among numbers taken as amounts, unless they have a mask."""
        kept = {*self.worded, *(mask.action for mask in self.extras.masks)}
        return dataclasses.replace(
            self, choices={name: labels for name, labels in self.choices.items() if name in kept}
        )

    def describe(self) -> str:
        continuous = counted(self.action_size - len(self.choices), "continuous action")
        actions = f"one of {len(self.labels)} actions" if self.discrete else continuous
        if self.choices:
            actions = f"{continuous} and {counted(len(self.choices), 'discrete one')}"
        return f"{self.observation_size} observation values and {actions}"

    def to_json(self) -> Json:
        content = dataclasses.asdict(dataclasses.replace(self, schema=Schema()))
        del content["schema"]
        return content | {"habits": self.habits}

    @property
    def habits(self) -> Json:
        """The schema, as it is stored."""
        return self.schema.to_json()

    def identity(self) -> Json:
        """What gives the stored rows their meaning, for the checksum. Rows that version 1 could hold keep theirs."""
        content = self.to_json()
        identity = {name: content[name] for name in ("fields", "action_names", "low", "high", "labels")}
        if self.extras.size:
            identity["extras"] = content["extras"]
        if self.worded and self.choices:
            identity["choices"] = content["choices"]
        if self.cameras:
            identity["cameras"] = content["cameras"]
        return identity

    @classmethod
    def from_json(cls, content: Json) -> "Spec":
        spec = cls(
            tuple(Field(str(f["name"]), int(f["size"])) for f in content["fields"]),
            tuple(map(str, content["action_names"])),
            tuple(map(float, content["low"])),
            tuple(map(float, content["high"])),
            tuple(content["labels"]),
            Extras.from_json(content["extras"]) if "extras" in content else Extras(),
            {name: tuple(labels) for name, labels in content.get("choices", {}).items()},
            {name: (str(off), str(on)) for name, (off, on) in content.get("spellings", {}).items()},
            Schema.from_json(content.get("habits", {})),
            tuple(
                Camera(str(c["name"]), *(int(c[side]) for side in ("height", "width", "channels")))
                for c in content.get("cameras", ())
            ),
        )
        if not spec.discrete and not len(spec.low) == len(spec.high) == spec.action_size:
            raise ValueError("the bounds do not match the actions")
        if spec.schema.rules and spec.schema.rules.usual.shape[1] != spec.observation_size:
            raise ValueError("the limits do not match the observations")
        return spec

"""What a check of a log reports."""

import enum
from dataclasses import dataclass

from coil_tf.base.files import Json


class Kind(enum.Enum):
    STEADY_ACTIONS = "steady_actions"
    ECHO = "echo"
    IDLE = "idle"
    HIDDEN_INPUT = "hidden_input"
    SHIFTED_ACTIONS = "shifted_actions"
    UNRELATED_REWARDS = "unrelated_rewards"
    PLANT_CHANGE = "plant_change"


@dataclass(frozen=True)
class Finding:
    kind: Kind
    sentence: str  # the cause and its cure, in the log's column names
    columns: tuple[str, ...]
    harmful: bool  # a policy that is learned from the log should not be called promising

    def to_json(self) -> Json:
        return {"kind": self.kind.value, "sentence": self.sentence, "columns": self.columns, "harmful": self.harmful}


@dataclass(frozen=True)
class Drift:
    """A way in which a newer log differs from the one that a policy learned from."""

    sentence: str
    columns: tuple[str, ...] = ()
    in_response: bool = False  # the plant answers otherwise, so what was learned of it no longer holds

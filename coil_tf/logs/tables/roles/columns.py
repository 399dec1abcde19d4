"""The role of each of a table's columns."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from coil_tf.formulas.tree import Formula
from coil_tf.logs.log import Remarks
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables.cells.kinds import Kind, Sample

FLAGS = ("terminal", "timeout", "done", "start")
Names = tuple[str, ...]


@dataclass(frozen=True)
class Roles:
    sample: Sample
    options: ReadOptions
    observation: Names = ()
    action: Names = ()  # none in a table that is only to be answered
    episode: Names = ()
    stream: Names = ()  # parallel environments, whose rows interleave
    single: Mapping[str, str] = field(default_factory=dict)
    time: Names = ()
    categories: Names = ()
    masks: Names = ()
    cameras: Names = ()
    watched: Names = ()  # may turn out to name a machine, or whoever was in charge
    counters: Names = ()  # may turn out to order the rows
    stamps: Names = ()  # times that cut no episodes, and may do so too
    shown: Names = ()  # kept as they are written
    sizes: Mapping[str, int] = field(default_factory=dict)  # of vectors, where a policy knows them
    misnamed: frozenset[str] = frozenset()  # named like a role that their values do not bear out
    left_out: Mapping[str, str] = field(default_factory=dict)  # with the reason
    objective: Formula | None = None  # in place of a column of rewards
    where: Formula | None = None
    disturbances: Names = ()
    by_clock: bool = False
    costs: bool = False  # the column of rewards holds costs
    remarks: Remarks = Remarks()

    def kind(self, name: str) -> Kind:
        return self.sample.kind(name)

    @property
    def reward(self) -> str:
        """The column or the formula that gives each step's reward or cost, or "" if there is none."""
        return self.objective.text if self.objective else self.single.get("reward", "")

    @property
    def operands(self) -> Names:
        """The columns that formulas use. They may have another role too."""
        return tuple(dict.fromkeys(name for own in (self.objective, self.where) if own for name in own.columns))

    def needed(self) -> list[str]:
        """Return the columns with a role that every file of a folder must have."""
        observed = [name for name in self.observation if self.kind(name) is not Kind.EMPTY]
        return [*observed, *self.action, *self.episode, *self.stream, *self.single.values(), *self.cameras]

    def used(self) -> list[str]:
        return [*self.needed(), *self.observation, *self.time, *self.categories, *self.masks]

    def free(self) -> list[str]:
        taken = {*self.used(), *self.left_out}
        return [name for name in self.sample if name not in taken]

    def but(self, **changes: Any) -> "Roles":
        return dataclasses.replace(self, **changes)

    def taking(self, role: str, name: str) -> "Roles":
        return self.but(single={**self.single, role: name})

    def saying(self, remarks: Remarks) -> "Roles":
        return self.but(remarks=self.remarks + remarks)

    def without(self, reasons: Mapping[str, str]) -> "Roles":
        parts = ("observation", "categories", "masks")
        kept = {part: tuple(name for name in getattr(self, part) if name not in reasons) for part in parts}
        return self.but(left_out={**self.left_out, **reasons}, **kept)

"""The role of each of a table's columns."""

from dataclasses import dataclass, field

import pyarrow as pa

from coil_tf.logs.tables.cells.kinds import Kind, kind_of

FLAGS = ("terminal", "timeout", "done", "start")


@dataclass
class Roles:
    sample: dict[str, pa.Array]  # the first rows of every column
    observation: list[str] = field(default_factory=list)
    action: list[str] = field(default_factory=list)
    episode: list[str] = field(default_factory=list)
    stream: list[str] = field(default_factory=list)  # parallel environments, whose rows interleave
    single: dict[str, str] = field(default_factory=dict)
    time: list[str] = field(default_factory=list)
    categories: list[str] = field(default_factory=list)
    masks: list[str] = field(default_factory=list)
    cameras: list[str] = field(default_factory=list)
    watched: list[str] = field(default_factory=list)  # may turn out to name a machine, or whoever was in charge
    misnamed: set[str] = field(default_factory=set)  # named like a role that their values do not bear out
    left_out: dict[str, str] = field(default_factory=dict)  # with the reason
    by_clock: bool = False
    costs: bool = False  # the column of rewards holds costs
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _kinds: dict[str, Kind] = field(default_factory=dict)

    def kind(self, name: str) -> Kind:
        if name not in self._kinds:
            self._kinds[name] = kind_of(self.sample[name])
        return self._kinds[name]

    def needed(self) -> list[str]:
        """The columns that every file of a folder must have."""
        observed = [name for name in self.observation if self.kind(name) is not Kind.EMPTY]
        return [*observed, *self.action, *self.episode, *self.stream, *self.single.values(), *self.cameras]

    def used(self) -> list[str]:
        return [*self.needed(), *self.observation, *self.time, *self.categories, *self.masks]

    def free(self) -> list[str]:
        taken = {*self.used(), *self.left_out}
        return [name for name in self.sample if name not in taken]

    def leave_out(self, name: str, reason: str) -> None:
        self.left_out[name] = reason
        for chosen in (self.observation, self.categories, self.masks):
            if name in chosen:
                chosen.remove(name)

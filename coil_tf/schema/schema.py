"""What was learned of a log when it was read. A `Spec` holds it, so datasets, policies and exports all store it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field

from coil_tf.base.files import Json
from coil_tf.schema import names
from coil_tf.schema.clock import Clock
from coil_tf.schema.imputer import Rules
from coil_tf.schema.matching import find

UNUSED, FORMULA = "left out", "formula"


@dataclass(frozen=True)
class Column:
    name: str  # or a formula's text
    role: str  # an option that names columns or takes a formula, or order, series, terminal, start or UNUSED
    type: str = "numbers"  # or flags, words, times, pictures, empty, other or FORMULA
    unit: str = ""
    low: float | None = None
    high: float | None = None
    gaps: float = 0.0  # the share of rows
    why: str = ""


@dataclass(frozen=True)
class Schema:
    """The labels of categories and choices are in the `Spec`. A log of arrays has no columns."""

    columns: tuple[Column, ...] = ()  # the inputs and the actions in the policy's order, and then the rest
    decimal: str | None = None  # where the log's cells prove one
    separator: str | None = None
    clock: Clock | None = None
    series: tuple[str, ...] = ()  # the columns that tell machines or episodes apart
    rules: Rules | None = None  # for gaps and outliers among the observations
    one_hot: tuple[str, ...] = ()  # the flags that were read as one choice
    in_charge: tuple[str, ...] = ()
    bridged_share: float = 0.0  # of the steps
    pictures: Mapping[str, Json] = field(default_factory=dict)  # by camera, how the log wrote it
    disturbances: tuple[str, ...] = ()  # the inputs that the user says no action moves

    def named(self, *roles: str) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns if column.role in roles)

    def ids_among(self, columns: list[str]) -> list[str]:
        """Return those of a later table's columns that tell its machines or episodes apart."""
        known = [own[0] for own in find(self.series, columns).values() if len(own) == 1]
        logged = {column.name for column in self.columns}
        others = [name for name in columns if name not in logged]
        return list(dict.fromkeys([*known, *names.called(others, names.EPISODE), *names.called(others, names.STREAM)]))

    def decimal_for(self, separator: str | None) -> str | None:
        """Return the mark for cells that prove none. Commas between cells speak against commas in them."""
        return None if separator == "," != self.separator else self.decimal

    def options(self) -> dict[str, tuple[str, ...]]:
        """Return the columns by the option that names them, so that a later table gets the same roles."""
        counters = tuple(column.name for column in self.columns if (column.role, column.type) == ("order", "numbers"))
        by_ids = self.named("episode") or (self.clock and self.clock.every)
        roles = ("action", "observation", "reward", "cost", "score", "where", "mask")
        found = {role: self.named(role) for role in roles} | {"disturbance": self.disturbances}
        found["time"] = self.clock.columns if self.clock and self.named("time") else ()
        found |= {"episode": self.series if by_ids else (), "step": self.named("step") or counters}
        return {option: own for option, own in found.items() if own}

    def to_json(self) -> Json:
        """Only what is known, under the keys that earlier releases read."""
        content = {own.name: getattr(self, own.name) for own in dataclasses.fields(self)}
        content["columns"] = [vars(column).copy() for column in self.columns]
        if clock := content.pop("clock"):
            times = vars(clock).copy()
            content["times"] = {"names": times.pop("columns"), **times}
        if rules := content.pop("rules"):
            content["bridge"] = rules.to_json()
        return {key: value for key, value in content.items() if value}

    @classmethod
    def from_json(cls, content: Json) -> "Schema":
        clock = None
        if times := content.get("times"):
            own: Json = {key: times.get(key) for key in ("order", "offset", "step", "pause", "every")}
            own["elapsed"] = bool(times.get("elapsed"))
            clock = Clock(tuple(times.get("names", ())), offsets=tuple(times.get("offsets", ())), **own)
        return cls(
            tuple(Column(**column) for column in content.get("columns", ())),
            content.get("decimal"),
            content.get("separator"),
            clock,
            tuple(content.get("series", ())),
            Rules.from_json(content["bridge"]) if content.get("bridge") else None,
            tuple(content.get("one_hot", ())),
            tuple(content.get("in_charge", ())),
            float(content.get("bridged_share", 0.0)),
            dict(content.get("pictures", {})),
            tuple(content.get("disturbances", ())),
        )

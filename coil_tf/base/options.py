"""Options declared once, as dataclass fields, for the library, the command line and the docs."""

import dataclasses
import difflib
import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from coil_tf.base.errors import CoilError

T = TypeVar("T")
NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


@dataclass(frozen=True)
class Option:
    """What a field accepts. `within` is an interval such as "(0, 1]"."""

    kind: type
    help: str
    choices: tuple[str, ...] = ()
    within: str = "(-inf, inf)"
    many: bool = False
    split: bool = True  # whether commas in one of `many` values separate further ones

    def checked(self, name: str, value: Any) -> Any:
        if not self.many:
            return self._checked_one(name, value)
        items = [value] if isinstance(value, str | numbers.Real) else value
        if not self.split:
            parts = [f"{key}={own}" for key, own in items.items()] if isinstance(items, Mapping) else list(items)
        else:
            parts = [part for item in items for part in (item.split(",") if isinstance(item, str) else [item])]
        if self.kind in (int, float):
            parts = [_number_if_possible(part, self.kind) for part in parts]
        return tuple(self._checked_one(name, part.strip() if isinstance(part, str) else part) for part in parts)

    def _checked_one(self, name: str, value: Any) -> Any:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        abstract = {int: numbers.Integral, float: numbers.Real}.get(self.kind, self.kind)
        if not isinstance(value, abstract) or (isinstance(value, bool) and self.kind is not bool):
            raise CoilError(f"{flag(name)} must be {NOUNS[self.kind]}, not {value!r}")
        if self.choices and value not in self.choices:
            raise CoilError(f"{flag(name)} must be one of {', '.join(self.choices)}, not {value!r}")
        if self.kind in (int, float) and not self._contains(value):
            raise CoilError(f"{flag(name)} must lie in {self.within}, not at {value}")
        return self.kind(value)

    def _contains(self, value: Any) -> bool:
        low, high = (float(end) for end in self.within[1:-1].split(","))
        above = value >= low if self.within[0] == "[" else value > low
        below = value <= high if self.within[-1] == "]" else value < high
        return bool(above and below)


def checked(name: str, value: Any, kind: type, **accepts: Any) -> Any:
    """For a function's own arguments."""
    return Option(kind, "", **accepts).checked(name, value)


def _number_if_possible(value: Any, kind: type) -> Any:
    try:
        return kind(value) if isinstance(value, str) or kind is float else value
    except (TypeError, ValueError):
        return value


def option(kind: type, help: str, default: Any = None, **accepts: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(kind, help, **accepts)})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_typed(value: object) -> str:
    """An option's value as the command line takes it."""
    return ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)


def declared(cls: Any) -> dict[str, Option]:
    return {field.name: field.metadata["option"] for field in dataclasses.fields(cls) if field.metadata}


def build(cls: type[T], given: Mapping[str, Any]) -> T:
    """An instance from checked keyword arguments. None stands for "not given"."""
    options = declared(cls)
    for name in given:
        if name not in options:
            near = difflib.get_close_matches(name, options, n=1)
            raise CoilError(f"there is no option {name!r}; " + (f"did you mean {near[0]!r}?" if near else "remove it"))
    return cls(**{name: options[name].checked(name, value) for name, value in given.items() if value is not None})


def parse_size(size: str | int) -> int:
    """Bytes, from a count or from text such as "256MB" or "1.5 GiB"."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]?)(i?)b?\s*", str(size).lower())
    if not match or float(match[1]) == 0:
        raise CoilError(f"--memory-budget must be a size such as 256MB or 2GB, not {size!r}")
    return math.ceil(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))

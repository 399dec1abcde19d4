"""Nested observations (Dict and Tuple spaces) as named arrays."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from typing import Any

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed


def leaves(tree: Any, name: str = "", depth: int = 0) -> dict[str, Any]:
    """Leaves by their path, such as `arm/position`. A bare array has the empty name."""
    limits.check_nesting(depth)
    if isinstance(tree, tuple):
        tree = {str(index): item for index, item in enumerate(tree)}
    if not isinstance(tree, Mapping):
        return {name: tree}
    found: dict[str, Any] = {}
    for key, item in tree.items():
        member = str(key).removeprefix("_index_")  # how Minari names a Tuple's members
        found |= leaves(item, f"{name}/{member}" if name else member, depth + 1)
        limits.check_width(len(found))
    return found


def natural(name: object) -> list[Any]:
    """A sort key that puts `episode_2` before `episode_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d{1,100})", str(name)))]


def matching(names: Iterable[str], patterns: Iterable[str], option: str) -> list[str]:
    """The names that the user's patterns pick, pattern by pattern. A pattern that picks none is refused."""
    names, picked = list(names), []
    for pattern in patterns:
        globbed = (name for name in names if fnmatch.fnmatchcase(name.lower(), pattern.lower()))
        found = [pattern] if pattern in names else in_number_order(list(globbed))
        if not found:
            raise CoilError(f"{option} {pattern!r} matches nothing; choose from {listed(names)}")
        picked += found
    return list(dict.fromkeys(picked))


def in_number_order(names: list[str]) -> list[str]:
    """Keep the order of the names, but sort those that differ only in a number by that number."""
    stems = [re.sub(r"\d+", "", name) for name in names]
    rank = {stem: index for index, stem in enumerate(dict.fromkeys(stems))}
    pairs = sorted(zip(names, stems, strict=True), key=lambda pair: (rank[pair[1]], natural(pair[0])))
    return [name for name, _ in pairs]

"""Nested observations (Dict and Tuple spaces) as named arrays, and picking among names."""

import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed

UNIT = re.compile(r"(?<=.)[(\[{（]([^()\[\]{}（）]{1,40})[)\]}）]$")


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
        path = f"{name}/{member}" if name else member
        if isinstance(item, float | int | str):  # a control loop's usual case, which must be quick
            found[path] = item
        else:
            found |= leaves(item, path, depth + 1)
        limits.check_width(len(found))
    return found


def natural(name: object) -> list[Any]:
    """A sort key that puts `episode_2` before `episode_10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d{1,100})", str(name)))]


def matching(names: Iterable[str], patterns: Iterable[str], option: str) -> list[str]:
    """The names that the user's patterns pick, pattern by pattern.

    Case, spaces, punctuation and a unit in brackets do not matter, but the closest spelling wins. A pattern that picks
    nothing is refused, and so is a plain name that fits several.
    """
    names, picked = list(names), []
    for pattern in _rejoined(list(patterns), names):
        found = [pattern] if pattern in names else _globbed(names, pattern) or _spelled_like(names, pattern, option)
        if not found:
            raise CoilError(f"{option} {pattern!r} matches nothing; choose from {listed(names)}")
        picked += found
    return list(dict.fromkeys(picked))


def _rejoined(patterns: list[str], names: list[str]) -> Iterator[str]:
    """An option's list is split at its commas. Parts that spell a name such as `Valve, %` are put together again."""
    whole = {tuple(part.strip().casefold() for part in name.split(",")): name for name in names if "," in name}
    start = 0
    while start < len(patterns):
        runs = (tuple(map(str.casefold, patterns[start : start + size])) for size in {len(own) for own in whole})
        parts = max((run for run in runs if run in whole), key=len, default=())
        yield whole[parts] if parts else patterns[start]
        start += len(parts) or 1


def _globbed(names: list[str], pattern: str) -> list[str]:
    if not re.search(r"[*?\[]", pattern):
        return []
    found = [name for name in names if fnmatch.fnmatchcase(name.lower(), pattern.lower())]
    if not found and "*" in pattern:
        loose = "*".join(map(_letters, _name_and_unit(pattern)[0].split("*")))
        found = [name for name in names if loose.strip("*") and fnmatch.fnmatchcase(_bare(name), loose)]
    return in_number_order(found)


def _spelled_like(names: list[str], pattern: str, option: str) -> list[str]:
    if "*" in pattern:
        return []
    for spelling in (str.casefold, _with_unit, _bare, _letters):
        wanted = spelling(pattern)
        found = [name for name in dict.fromkeys(names) if wanted and spelling(name) == wanted]
        if len(found) > 1:
            raise CoilError(f"{option} {pattern!r} could mean {listed(found)}; write the one you mean in full")
        if found:
            return found
    return []


def _name_and_unit(name: str) -> tuple[str, str]:
    """`obs[0]` has an index, and no unit."""
    match = UNIT.search(name := name.strip())
    return (name[: match.start()], match[1]) if match and not match[1].strip().isdecimal() else (name, "")


def _letters(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold()
    return "".join(char for char in text if unicodedata.category(char)[0] in "LMN")


def _bare(name: str) -> str:
    return _letters(_name_and_unit(name)[0])


def _with_unit(name: str) -> str:
    """Empty for a name without a unit."""
    unit = _name_and_unit(name)[1]
    return unit and f"{_bare(name)} {''.join(unit.casefold().split())}"


def in_number_order(names: list[str]) -> list[str]:
    """Keep the order of the names, but sort those that differ only in a number by that number."""
    stems = [re.sub(r"\d+", "", name) for name in names]
    rank = {stem: index for index, stem in enumerate(dict.fromkeys(stems))}
    pairs = sorted(zip(names, stems, strict=True), key=lambda pair: (rank[pair[1]], natural(pair[0])))
    return [name for name, _ in pairs]

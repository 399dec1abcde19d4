"""Finding arrays by name, in mappings that may be nested and may read a member only when asked for it."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.options import flag
from coil_tf.base.text import listed
from coil_tf.base.trees import matching, natural
from coil_tf.logs.options import ReadOptions
from coil_tf.schema import names

COST = ("costs", "cost", "step_cost", "step_costs")
MASK = ("action_mask", "action_masks")

# Options that only some sources can honour.
FOR_TABLES = ("time", "episode_every", "columns", "separator", "date_order", "sheet", "where")
FOR_MARKING_EPISODES = ("episode", "done", "timeout", "step")
FOR_RETURNS = ("reward", "cost", "score")


def refuse_options(options: ReadOptions, unused: Iterable[str], source: str) -> None:
    for name in unused:
        if getattr(options, name) and not (options.scores_file and name in ("encoding", "decimal")):
            cure = "cut episodes with --episode-length" if name in ("time", "episode_every") else "leave it out"
            raise CoilError(f"{flag(name)} does not apply to {source}; {cure}, or pass a table with a row a step")


def stacked(value: Any) -> Any:
    """A list of dicts, one a step, as a dict of lists."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = list(value)
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return {key: stacked([step[key] for step in value]) for key in value[0]}
    return value


def top_level(columns: Mapping[str, Any]) -> list[str]:
    return [key for key in columns if isinstance(key, str)]


def paths(columns: Mapping[str, Any], depth: int = 0) -> list[str]:
    """Every array's path, such as `infos/goal`. A member that cannot be opened is listed, and fails if it is picked."""
    limits.check_nesting(depth)
    found = []
    for key in top_level(columns):
        member = None
        with suppress(CoilError, KeyError, TypeError):
            member = stacked(columns[key])
        found += [f"{key}/{path}" for path in paths(member, depth + 1)] if isinstance(member, Mapping) else [key]
        limits.check_width(len(found))
    return found


def member_at(columns: Mapping[str, Any], path: str) -> Any:
    if path in columns:
        return columns[path]
    for key in top_level(columns):
        if path.startswith(f"{key}/"):
            return member_at(stacked(columns[key]), path.removeprefix(f"{key}/"))
    raise KeyError(path)


def picked(offered: list[str], patterns: Iterable[str], option: str) -> list[str]:
    """The paths that patterns pick: whole, by a group that holds them, or by their last part."""
    found = []
    for pattern in patterns:
        groups = sorted({path.rsplit("/", up)[0] for path in offered for up in range(1, path.count("/") + 1)})
        if whole := matches(offered, pattern):
            found += whole
        elif holders := tuple(f"{group}/" for group in matches(groups, pattern)):
            found += sorted((path for path in offered if path.startswith(holders)), key=natural)
        elif len(ending := [path for path in offered if matches([path.rsplit("/", 1)[-1]], pattern)]) == 1:
            found += ending
        else:
            found += matching(offered, [pattern], option)  # which refuses, and says why
    return list(dict.fromkeys(found))


def matches(offered: list[str], pattern: str) -> list[str]:
    with suppress(CoilError):
        return matching(offered, [pattern], "")
    return []


def picked_if_any(offered: list[str], pattern: str) -> list[str]:
    with suppress(CoilError):
        return picked(offered, [pattern], "")
    return []


def keys_for(columns: Mapping[str, Any], patterns: Iterable[str], option: str) -> list[str]:
    """The top level is tried first, so that members stay unread unless they must be looked into."""
    found = (matches(top_level(columns), pattern) or picked(paths(columns), [pattern], option) for pattern in patterns)
    return list(dict.fromkeys(key for keys in found for key in keys))


def key_of(
    columns: Mapping[str, Any], usual: tuple[str, ...], given: str | None = None, option: str = ""
) -> str | None:
    return next(iter(keys_for(columns, [given], option) if given else names.called(top_level(columns), usual)), None)


def find(columns: Mapping[str, Any], usual: tuple[str, ...], given: str | None = None, option: str = "") -> Any:
    key = key_of(columns, usual, given, option)
    return None if key is None else member_at(columns, key)


def _amounts(columns: Mapping[str, Any], given: str, option: str) -> Any:
    """Return the array that an option names. Names match loosely, but `-cost` must not pass for `cost`."""
    try:
        if given in columns or not given.lstrip().startswith("-"):
            return find(columns, (), given, option)
    except CoilError:
        if not re.search(r"[+*(`<>]| [-/] ", given):
            raise
    raise CoilError(
        f"{option} {given!r:.80} names no array, and a formula needs a table with a row a step; "
        f"pass such a table, or choose from {listed(paths(columns))}"
    )


def rewards_or_costs(columns: Mapping[str, Any], options: ReadOptions) -> tuple[Any, bool]:
    """The array as it is stored, or None, and whether it holds costs."""
    if options.reward and options.cost:
        raise CoilError("--reward and --cost both say what a step is worth; pass one of them")
    if options.cost:
        return _amounts(columns, options.cost, "--cost"), True
    if options.reward:
        return _amounts(columns, options.reward, "--reward"), False
    if (rewards := find(columns, names.REWARD)) is not None:
        return rewards, False
    costs = find(columns, COST)
    usable = costs is not None and not isinstance(costs, Mapping | str) and names.plain(options.score) not in COST
    return (costs, True) if usable else (None, False)

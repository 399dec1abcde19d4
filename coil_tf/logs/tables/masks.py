"""Columns that say which choices were allowed, matched to an action and its labels."""

import collections
import os
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.logs.fields import Label, Mask
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.logs.tables.words import Choice
from coil_tf.schema import cell_text, hints

MOST_FORBIDDEN = 0.05  # of the logged actions. Past it, the mask means something else


@dataclass(frozen=True)
class Match:
    mask: Mask
    allowed: np.ndarray  # [the table's rows, labels]
    forbidden: np.ndarray  # for each step, whether its logged action is


def match_masks(
    parsed: Parsed, grouping: Grouping, roles: Roles, choices: dict[str, Choice], logged: Callable[[str], np.ndarray]
) -> tuple[Roles, list[Match]]:
    """`logged` gives an action column's value at each step, with NaN where it has none."""
    found: dict[str, Match] = {}
    for name, columns in _groups(parsed).items():
        allowed = np.concatenate([parsed.masks[column] for column in columns], axis=1)
        free = [action for action in parsed.roles.action if parsed.sizes[action] == 1 and action not in found]
        named = [action for action in free if hints.key(action).removeprefix("action_") in hints.key(name).split("_")]
        fits = []
        for action in named or free:
            words, values = choices[action].labels if action in choices else (), logged(action)
            for labels in _readings(name, columns, allowed.shape[1], choices.get(action), values):
                forbidden = _forbidden(allowed[grouping.rows], labels, words, values)
                fits.append(Match(Mask(name, action, labels, tuple(columns) * (len(columns) > 1)), allowed, forbidden))
        best = min(fits, key=lambda fit: int(fit.forbidden.sum()), default=None)
        if best and best.forbidden.mean() <= MOST_FORBIDDEN and parsed.options.action_type != "continuous":
            found[best.mask.action] = best
            roles = roles.saying(_report(parsed, grouping, best))
        else:
            roles = _reject(roles, columns, best)
    return roles, list(found.values())


def _groups(parsed: Parsed) -> dict[str, list[str]]:
    """A list-valued column is a mask, and so are the columns whose names differ only at the end."""
    groups = collections.defaultdict(list)
    scalars = [name for name in parsed.roles.masks if parsed.masks[name].shape[1] == 1]
    for name in parsed.roles.masks:
        groups[re.sub(r"[\W_]*(\d+|[^\W_]+)\W*$", "", name) if name in scalars else name].append(name)
    if scalars and (
        len(parsed.roles.action) == 1 or any(len(groups[key]) == 1 for key in groups if key not in parsed.masks)
    ):
        shared = re.sub(r"[\W_]+[^\W_]*$", "", os.path.commonprefix(scalars)) or "mask"
        return {key: names for key, names in groups.items() if names[0] not in scalars} | {shared: scalars}
    return groups


def _readings(
    name: str, columns: list[str], size: int, choice: Choice | None, values: np.ndarray
) -> list[tuple[Label, ...]]:
    """The labels that the mask's columns might stand for."""
    if not 1 < size <= limits.DISCRETE_ACTIONS:
        return []
    endings = [hints.key(column.removeprefix(name)) for column in columns] if len(columns) > 1 else []
    numbers = [re.search(r"(?:(?<=[_ \[(])-)?\d+(?=\W*$)", column) for column in columns]
    numbered = tuple(int(number[0]) for number in numbers if number)
    if choice and choice.labels and isinstance(choice.labels[0], str):
        by_key = {hints.key(str(label)): label for label in choice.labels}
        spelled = [next((by_key[k] for k in by_key if f"_{ending}".endswith(f"_{k}")), None) for ending in endings]
        named = tuple(by_key.get(ending, label or ending) for ending, label in zip(endings, spelled, strict=True))
        if set(named) >= set(choice.labels) and len(set(named)) == size:
            return [named]
        in_order = not endings or len(numbered) == size
        return [choice.labels] if in_order and size == len(choice.labels) else []
    flags = tuple(int(value) for ending in endings if (value := cell_text.flag_value(ending)) is not None)
    own = [labels for labels in (numbered, flags) if len(set(labels)) == size]
    taken = np.unique(values[~np.isnan(values)])
    if not len(taken) or (taken != np.rint(taken)).any():
        return []
    readings = [*own, tuple(range(size)), tuple(range(1, size + 1)), tuple(map(int, taken[: size + 1]))]
    return [labels for labels in readings if len(labels) == size and np.isin(taken, labels).all()]


def _forbidden(
    allowed: np.ndarray, labels: tuple[Label, ...], words: tuple[Label, ...], values: np.ndarray
) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(values))
    taken, which = np.unique(values[known].astype(np.int64), return_inverse=True)
    place = {label: index for index, label in enumerate(labels)}
    columns = np.array([place[words[value] if words else value] for value in taken.tolist()])
    forbidden = np.zeros(len(values), bool)
    forbidden[known] = ~allowed[known, columns[which]]
    return forbidden


def _report(parsed: Parsed, grouping: Grouping, match: Match) -> Remarks:
    mask, count = match.mask, int(match.forbidden.sum())
    remarks = note(f"{mask.name} says which of {listed(mask.labels, 8)} are allowed for {mask.action}.")
    first = parsed.place(grouping.action_rows[np.argmax(match.forbidden)])
    said = f"{mask.name} forbids {counted(count, 'logged action')}, the first at {first}; they are not imitated."
    return remarks + warning(said) if count else remarks


def _reject(roles: Roles, columns: list[str], best: Match | None) -> Roles:
    if best and best.forbidden.mean() > MOST_FORBIDDEN:
        problem = f"forbids {best.forbidden.mean():.0%} of the logged actions"
        cure = "write 1 for what is allowed, on the row where the choice is made"
    else:
        problem, cure = "fits no action's choices", "give one flag for each choice, named after it or in their order"
    if roles.options.mask:
        raise CoilError(f"the mask {listed(columns, 4)} {problem}; {cure}")
    if best or "action" in hints.key(columns[0]):
        said = f"The mask {listed(columns, 4)} {problem}, so the policy will not heed it; {cure}."
        roles = roles.saying(warning(said))
    return roles.without(dict.fromkeys(columns, f"named like a mask, but {problem}"))

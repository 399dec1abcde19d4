"""Columns that only say who was in charge. A policy that knew would imitate the poor operators too."""

import numpy as np

from coil_tf.logs.log import note, starts_of, warning
from coil_tf.logs.tables.episodes.marks import Grouping, combined
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints

SHORTEST_SPELL = 8  # rows, on average, for which somebody is in charge
MOST_IN_CHARGE = 50
SCHEDULED = 0.25  # of the episodes: a mode that changes within so many is a schedule or a state of the process
DRIVES = 0.5  # of an action's variance within episodes
JUDGED_ROWS = 20_000
REASON = "only says who was in charge, which a policy must not need; --observation can name it"


def leave_out(parsed: Parsed, grouping: Grouping, roles: Roles, numbers_too: bool) -> tuple[Roles, tuple[str, ...]]:
    """Return the roles without such inputs, and all such columns that are no inputs."""
    found = []
    for name in dict.fromkeys(roles.categories + roles.watched):
        if name not in parsed.codes or name in grouping.series or not (why := _suspicion(parsed, grouping, name)):
            continue
        codes = parsed.codes[name][grouping.rows]
        switches = np.append(False, np.diff(codes) != 0) & (codes >= 0) & np.append(False, codes[:-1] >= 0)
        switches[starts := starts_of(grouping.lengths)] = False
        if why == "mode" and np.logical_or.reduceat(switches, starts).mean() >= SCHEDULED:
            continue
        if name in roles.left_out:
            found += [name] if roles.options.observation and len(parsed.texts[name]) > 1 else []
        elif roles.options.observation or name in roles.disturbances:
            continue
        elif name in roles.categories or (numbers_too and len(roles.observation) > 1):
            found.append(name)
            roles = roles.without({name: REASON})
            if len(parsed.texts[name]) > 1 and (
                why == "mode" or (why == "person" and _drives(parsed, grouping, codes))
            ):
                said = f"{name} was left out as saying who was in charge, on little evidence but its name"
                roles = roles.saying(warning(f"{said}. If the actions should depend on it, add it to --observation."))
        else:
            said = f"{name} is an input. If it only says who was in charge, pick others with --observation."
            roles = roles.saying(note(said))
    return roles, tuple(found)


def _suspicion(parsed: Parsed, grouping: Grouping, name: str) -> str | None:
    """What suggests it: labels such as `auto` and `manual`, or its name. Either way it must hold in spells."""
    labels = [hints.key(text) for text in parsed.texts[name]]
    if any(map(hints.AUTOMATIC.fullmatch, labels)) and any(map(hints.MANUAL.fullmatch, labels)):
        why = "labels"
    elif hints.says(hints.PERSON, name) or (hints.says(hints.BY_HAND, name) and len(labels) <= 2):
        why = "person"
    elif hints.says(hints.MODE, name) and not any(map(hints.PROCESS.fullmatch, labels)):
        why = "mode"
    else:
        return None
    codes = parsed.codes[name][grouping.rows]
    in_spells = np.count_nonzero(np.diff(codes[codes >= 0])) * SHORTEST_SPELL <= len(codes)
    return why if in_spells and (name not in parsed.sizes or len(labels) <= MOST_IN_CHARGE) else None


def _drives(parsed: Parsed, grouping: Grouping, codes: np.ndarray) -> bool:
    """Whether an action follows the column as that changes within episodes."""
    actions = parsed.read(grouping.action_rows[:JUDGED_ROWS], parsed.roles.action)
    episodes = np.searchsorted(np.cumsum(grouping.lengths), np.arange(len(actions)), "right")
    spells = combined([episodes, codes[: len(actions)]])

    def spread(values: np.ndarray, groups: np.ndarray) -> float:
        means = np.bincount(groups, values) / np.bincount(groups).clip(1)
        return float(np.square(values - means[groups]).sum())

    known = np.isfinite(actions).all(1)
    return any(spread(own, spells[known]) < (1 - DRIVES) * spread(own, episodes[known]) for own in actions[known].T)


def commonest(parsed: Parsed, name: str, rows: np.ndarray, lengths: np.ndarray) -> list[str]:
    """Each episode's most frequent text in a column, or "" if it has none."""
    texts, codes = [*parsed.texts[name], ""], parsed.codes[name][rows]
    pairs = np.repeat(np.arange(len(lengths)), lengths) * len(texts) + codes
    pairs, counts = np.unique(pairs[codes >= 0], return_counts=True)
    episodes, seen = np.divmod(pairs[np.argsort(-counts, kind="stable")], len(texts))
    episodes, first = np.unique(episodes, return_index=True)
    winners = np.full(len(lengths), -1)
    winners[episodes] = seen[first]
    return [texts[code] for code in winners]

"""Columns that may name a machine or order the rows. Only the whole table can tell, so their values are kept."""

import itertools

import numpy as np

from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles.columns import Names, Roles
from coil_tf.schema import hints

MOST_LABELS, MOST_COUNTERS, MOST_COLUMNS = 8, 3, 200
MOST_MACHINES, FEWEST_STEPS = 200, 8


def labels(roles: Roles, timed: bool) -> Names:
    """Those named like a machine or a person. With times, also those whose values could tell machines apart."""
    others = [name for name in (*roles.observation, *roles.left_out) if name and not hints.unit(name)]
    patterns = (hints.MACHINE, hints.PERSON, hints.MODE) if timed else (hints.PERSON, hints.MODE)
    named = [name for name in others if any(hints.says(p, name) for p in patterns) and _holds_labels(roles, name)]
    unnamed = sorted(others[:MOST_COLUMNS] if timed else (), key=lambda name: roles.kind(name) is not Kind.WORDS)
    likely = (name for name in unnamed if name not in named and _holds_labels(roles, name) and _splits(roles, name))
    return (*named, *itertools.islice(likely, MOST_LABELS))


def _holds_labels(roles: Roles, name: str) -> bool:
    return roles.kind(name) in (Kind.WORDS, Kind.FLAGS) or _holds_whole_numbers(roles, name)


def _holds_whole_numbers(roles: Roles, name: str) -> bool:
    column = roles.sample[name]
    if roles.kind(name) is not Kind.NUMBERS or cells.holds_vectors(column[:5]):
        return False
    return kinds.is_whole(kinds.values_of(column[:1000]))


def _splits(roles: Roles, name: str) -> bool:
    """Machines' rows take turns, or come one machine after the other."""
    codes, texts = cells.labels(roles.sample[name])
    switches = int(np.count_nonzero(np.diff(codes)))
    return len(texts) <= MOST_MACHINES and (switches < len(texts) or switches > 0.2 * len(codes))


def counters(roles: Roles) -> Names:
    """Those named like a time or a count of steps, and counts that no episode repeats and are out of order."""
    if roles.time:
        return ()
    others = [name for name in (*roles.observation, *roles.left_out)[:MOST_COLUMNS] if name not in roles.stamps]
    others = [name for name in others if roles.kind(name) is Kind.NUMBERS]
    named = [name for name in others if hints.says(hints.ORDER, name) and not cells.holds_vectors(roles.sample[name])]
    if "step" in roles.single:
        return tuple(name for name in named if hints.says(hints.TIME, name))[:1]
    counts = (name for name in others if name not in named and _holds_counts(roles, name) and _is_shuffled(roles, name))
    return tuple(itertools.islice(itertools.chain(named, counts), MOST_COUNTERS))


def _holds_counts(roles: Roles, name: str) -> bool:
    """Return whether it holds whole numbers or, under ids, evenly spaced ones, such as seconds since a start."""
    if (whole := _holds_whole_numbers(roles, name)) or not roles.episode or cells.holds_vectors(roles.sample[name][:5]):
        return whole
    gaps = np.diff(np.unique(roles.sample.numbers(name)))
    return bool(len(gaps) and np.isclose(gaps, np.median(gaps), rtol=0.05).mean() > 0.8)


def episode_keys(roles: Roles) -> np.ndarray:
    """For each of the sample's rows, a number that the rows under one id share."""
    codes = [cells.labels(roles.sample[name])[0] for name in roles.episode + roles.stream]
    if len({len(own) for own in codes}) != 1:
        return np.zeros(len(next(iter(roles.sample.values()))), np.int64)
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel() if codes[1:] else codes[0]


def _is_shuffled(roles: Roles, name: str) -> bool:
    values = roles.sample.numbers(name)
    if len(np.unique(values)) < FEWEST_STEPS or len(keys := episode_keys(roles)) != len(values):
        return False
    order, as_written = np.lexsort((values, keys)), np.argsort(keys, kind="stable")
    repeats = (np.diff(keys[order]) == 0) & (np.diff(values[order]) == 0)
    return bool(not repeats.any() and (order != as_written).any())

"""Columns that are named like another step's values, an outcome or an id, held against what their values show.

Where the values bear the name out, the column is left out. Where they do not, it is an input if the actions depend on
it, and the user is told either way.
"""

import functools
import itertools

import numpy as np

from coil_tf.base.text import listed
from coil_tf.logs.log import Remarks, warning
from coil_tf.logs.tables import cells, regression
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles.candidates import episode_keys
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints, names

ANOTHER_STEP, ID = "belongs to another step", "an id or a row number"
OUTCOME, RECORD = "an outcome, which is not known when acting", "named like a record of the run, not an observation"
MOST_ROWS, MOST_COLUMNS, MOST_INPUTS, MOST_TARGETS = 3000, 200, 12, 6
MOST_CODES, RETURNS_A_CODE = 20, 4  # a code, unlike an id, has few values, and each comes back
COPIED = 0.8  # of a column's moves
FIRST_ROWS, FEWEST_NUMBERED = 12, 500
RELATED, DEPENDS = 0.25, 0.1  # of a column's variance; of what the other inputs leave of an action's


def reconsider(roles: Roles, reasons: dict[str, str | None]) -> tuple[dict[str, str | None], Remarks]:
    """Return `reasons`, which has None for an input, as the values correct it."""
    sample = _Rows(roles, reasons)
    tests = {ANOTHER_STEP: sample.is_copy, OUTCOME: sample.is_outcome, ID: sample.is_id, RECORD: sample.is_record}
    doubtful = [
        name
        for name, why in list(reasons.items())[:MOST_COLUMNS]
        if why in tests and sample.varies(name) and not tests[why](name)
    ]
    taken = [name for name in doubtful if not sample.must_stay_out(name) and sample.moves_actions(name)]
    dropped = [name for name in doubtful if name not in taken and reasons[name] != ID]
    leads = sample.leads()
    later = [name for name in leads if hints.says(hints.LATER, name)]
    unnamed = [
        f"{name} holds the next row's {other}"
        for name, other in leads.items()
        if name not in later and not hints.says(hints.EARLIER, other)
    ]
    unnamed += [f"{name} numbers the rows" for name in sample.inputs if sample.numbers_rows(name)]
    said = []
    if dropped:
        cure = "If known before acting, name all inputs with --observation."
        said.append(f"Left out by name alone: {listed(dropped, 6)}. {cure}")
    if taken:
        cure = "If not known before acting, name the other inputs with --observation."
        said.append(f"Kept as inputs despite their names, since the actions depend on them: {listed(taken, 6)}. {cure}")
    if unnamed:
        cure = "If the policy should not see that, name the other inputs with --observation."
        said.append(f"Among the inputs, {listed(unnamed, 4)}. {cure}")
    return reasons | dict.fromkeys(taken) | dict.fromkeys(later, ANOTHER_STEP), warning(*said)


class _Rows:
    """The sample's first rows, an episode after the other."""

    def __init__(self, roles: Roles, reasons: dict[str, str | None]) -> None:
        self._roles, self._reasons, keys = roles, reasons, episode_keys(roles)
        self._order, self._size = np.argsort(keys, kind="stable")[:MOST_ROWS], len(keys)
        self._episodes = np.unique(keys[self._order], return_inverse=True)[1]
        self._within = np.diff(self._episodes) == 0
        self._values = functools.cache(self._read)
        free = (name for name, why in reasons.items() if not why and name not in roles.disturbances)
        self.inputs = [name for name in itertools.islice(free, MOST_COLUMNS) if self.varies(name)]

    def _read(self, name: str) -> np.ndarray:
        """Return a column's numbers, or the codes of its words. It is all NaN if it has neither."""
        column, kind = self._roles.sample[name], self._roles.kind(name)
        if len(column) != self._size or kind is Kind.OTHER or cells.holds_vectors(column[:5]):
            return np.full(len(self._order), np.nan)
        values = cells.labels(column)[0].astype(float) if kind is Kind.WORDS else kinds.values_with_gaps(column)
        return np.asarray(values[self._order])

    def varies(self, name: str) -> bool:
        return bool(np.fmin.reduce(self._values(name)) < np.fmax.reduce(self._values(name)))

    def is_copy(self, name: str) -> bool:
        """Return whether it repeats another column, in the same row or the one before or after."""
        others = (other for other in list(self._roles.sample)[:MOST_COLUMNS] if other != name)
        pairs = (((name, other, 0), (name, other, 1), (other, name, 1)) for other in others)
        copies = any(self._repeats(*pair) for pair in itertools.chain.from_iterable(pairs))
        return copies or (self._roles.kind(name) is Kind.WORDS and self._has_namesake(name))

    def _repeats(self, name: str, other: str, ahead: int) -> bool:
        """Return whether a column makes the moves that the other makes `ahead` rows later."""
        own, later = self._values(name)[: len(self._order) - ahead], self._values(other)[ahead:]
        same, moved = own == later, np.abs(np.diff(own)) > 0  # any two columns that stand still agree
        moved &= self._within[: len(moved)] & self._within[ahead:]
        return bool(moved.any() and np.mean((same[:-1] & same[1:])[moved]) >= COPIED)

    def leads(self) -> dict[str, str]:
        """Return the inputs that hold the next row of another, with that one. A few rows find the pairs to test."""
        rows = np.flatnonzero(self._within)[:FIRST_ROWS]
        numbers = [name for name in self.inputs if len(np.unique(self._values(name))) > MOST_CODES]
        by_next_rows = {self._values(name)[rows + 1].tobytes(): name for name in numbers}
        pairs = ((name, by_next_rows.get(self._values(name)[rows].tobytes(), name)) for name in numbers)
        return {name: other for name, other in pairs if other != name and self._repeats(name, other, 1)}

    def numbers_rows(self, name: str) -> bool:
        own = np.sort(self._roles.sample.numbers(name)) if kinds.is_whole(self._values(name)) else np.empty(0)
        return len(own) >= FEWEST_NUMBERED and bool((np.diff(own) == 1).all())

    def is_outcome(self, name: str) -> bool:
        """Return whether it is a flag, a figure of the whole episode, or a part or a sum of the rewards."""
        own, reward = self._values(name), self._roles.single.get("reward")
        if kinds.is_flag(own[~np.isnan(own)]) or not np.nan_to_num(np.diff(own))[self._within].any():
            return True
        if not reward:  # it may be the one to rank by, which the notes say
            return not self._roles.objective
        rewards = np.nan_to_num(self._values(reward))
        so_far = np.cumsum(rewards)
        so_far -= (so_far - rewards)[np.searchsorted(self._episodes, self._episodes)]
        sums = np.column_stack([rewards, so_far, np.bincount(self._episodes, rewards)[self._episodes]])
        parts = [self._values(other) for other, why in self._reasons.items() if why == OUTCOME and self.varies(other)]
        add_up = regression.explained(np.column_stack(parts), rewards) > 0.99
        return add_up or regression.explained(sums, own) >= RELATED

    def is_id(self, name: str) -> bool:
        own = self._values(name)
        different, runs = len(np.unique(own)), 1 + np.count_nonzero((np.diff(own) != 0) | ~self._within)
        return bool(different > MOST_CODES or runs < RETURNS_A_CODE * different)

    def is_record(self, name: str) -> bool:
        """Return whether it holds chances, their logarithms or counts, or its name is no everyday word."""
        values = self._values(name)[~np.isnan(self._values(name))]
        chances = bool(((values >= 0) & (values <= 1)).all() or (values <= 0).all())
        return chances or kinds.is_whole(values) or not hints.says(hints.EVERYDAY_JARGON, name)

    def must_stay_out(self, name: str) -> bool:
        """Return whether it would give the action away if its name is right, and that leaves little doubt."""
        if self._reasons[name] == ANOTHER_STEP:
            return self._has_namesake(name) or bool(hints.says(hints.OUTCOME, name))
        if self._reasons[name] == OUTCOME:
            return names.plain(name) in names.SCORE + names.REWARD or "_" not in names.plain(name)
        return hints.says(hints.PERSON, name) or hints.says(hints.PROPENSITY, name)

    def _has_namesake(self, name: str) -> bool:
        return hints.OTHER_STEP.sub("_", hints.key(name)).strip("_") in map(hints.key, self._roles.sample)

    def moves_actions(self, name: str) -> bool:
        """Return whether it explains an action beyond the inputs, alone or by changing their effect."""
        inputs = np.column_stack([np.empty((len(self._order), 0)), *map(self._values, self.inputs[:MOST_INPUTS])])
        own = regression.hinges(self._values(name)[:, None])
        features = np.hstack([own, (inputs[:, :, None] * own[:, None]).reshape(len(own), -1)])
        actions = map(self._values, self._roles.action[:MOST_TARGETS])
        return any(regression.gain(inputs, features, action) > DEPENDS for action in actions)

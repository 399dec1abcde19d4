"""Limits that a log always kept, too steadily for that to be chance."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.options import flag
from coil_tf.base.shell import command_line
from coil_tf.base.trees import UNIT
from coil_tf.data.dataset import Dataset
from coil_tf.formulas.parsing import KEYWORDS
from coil_tf.formulas.tree import columns_called
from coil_tf.logs.fields import column_names
from coil_tf.policies.limits.options import Limits

MOST_ACTIONS, MOST_LABELS, MOST_CONDITIONS, MOST_BANDS = 16, 10, 64, 2
FEWEST_MOVES, FEWEST_SPELLS = 100, 10  # before a largest change, and before anything else, counts as kept
CHANCE = 1e-6  # that a log without the limit would have kept it
LARGEST_CHANGE, NARROWEST_BAND = 0.5, 0.1  # shares of an action's range
BAND_MARGIN = 1.1  # a change must be able to cross a band from a little before its edge


@dataclass(frozen=True)
class Suggestion:
    option: str  # max_change, min_hold or rule
    action: str
    value: str  # as the option takes it
    sentence: str  # what the log always did

    @property
    def flags(self) -> str:
        return command_line(flag(self.option), self.value)

    @property
    def limits(self) -> Limits:
        return Limits().updated({self.option: [self.value]})

    def to_json(self) -> Json:
        return {"option": flag(self.option), "value": self.value, "action": self.action, "sentence": self.sentence}


@dataclass(frozen=True)
class _State:
    """A value that a column is often at, such as a fan's 0."""

    column: str
    written: str  # the value, as a formula has it
    rows: np.ndarray  # where the column has it


def suggest_limits(dataset: Dataset) -> list[Suggestion]:
    """Return the limits that a table's actions always kept. The rules are in an order in which all of them hold."""
    spec = dataset.spec
    if not spec.schema.columns or spec.action_size > MOST_ACTIONS:
        return []
    log = _Log(dataset)
    # A name with one of these cannot be written in the options.
    actions = [name for name in spec.action_names if not re.search("[=`]", name)]
    bands = {name: log.find_bands(name) for name in actions}
    found = [own for name in actions for own in (*log.suggest_change(name, bands[name]), *log.suggest_hold(name))]
    found += [log.suggest_band(name, *band) for name in actions for band in bands[name]]
    return found + list(log.suggest_interlocks(actions))


def suggestion_lines(suggestions: list[Suggestion]) -> list[str]:
    lines = [line for own in suggestions for line in (f"  {own.sentence}:", f"    {own.flags}")]
    return ["", "Limits that the log always kept, and the options of train that keep them:", *lines] if lines else []


class _Log:
    def __init__(self, dataset: Dataset) -> None:
        spec = self._spec = dataset.spec
        self._inputs = [*column_names(spec.fields), *(category.name for category in spec.extras.categories)]
        self._words = {category.name: category.labels for category in spec.extras.categories}
        is_flag = (dataset.columns["min"] == 0) & (dataset.columns["max"] == 1)
        kept = [index for index, name in enumerate(self._inputs) if name in self._words or is_flag[index]]
        places = [*kept[:MOST_CONDITIONS], *range(spec.input_size, spec.input_size + spec.action_size)]
        rows = np.delete(np.arange(dataset.steps), dataset.unacted_rows)
        parts = np.array_split(rows, len(rows) * dataset.rows.width // 2**22 + 1)
        values = np.concatenate([dataset.rows.read(part)[:, places] for part in parts])
        self._conditions = dict(
            zip((self._inputs[index] for index in kept), values.T[: -spec.action_size], strict=False)
        )
        self._actions = spec.decoded(values[:, -spec.action_size :])
        self._follows = (np.diff(rows) == 1) & ~np.isin(rows[1:], dataset.offsets)  # for each row but the first

    def suggest_change(self, name: str, bands: list[tuple[float, float]]) -> Iterator[Suggestion]:
        if name in self._spec.worded:
            return
        values = self._actions[name].astype(np.float64)
        changes = np.abs(np.diff(values))[self._follows]
        if np.count_nonzero(changes) < FEWEST_MOVES:
            return
        steps = np.diff(sorted(self._spec.labels_of(name)))
        most = _round(max(changes.max(), *steps, *(BAND_MARGIN * (high - low) for low, high in bands), 0), math.ceil, 2)
        if most <= LARGEST_CHANGE * np.ptp(values):
            said = f"{name} never changed by more than {most:g} in a step"
            yield Suggestion("max_change", name, f"{self._short(name)}={most:g}", said)

    def suggest_hold(self, name: str) -> Iterator[Suggestion]:
        """Only a spell that began and ended with a change shows its whole length."""
        is_change = self._actions[name][1:] != self._actions[name][:-1]
        ends = np.flatnonzero(is_change | ~self._follows)
        lengths = np.diff(ends)[self._follows[ends[1:]] & self._follows[ends[:-1]]]
        if len(lengths) >= FEWEST_SPELLS and (shortest := int(lengths.min())) > 1:
            goes_on = 1 - 1 / lengths.mean()  # if each step were as likely to end a spell
            if goes_on ** ((shortest - 1) * len(lengths)) < CHANCE:
                said = f"{name} always kept a value for at least {shortest} steps"
                yield Suggestion("min_hold", name, f"{self._short(name)}={shortest}", said)

    def find_bands(self, name: str) -> list[tuple[float, float]]:
        """Return the widest ranges of a continuous action that hold no value, and that it often jumped across."""
        if self._spec.labels_of(name):
            return []
        values, bands = self._actions[name], []
        levels = np.unique(values)
        widths = np.diff(levels)
        for index in np.argsort(-widths)[:MOST_BANDS]:
            crossings = np.count_nonzero(np.diff(values > levels[index]))
            is_wide = widths[index] >= NARROWEST_BAND * np.ptp(levels)
            if is_wide and crossings >= FEWEST_SPELLS and (1 - widths[index] / np.ptp(levels)) ** len(levels) < CHANCE:
                low, high = float(str(levels[index])), float(str(levels[index + 1]))
                digits = 3 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / np.ptp(levels))))
                low = low if index == 0 else _round(low, math.ceil, digits)
                bands.append((low, high if index == len(widths) - 1 else _round(high, math.floor, digits)))
        return sorted(bands)

    def suggest_band(self, name: str, low: float, high: float) -> Suggestion:
        own, is_off = self._written(name), np.float32(low) == self._actions[name].min()
        below = _number(low) if is_off else f"min({own}, {_number(low)})"
        rule = f"{own} = {below} if {own} < {_number((low + high) / 2)} else max({own}, {_number(high)})"
        said = f"was always {low:g} or at least {high:g}" if is_off else f"was never between {low:g} and {high:g}"
        return Suggestion("rule", name, rule, f"{name} {said}")

    def suggest_interlocks(self, actions: list[str]) -> Iterator[Suggestion]:
        """Yield each action that had one value whenever another column had some value.

        An action that one rule depends on is set by no later one, which would break the earlier.
        """
        depended_on: set[str] = set()
        results = [state for name in actions for state in self._states(name, self._actions[name])]
        conditions = [state for name, values in self._conditions.items() for state in self._states(name, values)]
        for condition in (*conditions, *results):
            spells = np.count_nonzero(np.diff(condition.rows, prepend=False)) // 2
            for result in results if spells >= FEWEST_SPELLS else ():
                if result.column in {condition.column, *depended_on} or not result.rows[condition.rows].all():
                    continue
                if result.rows.mean() ** spells < CHANCE:
                    target, source = self._written(result.column), self._written(condition.column)
                    rule = f"{target} = {result.written} if {source} == {condition.written} else {target}"
                    said = (
                        f"{result.column} was always {result.written} while {condition.column} was {condition.written}"
                    )
                    depended_on.add(condition.column)
                    yield Suggestion("rule", result.column, rule, said)

    def _states(self, name: str, values: np.ndarray) -> Iterator[_State]:
        """Yield each label of a discrete column, or the lowest value of a continuous one."""
        labels: list[tuple[str, Any]]
        if name in self._words:
            labels = [(f"'{label}'", index) for index, label in enumerate(self._words[name])]
        elif name in self._conditions:
            labels = [("0", 0), ("1", 1)] if np.isin(values, (0, 1)).all() else []
        elif name in self._spec.spellings:
            labels = [(f"'{word}'", index) for index, word in enumerate(self._spec.spellings[name])]
        elif name in self._spec.worded:
            labels = [(f"'{word}'", word) for word in self._spec.labels_of(name)]
        else:
            labels = [(_number(float(value)), value) for value in self._spec.labels_of(name) or [values.min()]]
        for written, value in labels if len(labels) <= MOST_LABELS and "`" not in name else ():
            if written.count("'") <= 2:
                yield _State(name, written, values == value)

    def _short(self, name: str) -> str:
        """Return a name without its unit, if that is clear enough."""
        bare = UNIT.sub("", name).strip()
        return bare if columns_called(bare, [*self._spec.action_names, *self._inputs]) == [name] else name

    def _written(self, name: str) -> str:
        short = self._short(name)
        return short if short.isidentifier() and short not in KEYWORDS else f"`{short}`"


def _number(value: float) -> str:
    """Return the shortest text that float32 reads as the value."""
    return str(np.float32(value)).removesuffix(".0")


def _round(value: float, direction: Callable[[float], int], digits: int) -> float:
    """Round up or down to some significant digits. float32's own error does not count."""
    if not value:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - digits + 1)
    return float(f"{direction(round(value / unit, 2)) * unit:.{digits + 1}g}")

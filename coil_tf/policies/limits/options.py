"""The limits as the user wrote them."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import flag
from coil_tf.base.text import listed
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.tree import Formula, columns_called

NONE = "none"  # drops the limits of that kind which --init would keep
MAX_RULES, MAX_HOLD = 100, 1_000_000
AMOUNT = re.compile(r"\s*([^=]+?)\s*=\s*([^=,]*?)\s*(?:,(?=[^=]+=)|$)")
RULE = re.compile(r"\s*(`[^`]+`|[^=<>!`]+?)\s*=(?!=)\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class Rule:
    action: str
    formula: Formula

    @property
    def text(self) -> str:
        return f"{self.action} = {self.formula.text}"

    def __str__(self) -> str:
        return f'--rule "{self.text}"'


@dataclass(frozen=True)
class Limits:
    """The texts of `--max-change`, `--min-hold` and `--rule`. A policy stores them, and parses them when it loads."""

    max_change: tuple[str, ...] = ()
    min_hold: tuple[str, ...] = ()
    rule: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.max_change or self.min_hold or self.rule)

    def updated(self, options: Mapping[str, Any]) -> "Limits":
        """Return these limits with each kind that `options` has in place of their own."""
        given = {own.name: options[own.name] for own in dataclasses.fields(self) if options.get(own.name) is not None}
        kept = {name: tuple(str(text) for text in texts if text != NONE) for name, texts in given.items()}
        return dataclasses.replace(self, **kept)

    def to_json(self) -> Json:
        return {name: list(texts) for name, texts in vars(self).items() if texts}

    def largest_changes(self, actions: Sequence[str]) -> dict[str, float]:
        amounts = _numbers_by_action("max_change", self.max_change, actions, "AMOUNT, such as Valve=20")
        for name, amount in amounts.items():
            if not 0 < amount < math.inf:
                raise CoilError(f"--max-change of {name} must be a number above 0, not {amount:g}")
        return amounts

    def shortest_holds(self, actions: Sequence[str]) -> dict[str, int]:
        holds = _numbers_by_action("min_hold", self.min_hold, actions, "STEPS, such as Pump=4")
        for name, steps in holds.items():
            if not 1 <= steps <= MAX_HOLD or steps % 1:
                raise CoilError(f"--min-hold of {name} must be whole steps, from 1 to {MAX_HOLD:,}, not {steps:g}")
        return {name: int(steps) for name, steps in holds.items()}

    def rules(self, actions: Sequence[str], columns: Sequence[str]) -> list[Rule]:
        """Parse the rules, whose formulas may use `columns`."""
        if len(self.rule) > MAX_RULES:
            raise CoilError(f"there are {len(self.rule)} rules, past the limit of {MAX_RULES}; join some")
        rules = []
        for text in self.rule:
            if not (parts := RULE.fullmatch(text)):
                raise CoilError(f"--rule must be ACTION = FORMULA, such as 'Fan = min(Fan, 80)', not {text[:80]!r}")
            action = _action_called("rule", parts[1], actions)
            formula = parse(parts[2], f"--rule for {action}").matched(columns, "the policy's inputs and actions")
            rules.append(Rule(action, formula))
        return rules


def _numbers_by_action(option: str, texts: Sequence[str], actions: Sequence[str], form: str) -> dict[str, float]:
    """Read texts such as `Valve=20`, or `Valve=20,Fan=10`."""
    numbers: dict[str, float] = {}
    for text in texts:
        rest = text
        while True:
            try:
                if not (pair := AMOUNT.match(rest)):
                    raise ValueError(rest)
                number = float(pair[2])
            except ValueError:
                raise CoilError(f"{flag(option)} must be ACTION={form}, not {text[:80]!r}") from None
            action = _action_called(option, pair[1], actions)
            if numbers.setdefault(action, number) != number and not math.isnan(number):
                raise CoilError(f"{flag(option)} has both {numbers[action]:g} and {number:g} for {action}; keep one")
            if not (rest := rest[pair.end() :]):
                break
    return numbers


def _action_called(option: str, name: str, actions: Sequence[str]) -> str:
    found = columns_called(name.strip("`"), list(actions))
    if len(found) != 1:
        raise CoilError(f"{flag(option)} names {name[:80]!r}, which is no action; choose from {listed(actions)}")
    return found[0]

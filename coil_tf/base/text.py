"""Numbers and names as messages show them."""

from collections.abc import Iterable
from dataclasses import dataclass


def printable(text: str) -> str:
    """Escape control characters, so that names from a file cannot drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def number(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[object], most: int = 12) -> str:
    texts = [str(name)[:60] for name in names]
    shown = texts if len(texts) <= most else [*texts[: most - 2], "...", f"{texts[-1]} ({len(texts)} in all)"]
    return ", ".join(shown)


@dataclass(frozen=True)
class Outcome:
    """How returns are put to the user: as costs, where the log had costs."""

    costs: bool

    @property
    def noun(self) -> str:
        return "cost" if self.costs else "return"

    @property
    def sign(self) -> int:
        return -1 if self.costs else 1

    def shown(self, value: float) -> str:
        return number(self.sign * value + 0)  # adding 0 turns -0 into 0

"""The one evaluation of a formula, in operations that every runtime provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from coil_tf.base.text import listed
from coil_tf.formulas.tree import Column, Formula, Node, Number, Operation, Word

Array = Any  # a runtime's floats. True is 1 and false is 0
OPERATORS = (
    *("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "power", "absolute", "minimum", "maximum"),
    *("less", "less_equal", "equal"),
    "choose",  # the second operand where the first is not 0, and else the third
)


class FormulaOps(Protocol):
    def constant(self, value: float) -> Array: ...

    def apply(self, operator: str, *operands: Array) -> Array:
        """Compute one of `OPERATORS` for each row, as the NumPy function of that name does."""


@dataclass(frozen=True)
class Words:
    """A categorical column: each row's index among the labels, with -1 for any other word."""

    codes: Array
    labels: tuple[str, ...]
    flag: bool = False  # the labels are how 0 and 1 are written, so the column is a number too


Value = Array | Words


class Evaluation:
    """A formula's values on one set of columns. Each node is computed once.

    With `known_words`, a word that is compared with a column must be one of that column's labels. `flag_value`
    gives the 0 or 1 of a word such as 'off', which may then stand for that number.
    """

    def __init__(
        self,
        formula: Formula,
        ops: FormulaOps,
        columns: Mapping[str, Value],
        previous: Mapping[str, Value],
        known_words: bool = False,
        flag_value: Callable[[str], float | None] = lambda word: None,
    ) -> None:
        self._formula, self._ops, self._known_words = formula, ops, known_words
        self._columns, self._previous, self._flag_value = columns, previous, flag_value
        self.values: dict[Node, Value] = {}
        for node in formula.nodes:
            self.values[node] = self._compute(node)

    def numbers(self, node: Node | None = None) -> Array:
        """Return the value of a node, or of the whole formula, which must not be words."""
        node = node or self._formula.root
        value = self.values[node]
        if not isinstance(value, Words):
            return value
        if value.flag:
            return value.codes
        if not self._is_numeric(value):
            raise self._formula.error(node, "is a word where a number is needed; compare it, as in Mode == 'heat'")
        return self._renumber(value, [self._flag_value(word) for word in value.labels])

    def indices(self, labels: Sequence[str]) -> Array:
        """Return the value of the formula as an index among `labels`."""
        self._check_words(self._formula.root, labels)
        return self._recode(self._words(self._formula.root), labels)

    def _compute(self, node: Node) -> Value:
        match node:
            case Number():
                return self._ops.constant(node.value)
            case Word():
                return Words(self._ops.constant(0.0), (node.text,))
            case Column():
                return (self._previous if node.previous else self._columns)[self._formula.name_of(node)]
            case Operation(operator="equal", operands=(first, second)) if self._has_words(first, second):
                return self._compare_words(first, second)
            case Operation(operator="choose", operands=(test, first, second)) if self._has_words(first, second):
                return self._choose_words(test, first, second)
        return self._ops.apply(node.operator, *map(self.numbers, node.operands))

    def _has_words(self, *nodes: Node) -> bool:
        """Whether two values are to be treated as words. Beside a number, a word such as 'off' is a number too."""
        values = [self.values[node] for node in nodes]
        if all(isinstance(value, Words) for value in values):
            return not all(value.flag for value in values)
        return not all(map(self._is_numeric, values))

    def _is_numeric(self, value: Value) -> bool:
        return not isinstance(value, Words) or value.flag or None not in map(self._flag_value, value.labels)

    def _words(self, node: Node) -> Words:
        if not isinstance(value := self.values[node], Words):
            raise self._formula.error(node, "is a number where a word is needed; put words in quotes")
        return value

    def _compare_words(self, first: Node, second: Node) -> Array:
        if isinstance(first, Word):
            first, second = second, first
        left, right = self._words(first), self._words(second)
        if isinstance(second, Word):
            self._check_words(second, left.labels)
        return self._ops.apply("equal", left.codes, self._recode(right, _joined(left.labels, right.labels)))

    def _choose_words(self, test: Node, first: Node, second: Node) -> Words:
        sides = self._words(first), self._words(second)
        labels = _joined(*sorted((side.labels for side in sides), key=len, reverse=True))
        codes = self._ops.apply("choose", self.numbers(test), *(self._recode(side, labels) for side in sides))
        return Words(codes, labels)

    def _check_words(self, node: Node, labels: Sequence[str]) -> None:
        value = self.values[node]
        for word in value.labels if self._known_words and isinstance(value, Words) else ():
            if _index(word, labels) is None:
                raise self._formula.error(node, f"has {word!r}, which is none of {listed(labels)}; use one of those")

    def _recode(self, words: Words, labels: Sequence[str]) -> Array:
        """Return the words' indices among other labels, with -1 for those that are not among them."""
        return self._renumber(words, [_index(word, labels) for word in words.labels])

    def _renumber(self, words: Words, numbers: Sequence[float | None]) -> Array:
        ops, codes = self._ops, words.codes
        for old, new in enumerate(numbers):
            if new != old:
                is_this = ops.apply("equal", words.codes, ops.constant(old))
                codes = ops.apply("choose", is_this, ops.constant(-1 if new is None else new), codes)
        return codes


def _index(word: str, labels: Sequence[str]) -> int | None:
    """Find a word among labels. Case and spacing matter only where they tell two labels apart."""
    if word in labels:
        return labels.index(word)
    loose = word.casefold().split()
    return next((index for index, label in enumerate(labels) if label.casefold().split() == loose), None)


def _joined(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return (*first, *(word for word in second if _index(word, first) is None))

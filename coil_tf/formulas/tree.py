"""A parsed formula."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import matching

CONTEXT = 30  # characters that an error shows on each side of the place
Place = tuple[int, int]  # where a part of a formula starts and stops in its text


@dataclass(frozen=True, eq=False)
class Number:
    place: Place
    value: float


@dataclass(frozen=True, eq=False)
class Word:
    place: Place
    text: str


@dataclass(frozen=True, eq=False)
class Column:
    place: Place
    name: str  # as it is written
    previous: bool = False


@dataclass(frozen=True, eq=False)
class Operation:
    place: Place
    operator: str  # one of `evaluation.OPERATORS`
    operands: tuple["Node", ...]


Node = Number | Word | Column | Operation


@dataclass(frozen=True)
class Formula:
    source: str  # all that the user wrote
    option: str  # where it was written, for errors
    root: Node = field(compare=False, repr=False)
    text: str  # the source, or the part of it that a term is
    names: Mapping[str, str] = field(default_factory=dict)  # the table's name of each column, once `matched`

    @cached_property
    def nodes(self) -> list[Node]:
        """Every node once, after its operands."""
        return nodes_under(self.root)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Every column that it uses, also inside `previous()`."""
        return tuple(dict.fromkeys(self.name_of(node) for node in self.nodes if isinstance(node, Column)))

    @cached_property
    def previous_columns(self) -> tuple[str, ...]:
        """The columns that it uses inside `previous()`."""
        earlier = (node for node in self.nodes if isinstance(node, Column) and node.previous)
        return tuple(dict.fromkeys(map(self.name_of, earlier)))

    @property
    def terms(self) -> tuple["Formula", ...]:
        """The terms of its outermost sum, each with its sign, so that they add up to the formula."""
        terms, node = [], self.root
        while isinstance(node, Operation) and node.operator in ("add", "subtract") and not self._is_bracketed(node):
            term = node.operands[1]
            text = self._text_of(term)
            if node.operator == "subtract":
                text = f"-({text})" if self._is_bracketed(term) else f"-{text}"
                term = Operation(term.place, "multiply", (Number(term.place, -1.0), term))
            terms.append(dataclasses.replace(self, root=term, text=text))
            node = node.operands[0]
        return (dataclasses.replace(self, root=node, text=self._text_of(node)), *terms[::-1]) if terms else (self,)

    def name_of(self, column: Column) -> str:
        return self.names.get(column.name, column.name)

    def matched(self, columns: Iterable[str], among: str = "the columns") -> "Formula":
        """Return the formula with each name matched to one of `columns`, as `--action` matches names."""
        offered, names = list(columns), {}
        for node in self.nodes:
            if isinstance(node, Column) and node.name not in names:
                found = columns_called(node.name, offered)
                if len(found) != 1:
                    raise self.error(node, f"is not exactly one of {among}, which are {listed(offered)}")
                names[node.name] = found[0]
        return dataclasses.replace(self, names=names)

    def error(self, node: Node, problem: str) -> CoilError:
        return marked_error(self.source, self.option, node.place, problem)

    def _text_of(self, node: Node) -> str:
        return " ".join(self.source[slice(*node.place)].split())

    def _is_bracketed(self, node: Node) -> bool:
        before, after = self.source[: node.place[0]].rstrip(), self.source[node.place[1] :].lstrip()
        return node is not self.root and before.endswith("(") and after.startswith(")")


def nodes_under(root: Node) -> list[Node]:
    """List a tree's nodes, operands first. One that several operations share is listed once."""
    found: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in found:
            for operand in node.operands if isinstance(node, Operation) else ():
                visit(operand)
            found[node] = None

    visit(root)
    return list(found)


def columns_called(name: str, columns: list[str]) -> list[str]:
    """Return the columns that a name could mean. Case, punctuation and units do not matter; there are no wildcards."""
    if name in columns:
        return [name]
    try:
        return matching(columns, [re.sub(r"[*?]", " ", name)], "")
    except CoilError:
        return []


def marked_error(source: str, option: str, place: Place, problem: str) -> CoilError:
    """Return an error that quotes the formula with `>>` and `<<` around the place."""
    start, stop = place
    before, part, after = source[:start], source[start:stop], source[stop:]
    before = before if len(before) <= CONTEXT else f"...{before[-CONTEXT:]}"
    part, after = (text if len(text) <= CONTEXT else f"{text[:CONTEXT]}..." for text in (part, after))
    return CoilError(f'{option} "{before}>>{part}<<{after}": the marked part, at character {start + 1}, {problem}')

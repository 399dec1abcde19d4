"""From a formula's text to its tree. Python's parser finds the structure; nothing is compiled or run."""

import ast
import functools
import math
import re
from collections.abc import Callable

from coil_tf.base.errors import CoilError
from coil_tf.formulas.rows import evaluate_constant
from coil_tf.formulas.tree import Column, Formula, Node, Number, Operation, Place, Word, marked_error, nodes_under

MAX_LENGTH = 2_000  # characters
MAX_DEPTH = 100  # operations inside one another; each further term of a sum counts as one
MAX_EXPONENT = 16

KEYWORDS = ("and", "or", "not", "if", "else", "in", "True", "False")
FUNCTIONS = {"min": "two or more values", "max": "two or more values", "abs": "one value"}
FUNCTIONS |= {"clip": "a value, its lowest and its highest", "previous": "one column"}
ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
ARITHMETIC |= {ast.Mod: "remainder", ast.FloorDiv: "floor_divide"}
TOKEN = re.compile(
    r"""(?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?)
    |(?P<quoted>`[^`]+`|'[^']*'|"[^"]*")
    |(?P<name>(?:[A-Za-z_]|[^\x00-\x7f\s×÷−–≤≥≠‘’“”])(?:\w|[^\x00-\x7f\s×÷−–≤≥≠‘’“”])*(?:\[[^][`'"]+\])?)
    |(?P<space>\s)
    |(?P<sign>[-+*/%<>=!(),.\[\]])""",
    re.VERBOSE,
)
BACKTICKS = "put a column's name in backticks if it has spaces or signs"
CURES = {
    "^": "write a power as **",
    "&": "write and",
    "|": "write or",
    "~": "write not",
    "=": "compare with ==",
    **dict.fromkeys("`'\"", "close it, with a name or a word inside"),
}


def parse(text: str, option: str = "the formula") -> Formula:
    """Parse a formula, or raise an error that names `option` and marks the place."""
    return Formula(text, option, _Parser(text, option).parse(), text.strip())


class _Parser:
    def __init__(self, text: str, option: str) -> None:
        self._text, self._option = text, option
        self._indent = len(text) - len(text.lstrip())

    def parse(self) -> Node:
        size = len(self._text)
        if size > MAX_LENGTH:
            raise self._error((MAX_LENGTH, size), f"is past the limit of {MAX_LENGTH:,} characters; shorten it")
        try:
            tree = ast.parse(self._masked()[self._indent :], mode="eval")
        except SyntaxError as error:
            start = min(self._indent + error.offset - 1, size) if error.offset else size
            if "too many" in error.msg:
                raise self._too_deep((start, size)) from None
            cure = CURES.get(self._text[start : start + 1], f"check the brackets and operators, and {BACKTICKS}")
            raise self._error((start, start + 1), f"cannot be read; {cure}") from None
        except (RecursionError, MemoryError):  # how Python's parser says that its stack is full
            raise self._too_deep((0, size)) from None
        return self._convert(tree.body, 0)

    def _masked(self) -> str:
        """Return the text with underscores for every name, word and number, so that Python sees only its structure.

        A column may then be called `class` or `°C`, and a place in the tree is the same place in the text.
        """
        parts, position, last = [], 0, None
        while position < len(self._text):
            token = TOKEN.match(self._text, position)
            if token is None:
                cure = CURES.get(self._text[position], BACKTICKS)
                raise self._error((position, position + 1), f"cannot be read; {cure}")
            is_value = token.lastgroup in ("number", "quoted", "name") and token[0] not in KEYWORDS
            if is_value and last:
                raise self._error((last.start(), token.end()), f"lacks an operator; add one, or {BACKTICKS}")
            if token.lastgroup != "space":
                last = token if is_value else None
            parts.append("_" * len(token[0]) if is_value else " " if token.lastgroup == "space" else token[0])
            position = token.end()
        return "".join(parts)

    def _convert(self, node: ast.expr, depth: int) -> Node:
        place = self._place(node)
        if depth > MAX_DEPTH:
            raise self._too_deep(place)
        convert = functools.partial(self._convert, depth=depth + 1)
        match node:
            case ast.Name():
                return self._value(place)
            case ast.Constant(value=bool(truth)):
                return Number(place, float(truth))
            case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
                sign = Number(place, -1.0 if isinstance(node.op, ast.USub) else 1.0)
                return Operation(place, "multiply", (sign, convert(node.operand)))
            case ast.UnaryOp(op=ast.Not()):
                return _negated(place, convert(node.operand))
            case ast.BinOp() if type(node.op) in ARITHMETIC:
                left, right = convert(node.left), convert(node.right)
                if isinstance(node.op, ast.Pow):
                    self._check_exponent(right)
                return Operation(place, ARITHMETIC[type(node.op)], (left, right))
            case ast.BoolOp():
                joined = _both if isinstance(node.op, ast.And) else _either
                return self._chained(place, joined, [convert(value) for value in node.values], depth)
            case ast.IfExp():
                body, test = convert(node.body), convert(node.test)
                return Operation(place, "choose", (test, body, convert(node.orelse)))
            case ast.Compare():
                return self._comparison(node, depth)
            case ast.Call(func=ast.Name(), keywords=[]):
                return self._call(node, depth)
            case ast.Call(func=ast.Attribute() as attribute) | (ast.Attribute() as attribute):
                raise self._error(self._place(attribute), f"is an attribute, which a formula cannot have; {BACKTICKS}")
            case ast.Tuple():
                raise self._error(place, "is a list, which may only follow `in`; write decimals with a point")
        raise self._error(place, f"is not allowed in a formula; {BACKTICKS}")

    def _value(self, place: Place) -> Node:
        text = self._text[slice(*place)]
        token = TOKEN.fullmatch(text)
        if token is None:
            raise self._error(place, "cannot be read; put spaces around and, or, not, if and else")
        if token.lastgroup == "number":
            value = float(text.replace("_", ""))
            if not math.isfinite(value):
                raise self._error(place, "is too large a number")
            return Number(place, value)
        if token.lastgroup == "quoted":
            return Column(place, text[1:-1]) if text[0] == "`" else Word(place, text[1:-1])
        return Column(place, text)

    def _comparison(self, node: ast.Compare, depth: int) -> Node:
        place, tests = self._place(node), []
        left = self._convert(node.left, depth + 1)
        for operator, other in zip(node.ops, node.comparators, strict=True):
            test: Node
            if isinstance(operator, ast.In | ast.NotIn):
                if not isinstance(other, ast.Tuple | ast.List) or not other.elts or len(node.ops) > 1:
                    raise self._error(place, "needs a list after `in`, such as ('heat', 'cool')")
                equals = [Operation(place, "equal", (left, self._convert(own, depth + 1))) for own in other.elts]
                test = self._chained(place, _either, list(equals), depth)
            else:
                right = self._convert(other, depth + 1)
                name = {ast.Lt: "less", ast.Gt: "less", ast.LtE: "less_equal", ast.GtE: "less_equal"}
                operands = (right, left) if isinstance(operator, ast.Gt | ast.GtE) else (left, right)
                test, left = Operation(place, name.get(type(operator), "equal"), operands), right
            tests.append(_negated(place, test) if isinstance(operator, ast.NotEq | ast.NotIn) else test)
        return self._chained(place, _both, tests, depth)

    def _call(self, node: ast.Call, depth: int) -> Node:
        place, name_place = self._place(node), self._place(node.func)
        name = self._text[slice(*name_place)]
        if name not in FUNCTIONS:
            raise self._error(name_place, f"is none of the functions {', '.join(FUNCTIONS)}; {BACKTICKS}")
        match name, [self._convert(argument, depth + 1) for argument in node.args]:
            case "min", [_, _, *_] as values:
                return self._chained(place, _smaller, values, depth)
            case "max", [_, _, *_] as values:
                return self._chained(place, _larger, values, depth)
            case "abs", [value]:
                return Operation(place, "absolute", (value,))
            case "clip", [value, low, high]:
                return _smaller(place, _larger(place, value, low), high)
            case "previous", [Column(previous=False) as column]:
                return Column(place, column.name, previous=True)
        raise self._error(place, f"is not how {name} is used; give it {FUNCTIONS[name]}")

    def _chained(self, place: Place, join: Callable[[Place, Node, Node], Node], values: list[Node], depth: int) -> Node:
        """Join values in pairs, and then the pairs, so that a long list makes a shallow tree."""
        if len(values) == 1:
            return values[0]
        if depth > MAX_DEPTH:
            raise self._too_deep(place)
        halves = values[: len(values) // 2], values[len(values) // 2 :]
        return join(place, *(self._chained(place, join, half, depth + 1) for half in halves))

    def _check_exponent(self, exponent: Node) -> None:
        if any(isinstance(node, Column) for node in nodes_under(exponent)):
            return
        if not abs(evaluate_constant(Formula(self._text, self._option, exponent, self._text))) <= MAX_EXPONENT:
            raise self._error(exponent.place, f"is an exponent past the limit of {MAX_EXPONENT}; use a smaller one")

    def _place(self, node: ast.expr) -> Place:
        return self._indent + node.col_offset, self._indent + (node.end_col_offset or 0)

    def _too_deep(self, place: Place) -> CoilError:
        return self._error(place, f"is nested past the limit of {MAX_DEPTH} operations; simplify it")

    def _error(self, place: Place, problem: str) -> CoilError:
        return marked_error(self._text, self._option, place, problem)


def _negated(place: Place, value: Node) -> Node:
    return Operation(place, "equal", (value, Number(place, 0.0)))


def _both(place: Place, first: Node, second: Node) -> Node:
    return Operation(place, "choose", (first, second, first))


def _either(place: Place, first: Node, second: Node) -> Node:
    return Operation(place, "choose", (first, first, second))


def _smaller(place: Place, first: Node, second: Node) -> Node:
    return Operation(place, "minimum", (first, second))


def _larger(place: Place, first: Node, second: Node) -> Node:
    return Operation(place, "maximum", (first, second))

"""A formula over the rows of a table, in NumPy and float64."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from coil_tf.formulas.evaluation import Array, Evaluation, Value, Words
from coil_tf.formulas.tree import Column, Formula, Node, Operation

BLOCK = 16_384  # rows at a time, so that the intermediate values stay in the processor's cache
COMPARISONS = ("less", "less_equal", "equal")
DIVISIONS = ("divide", "floor_divide", "remainder")


@dataclass(frozen=True)
class Fault:
    """The first row for which a formula has no value."""

    row: int  # from 0
    cause: str  # such as "Power has a gap" or "Cost / Flow divides by zero"
    column: str | None = None  # the one with the gap, if that is the cause


def evaluate_rows(
    formula: Formula, columns: Mapping[str, Value], starts: np.ndarray | None = None, rows: int | None = None
) -> np.ndarray:
    """Return the formula's value for each row, with NaN where it needs a gap or divides by zero.

    `columns` has an array of numbers, or `Words`, for each of `formula.columns`. A gap is NaN, in codes too. A branch
    that a row does not take cannot spoil it. `starts` marks the first row of each episode, where `previous(X)` is X
    itself. `rows` is needed only for a formula without columns.
    """
    if rows is None:
        rows = len(_array(next(iter(columns.values()))))
    result = np.empty(rows)
    for start in range(0, rows, BLOCK):
        stop = min(start + BLOCK, rows)
        result[start:stop] = _evaluate_block(formula, columns, starts, start, stop).numbers()
    result[np.isinf(result)] = np.nan
    return result


def first_fault(
    formula: Formula, values: np.ndarray, columns: Mapping[str, Value], starts: np.ndarray | None = None
) -> Fault | None:
    """Explain the first NaN among the `values` that `evaluate_rows` gave for the same columns."""
    missing = np.isnan(values)
    if not missing.any():
        return None
    row = int(missing.argmax())
    evaluation = _evaluate_block(formula, columns, starts, row, row + 1)

    def value_of(node: Node) -> float:
        return float(np.ravel(_array(evaluation.values[node]))[0])

    node = _origin(formula.root, value_of)
    if isinstance(node, Column):
        name = formula.name_of(node)
        return Fault(row, f"{name} has a gap{' in the row before' if node.previous else ''}", name)
    text = formula.source[slice(*node.place)]
    if isinstance(node, Operation) and node.operator in DIVISIONS and value_of(node.operands[1]) == 0:
        return Fault(row, f"{text} divides by zero")
    return Fault(row, f"{text} is no finite number")


def check_words(formula: Formula, columns: Mapping[str, Value]) -> None:
    """Refuse a word that its column never holds, and words where numbers are needed. It reads no rows."""
    empty = {name: _taken(columns[name], slice(0)) for name in formula.columns}
    with np.errstate(all="ignore"):
        Evaluation(formula, _GapOps(), empty, empty, known_words=True).numbers()


def evaluate_constant(formula: Formula) -> float:
    """Return the value of a formula that has no columns."""
    return float(evaluate_rows(formula, {}, rows=1)[0])


class _GapOps:
    """NumPy's operations, except that no result hides a NaN which it depends on."""

    def constant(self, value: float) -> Array:
        return np.float64(value)

    def apply(self, operator: str, *operands: Array) -> Array:
        if operator == "choose":
            return np.where(np.isnan(operands[0]), np.nan, np.where(*operands))
        result = getattr(np, operator)(*operands)
        if operator in COMPARISONS or operator == "power":  # NaN ** 0 is 1
            result = np.where(np.isnan(operands[0]) | np.isnan(operands[1]), np.nan, result)
        if operator in DIVISIONS or operator == "power":
            result = np.where(np.isinf(result), np.nan, result)
        return result


def _evaluate_block(
    formula: Formula, columns: Mapping[str, Value], starts: np.ndarray | None, start: int, stop: int
) -> Evaluation:
    now = {name: _taken(columns[name], slice(start, stop)) for name in formula.columns}
    previous = {}
    if names := formula.previous_columns:
        rows = np.arange(start, stop)
        before = np.maximum(rows - 1 if starts is None else np.where(starts[start:stop], rows, rows - 1), 0)
        previous = {name: _taken(columns[name], before) for name in names}
    with np.errstate(all="ignore"):
        return Evaluation(formula, _GapOps(), now, previous)


def _origin(node: Node, value_of: Callable[[Node], float]) -> Node:
    """Follow a value that is not finite down to the node where it arose."""
    while isinstance(node, Operation):
        used = node.operands
        if node.operator == "choose":
            used = (used[0], used[1] if value_of(used[0]) else used[2])
        spoiled = next((operand for operand in used if not np.isfinite(value_of(operand))), None)
        if spoiled is None:
            break
        node = spoiled
    return node


def _array(value: Value) -> np.ndarray:
    return value.codes if isinstance(value, Words) else value


def _taken(value: Value, rows: slice | np.ndarray) -> Value:
    taken = np.asarray(_array(value)[rows], np.float64)
    return dataclasses.replace(value, codes=taken) if isinstance(value, Words) else taken

"""The options that may be formulas over a table's columns: `--cost`, `--reward` and `--where`."""

import re
from contextlib import suppress

from coil_tf.base.errors import CoilError
from coil_tf.base.trees import UNIT
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.tree import Column, Formula
from coil_tf.logs.keys import matches

OPERATOR = re.compile(r"[-+*/%<>=(`^]")


def objective_among(text: str, columns: list[str], option: str) -> Formula | str | None:
    """Return the formula that `text` is, or the column that it has in backticks. None if it names a column plainly.

    A column's own name wins over a formula, and a formula over a pattern or a looser spelling: `-Cost` is not `Cost`.
    """
    own_names = {own.strip().casefold() for name in columns for own in (name, UNIT.sub("", name))}
    if text.strip().casefold() in own_names or not OPERATOR.search(text):
        return None
    try:
        formula = formula_over(text, columns, option)
    except CoilError:
        if matches(columns, text):
            return None
        raise
    return formula.columns[0] if isinstance(formula.root, Column) and not formula.root.previous else formula


def is_formula(text: str, columns: list[str]) -> bool:
    try:
        return isinstance(objective_among(text, columns, ""), Formula)
    except CoilError:
        return True


def formula_over(text: str, columns: list[str], option: str) -> Formula:
    formula = parse(text, option).matched(name for name in columns if name)
    if not formula.columns:
        raise CoilError(f"{option} {text!r:.60} uses no column; put names in backticks, and only words in quotes")
    return formula


def columns_used(text: str, columns: list[str]) -> tuple[str, ...]:
    """Return the columns of a stored formula, or none if they are not all there."""
    with suppress(CoilError):
        return formula_over(text, columns, "").columns
    return ()

"""What each step earns or costs: a column, or the terms of a formula."""

import numpy as np

from coil_tf.formulas.tree import Formula
from coil_tf.logs.log import Remarks
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.imputation.outliers import Nature
from coil_tf.logs.tables.objective.operands import Operands
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles


def step_amounts(
    parsed: Parsed, grouping: Grouping, roles: Roles, kept: np.ndarray | slice
) -> tuple[np.ndarray | None, Remarks]:
    """Return [`kept` steps, terms] in the user's own sign, with NaN for gaps. A column is one term."""
    if roles.objective:
        return _terms(parsed, grouping, roles.objective, roles.observation, kept)
    return parsed.small["reward"][grouping.action_rows[kept], None] if roles.reward else None, Remarks()


def _terms(
    parsed: Parsed, grouping: Grouping, formula: Formula, inputs: tuple[str, ...], kept: np.ndarray | slice
) -> tuple[np.ndarray, Remarks]:
    # A meter's large readings may well be real, as a cost's are.
    natures = {name: Nature.SIGNAL if name in inputs else Nature.COST for name in formula.columns}
    operands = Operands(parsed, grouping, formula, natures, kept)
    return np.column_stack([operands.evaluate(term)[kept] for term in operands.formula.terms]), operands.remarks

"""The formula that gave a dataset its rewards or costs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coil_tf.data.episodes import StoredEpisodes
from coil_tf.schema.schema import FORMULA


@dataclass(frozen=True)
class Objective:
    formula: str
    is_cost: bool
    totals: Mapping[str, np.ndarray]  # for each term's text, each episode's total. They add up to the formula's


def objective_of(dataset: StoredEpisodes) -> Objective | None:
    """Return the formula of `--cost` or `--reward` with its terms, or None if the dataset has none."""
    formulas = {column.role: column.name for column in dataset.spec.schema.columns if column.type == FORMULA}
    if not dataset.terms or not (formula := formulas.get("cost") or formulas.get("reward")):
        return None
    return Objective(formula, "cost" in formulas, dataset.terms)

"""How answers are written, in a table and in a stream alike."""

import math

import numpy as np

from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Label

DIGITS = 6  # of an amount's range, and of a probability. float32 holds little more
OPERATOR = "operator {}"  # the column for an action that came with the row


def written_labels(spec: Spec, name: str) -> list[Label]:
    """Return a choice's labels as the log wrote them."""
    flag = spec.spellings.get(name)
    return [flag[int(label)] if flag and label in (0, 1) else label for label in spec.labels_of(name)]


def probability_names(spec: Spec) -> list[str]:
    return [f"P({name}={label})" for name in spec.choice_names for label in written_labels(spec, name)]


def written_amounts(amounts: np.ndarray, spec: Spec, place: int, exact: bool) -> np.ndarray:
    """Round a continuous action to `DIGITS`. An `exact` one keeps all of float32's, lest rounding break a limit."""
    low, high = spec.low[place], spec.high[place]
    scale = high - low or abs(high) or 1.0
    if exact or not math.isfinite(scale):
        return _as_printed(amounts)
    decimals = max(0, DIGITS - 1 - math.floor(math.log10(scale)))
    low, high = (float(str(np.float32(bound))) for bound in (low, high))
    return np.asarray(np.minimum(np.maximum(amounts.round(decimals), low), high) + 0.0)  # adding zero turns -0 into 0


def _as_printed(values: np.ndarray) -> np.ndarray:
    """Return the shortest decimals that float32 reads as these values: 0.1 was logged, not 0.10000000149."""
    return np.asarray(values.astype(np.float32).astype(str).astype(np.float64) + 0.0)

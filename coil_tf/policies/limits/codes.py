"""Actions as one matrix of float32 codes: continuous ones in the user's units, and discrete ones as label indices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coil_tf.data.spec import Spec
from coil_tf.policies.ops import Array, Ops

Choose = Callable[[Any], Array]  # from a runtime's operations to a head's action, computed in them


def codes_of(ops: Ops, spec: Spec, choose: Choose) -> Array:
    """Return a head's action as [rows, actions]."""
    action = choose(_Indexing(ops))
    if isinstance(action, dict):
        return ops.concat([ops.reshape(action[name], 1) for name in spec.action_names])
    return ops.reshape(action, 1) if spec.discrete else action


def action_of(ops: Ops, spec: Spec, codes: Array) -> Array:
    """Return codes in the form that a head gives its action in: a vector, labels, or a dict by name."""
    if not spec.choice_names:
        return codes
    parts = {}
    for name, column in split(ops, spec.action_names, codes).items():
        labels = spec.labels_of(name)
        if spec.discrete or spec.worded:
            parts[name] = ops.best(nearness(ops, column, range(len(labels))), labels) if labels else ops.reshape(column)
        else:
            parts[name] = value_of(ops, labels, column)
    if spec.discrete:
        return parts[spec.action_names[0]]
    return parts if spec.worded else ops.concat(list(parts.values()))


def split(ops: Ops, names: Sequence[str], matrix: Array) -> dict[str, Array]:
    return {name: ops.columns(matrix, index, index + 1) for index, name in enumerate(names)}


def value_of(ops: Ops, labels: Sequence[Any], code: Array) -> Array:
    """Return the number that one column's code stands for. A word keeps its index."""
    if not labels or isinstance(labels[0], str) or tuple(labels) == tuple(range(len(labels))):
        return code
    return ops.reshape(ops.best(nearness(ops, code, range(len(labels))), [float(label) for label in labels]), 1)


def best_code(ops: Ops, scores: Array, count: int) -> Array:
    return ops.reshape(ops.best(scores, [float(index) for index in range(count)]), 1)


def nearness(ops: Ops, column: Array, values: Sequence[Any]) -> Array:
    """Return [rows, values]: scores that are highest for the value nearest to the column's."""
    return ops.apply("absolute", column - np.array(values, np.float32)) * -1.0


class _Indexing:
    """A runtime's operations, except that a choice gives its label's index."""

    def __init__(self, ops: Ops) -> None:
        self._ops = ops

    def __getattr__(self, name: str) -> Any:
        return getattr(self._ops, name)

    def best(self, scores: Array, labels: Sequence[Any]) -> Array:
        return self._ops.best(scores, [float(index) for index in range(len(labels))])

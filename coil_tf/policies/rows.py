"""A policy's rows, put together inside a graph: from the observation alone, or from every input in its raw form."""

from collections.abc import Mapping

import numpy as np

from coil_tf.data.spec import Spec
from coil_tf.logs.fields import TASK_KEYS, Task, with_starts
from coil_tf.policies.ops import Array, Ops, RawOps

WEEK_SECONDS = 7 * 24 * 3600
HOURS_FROM_MONDAY_TO_1970 = 72  # it began on a Thursday


def completed(ops: Ops, spec: Spec, observations: Array, given: Mapping[str, Array] | None = None) -> Array:
    """Rows from observations and the `given` extras' columns, each of which may be one row for all."""
    if not spec.extras.size:
        return observations
    if (task := spec.extras.task) and task.name not in (given or {}):
        raise task.refusal()
    zeros = ops.zeros(observations, 1)
    parts, absent = [observations], np.array(spec.extras.absent, np.float32)
    for field, start in with_starts(spec.extras.fields):
        columns = (given or {}).get(field.name)
        observed = dict(with_starts(spec.fields)).get(field)  # a mask may be a part of the observation as well
        if observed is not None:
            columns = ops.columns(observations, observed, observed + field.size)
        parts.append(zeros + (absent[start : start + field.size] if columns is None else columns))
    return ops.concat(parts)


def from_raw(ops: RawOps, spec: Spec, observations: Array, raw: Mapping[str, Array]) -> Array:
    """`raw` has any of the extras: words as text, masks as floats, and times as wall-clock seconds since 1970."""
    extras = spec.extras
    given = {c.name: ops.index_of(raw[c.name], c.labels) for c in extras.categories if c.name in raw}
    if extras.task and (key := next((key for key in (extras.task.name, *TASK_KEYS) if key in raw), None)):
        place = _task_place(ops, extras.task, raw[key])
        given[extras.task.name] = place + nan_for_unknown_task(ops, extras.task, raw[key])
    given |= {mask.name: ops.reshape(raw[mask.name], len(mask.labels)) for mask in extras.masks if mask.name in raw}
    if extras.clock is not None and extras.clock in raw:
        # The hours may run past a week, which the waves do not mind.
        hours = ops.remainder(raw[extras.clock], WEEK_SECONDS) * (1 / 3600) + HOURS_FROM_MONDAY_TO_1970
        known = ops.clip(ops.remainder(raw[extras.clock], 2**40), 0.0, 1.0)
        given[extras.clock] = (hours + 1.0) * known - 1.0
    return completed(ops, spec, observations, given)


def nan_for_unknown_task(ops: RawOps, task: Task, words: Array) -> Array:
    """Return a column with 0 for a known task and NaN for any other, which must get no plausible action."""
    place = _task_place(ops, task, words)
    return ops.reshape(ops.best(ops.concat([place + 0.5, ops.zeros(place, 1)]), [0.0, float("nan")]), 1)


def _task_place(ops: RawOps, task: Task, words: Array) -> Array:
    """Return the place among the labels of a text, or else of an index, or else -1."""
    places = np.array([[place + 1] for place in task.by_index.values()], np.float32)
    flags = ops.one_hot(ops.index_of(words, tuple(task.by_index)), len(places))
    by_text, by_index = ops.index_of(words, task.labels), ops.affine(flags, places, np.zeros(1, np.float32))
    return by_text + by_index * ops.clip(by_text * -1.0, 0.0, 1.0)

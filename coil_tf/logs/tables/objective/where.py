"""`--where`: the steps to learn from, and the episodes that they form."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.logs.log import End, Remarks, note, starts_of
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.objective.operands import Operands
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles


@dataclass(frozen=True)
class Selection:
    grouping: Grouping
    steps: np.ndarray | slice  # among those of the whole table
    sources: np.ndarray  # for each episode, the one of the whole table that it comes from
    partial: np.ndarray  # for each episode, whether it lacks some of that one's steps
    remarks: Remarks = Remarks()


def select(parsed: Parsed, whole: Grouping) -> Selection:
    """Keep the steps at which the condition holds. Where it stops holding, an episode ends as a time-out."""
    count = len(whole.lengths)
    if not (formula := parsed.roles.where):
        return Selection(whole, slice(None), np.arange(count), np.zeros(count, bool))
    operands = Operands(parsed, whole, formula, {})
    values = operands.evaluate(operands.formula)
    steps = np.flatnonzero(np.nan_to_num(values))
    if not len(steps):
        cure = operands.remarks.warnings[0].rstrip(".") if operands.remarks.warnings else "check its columns' ranges"
        raise CoilError(f"--where {formula.text!r:.80} holds in no row; {cure}")

    starts, owners = starts_of(whole.lengths), np.repeat(np.arange(count), whole.lengths)[steps]
    follows = np.append(False, np.diff(steps) == 1)
    firsts = np.flatnonzero(~follows | (steps == starts[owners]))
    lengths, sources = np.diff(firsts, append=len(steps)), owners[firsts]
    to_the_end = steps[firsts] + lengths == (starts + whole.lengths)[sources]
    grouping = dataclasses.replace(
        whole,
        rows=whole.rows[steps],
        later_rows=None if whole.later_rows is None else whole.later_rows[steps],
        lengths=lengths,
        ends=np.where(to_the_end, whole.ends[sources], End.TRUNCATED).astype(np.int8),
        closing_rows=np.where(to_the_end, whole.closing_rows[sources], -1),
        continues=None if whole.continues is None else whole.continues[sources] & follows[firsts],
        labels=None,
    )
    unknown = int(np.isnan(values).sum())
    said = f"--where keeps {len(steps):,} of {counted(len(values), 'row')}, in {counted(len(lengths), 'episode')}"
    said += f"; {unknown:,} of the others lie in long gaps of its columns." if unknown else "."
    return Selection(grouping, steps, sources, lengths < whole.lengths[sources], note(said) + operands.remarks)


def without_constants(parsed: Parsed, grouping: Grouping, roles: Roles) -> Roles:
    """Leave out the inputs to which the condition allows only one value, as `Running == 1` does."""
    for name in roles.where.columns if roles.where and not roles.options.observation else ():
        if name in roles.observation and roles.observation != (name,) and name not in roles.disturbances:
            values = parsed.read(grouping.rows, [name])
            if np.fmin.reduce(values) == np.fmax.reduce(values):
                roles = roles.without({name: "the same in every row that --where keeps"})
    return roles

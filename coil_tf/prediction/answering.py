"""Where rows meet the policy: a series after the other, each in the order of its times."""

import collections
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, column_names
from coil_tf.logs.tables.episodes import clock
from coil_tf.logs.tables.times import Times
from coil_tf.policies.actor import Actor
from coil_tf.prediction.past import RollingPast
from coil_tf.prediction.reading import Rows
from coil_tf.schema.bridging import Bridge
from coil_tf.schema.clock import MINUTE, week_hours
from coil_tf.schema.matching import UNSEEN

BATCH_ROWS, BATCH_VALUES = 2**13, 2**21


@dataclass
class Tally:
    """Rows, in all and by the column that is the cause."""

    rows: int = 0
    by_column: collections.Counter[str] = field(default_factory=collections.Counter)

    def add(self, names: list[str], flags: np.ndarray) -> None:
        self.rows += int(flags.any(1).sum())
        self.by_column += collections.Counter(dict(zip(names, flags.sum(0).tolist(), strict=True)))


@dataclass
class Answers:
    """A row of `matrix` has each action (a choice as its label's index), the probabilities, and then `familiar`."""

    matrix: Matrix
    places: np.ndarray  # in `matrix`, of each of the table's rows
    bridged: Tally
    unfamiliar: Tally
    forbidden: int  # rows whose mask allows nothing


def batch_rows(width: int) -> int:
    return max(1, min(BATCH_ROWS, BATCH_VALUES // width))


def answer(actor: Actor, rows: Rows, times: Times | None, scratch: Path) -> Answers:
    spec, inputs, size = actor.spec, actor.design.inputs, actor.spec.observation_size
    order, restarts = _order(rows.series(times), times)
    wall = wall_as_logged(times, spec) if times and spec.extras.clock is not None else None
    numbers, words = column_names(spec.fields), [category.name for category in spec.extras.categories]
    other_unit = np.repeat([part.name in rows.other_units for part in spec.fields], [part.size for part in spec.fields])
    width = spec.action_size + sum(len(spec.labels_of(name)) for name in spec.choice_names) + 1
    writer, bridge = MatrixWriter(scratch, "answers", width), Bridge(spec.habits, size)
    past = RollingPast(inputs.history, size)
    bridged, unfamiliar, forbidden = Tally(), Tally(), 0
    step = batch_rows(max(width, inputs.size))
    for start in range(0, len(order), step):
        batch = rows.matrix.read(taken := order[start : start + step])
        filled = bridge.in_detail(batch[:, :size].astype(np.float64), restarts[start : start + step])
        batch[:, :size] = np.where(np.isnan(filled.values), inputs.typical, filled.values)
        unseen = batch[:, size : size + len(words)] == UNSEEN
        batch[:, size : size + len(words)][unseen] = UNKNOWN
        if wall is not None:
            batch[:, size + len(words)] = week_hours(wall[taken])
        closed = open_closed_masks(batch, spec)
        strange = filled.glitches | filled.lost | inputs.outside(batch[:, :size]) | other_unit
        causes = np.column_stack([strange, unseen, closed])
        bridged.add(numbers, filled.gaps)
        unfamiliar.add([*numbers, *words, *(mask.name for mask in spec.extras.masks)], causes)
        forbidden += int(closed.any(1).sum())
        answers = actor.answers(batch, past.of(batch[:, :size], restarts[start : start + step]))
        with writing(scratch):
            writer.append(np.column_stack([*_encoded(answers, closed, spec), ~causes.any(1)]))
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    with writing(scratch):
        return Answers(writer.close(), places, bridged, unfamiliar, forbidden)


def _order(series: np.ndarray, times: Times | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order, and for each whether it has nothing to do with the one before."""
    if times is None:
        order = np.argsort(series, kind="stable")
        starts = clock.changes(series[order])
    else:
        order, starts = clock.stretches(times, series)
    restarts = np.zeros(len(order), bool)
    restarts[starts] = True
    return order, restarts


def wall_as_logged(times: Times, spec: Spec) -> np.ndarray:
    """Where only one of the log and this table is in UTC, the hours are moved to the log's clock."""
    logged, own = (spec.habits.get("times") or {}).get("offset"), times.habits["offset"]
    if logged is None or own is None or (logged == 0) == (own == 0):
        return times.wall
    return np.asarray(times.instants + logged * MINUTE)


def open_closed_masks(batch: np.ndarray, spec: Spec) -> np.ndarray:
    """[rows, masks]: which allow nothing. In `batch` these then allow everything, so that other actions follow."""
    closed = np.zeros((len(batch), len(spec.extras.masks)), bool)
    start = spec.input_size - sum(len(mask.labels) for mask in spec.extras.masks)
    for place, mask in enumerate(spec.extras.masks):
        allowed = batch[:, start : (start := start + len(mask.labels))]
        closed[:, place] = ~allowed.any(1)
        allowed[closed[:, place]] = 1
    return closed


def _encoded(answers: dict[str, dict[str, np.ndarray]], closed: np.ndarray, spec: Spec) -> list[np.ndarray]:
    """As columns of `Answers.matrix`, with NaN for a choice that has nothing to choose from."""
    empty = {mask.action: closed[:, place] for place, mask in enumerate(spec.extras.masks)}
    actions, probabilities = [], []
    for name in spec.action_names:
        values, none = answers["actions"][name], empty.get(name, np.zeros(len(closed), bool))
        if labels := spec.labels_of(name):
            known = pa.array(np.array(labels))
            values = pc.index_in(pa.array(values).cast(known.type), known).to_numpy()
            probabilities.append(np.where(none[:, None], np.nan, answers["probabilities"][name]))
        actions.append(np.where(none, np.nan, values))
    return actions + probabilities

"""Where rows meet the policy: a series after the other, each in the order of its times."""

import collections
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa

from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.data.oddities import OTHER_DAY, OTHER_RATE, HoldCounter, is_blank, on_other_day
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, column_names
from coil_tf.logs.tables.times import Times
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.limits.sequence import limit_in_sequence
from coil_tf.policies.memory import state_size
from coil_tf.prediction.past import RollingChunks, RollingPast
from coil_tf.prediction.reading import Order
from coil_tf.prediction.values import DIGITS, OPERATOR, probability_names, written_amounts, written_labels
from coil_tf.schema.imputer import Imputer
from coil_tf.schema.matching import UNSEEN

BATCH_ROWS, BATCH_VALUES, PICTURES_AT_ONCE = 2**13, 2**21, 64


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
    """A row of `matrix` has each action (a choice as its label's index), the probabilities, then the flags
    `familiar` and `limited`."""

    matrix: Matrix
    places: np.ndarray  # in `matrix`, of each of the table's rows
    bridged: Tally
    unfamiliar: Tally
    limited: Tally | None  # None for a policy without limits
    forbidden: int  # rows whose mask allows nothing


class Source(Protocol):
    """A table's `Rows`, or a `Recording`."""

    @property
    def count(self) -> int: ...

    @property
    def scratch(self) -> Path: ...

    @property
    def other_units(self) -> dict[str, str]: ...

    @property
    def times(self) -> Times | None: ...

    def order(self, remembers: bool) -> Order: ...

    def read(self, rows: np.ndarray) -> np.ndarray: ...

    def pictures(self, rows: np.ndarray) -> list[np.ndarray]: ...

    def id_columns(self, rows: np.ndarray) -> dict[str, pa.Array]: ...

    def logged_actions(self, rows: np.ndarray) -> dict[str, pa.Array]: ...


def batch_rows(width: int) -> int:
    return max(1, min(BATCH_ROWS, BATCH_VALUES // width))


def answer(actor: Actor, rows: Source) -> Answers:
    spec, inputs, size, scratch = actor.spec, actor.design.inputs, actor.spec.observation_size, rows.scratch
    order, restarts, off_step = rows.order(remembers=state_size(actor.design) > 0)
    numbers, words = column_names(spec.fields), [category.name for category in spec.extras.categories]
    other_unit = np.array([part.name in rows.other_units for part in spec.fields for _ in range(part.size)], bool)
    reasons = [*numbers, *words, *(mask.name for mask in spec.extras.masks), OTHER_RATE, OTHER_DAY]
    reasons += [camera.name for camera in spec.cameras]
    width = spec.action_size + sum(len(spec.labels_of(name)) for name in spec.choice_names) + 2
    writer, bridge = MatrixWriter(scratch, "answers", width), Imputer(spec.schema.rules, size)
    past, chunks = RollingPast(inputs.history, size), RollingChunks(actor.design.head.carried_out)
    bridged, unfamiliar, limited, forbidden, memory = Tally(), Tally(), Tally(), 0, None
    times, other_day = rows.times, np.zeros(len(order), bool)
    holds = HoldCounter(inputs.hold_limits if times else None)  # rows without times may be cases to try, not a series
    if times and inputs.weekdays is not None:
        other_day = on_other_day(inputs.weekdays, times.wall[order])
    frames, firsts = actor.design.vision.frames, np.maximum.accumulate(np.arange(len(order)) * restarts)
    step = PICTURES_AT_ONCE if spec.cameras else batch_rows(max(width, inputs.size))
    for part in (slice(start, start + step) for start in range(0, len(order), step)):
        batch = rows.read(order[part])
        as_read = batch.copy()
        filled = bridge.in_detail(batch[:, :size].astype(np.float64), restarts[part])
        batch[:, :size] = np.where(np.isnan(filled.values), inputs.typical, filled.values)
        unseen = batch[:, size : size + len(words)] == UNSEEN
        batch[:, size : size + len(words)][unseen] = UNKNOWN
        closed = open_closed_masks(batch, spec)
        strange = filled.outliers | filled.lost | inputs.outside(batch[:, :size]) | other_unit
        strange |= holds.frozen(filled.values, restarts[part])
        pictures = rows.pictures(order[part])
        causes = np.column_stack([strange, unseen, closed, off_step[part], other_day[part], *map(is_blank, pictures)])
        bridged.add(numbers, filled.gaps)
        unfamiliar.add(reasons, causes)
        forbidden += int(closed.any(1).sum())
        planned_on, earlier, ages = chunks.of(batch, past.of(batch[:, :size], restarts[part]), restarts[part])
        if pictures and (ages is not None or frames > 1):  # those that each row's chunk was planned on, and earlier
            own = part.start + np.arange(len(batch)) - (0 if ages is None else ages % actor.design.head.carried_out)
            by_frame = [rows.pictures(order[np.maximum(own - back, firsts[own])]) for back in range(frames)]
            pictures = [np.concatenate(stack, 3) for stack in zip(*by_frame, strict=True)]
        codes, chances = actor.proposals(planned_on, earlier, pictures, ages)
        familiar, changed = ~causes.any(1, keepdims=True), np.zeros(codes.shape, bool)
        if actor.design.limits:
            as_read = np.where(np.isnan(as_read) | (np.arange(spec.input_size) >= size), batch, as_read)
            readings = Readings(as_read, familiar)
            codes, changed, memory = limit_in_sequence(actor.design.limiter, codes, readings, restarts[part], memory)
            limited.add(list(spec.action_names), changed > 0)
        with writing(scratch):
            writer.append(np.column_stack([*_without_closed(codes, chances, closed, spec), familiar, changed.any(1)]))
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    with writing(scratch):
        return Answers(writer.close(), places, bridged, unfamiliar, limited if actor.design.limits else None, forbidden)


def open_closed_masks(batch: np.ndarray, spec: Spec) -> np.ndarray:
    """[rows, masks]: which allow nothing. In `batch` these then allow everything, so that other actions follow."""
    closed = np.zeros((len(batch), len(spec.extras.masks)), bool)
    start = spec.input_size - sum(len(mask.labels) for mask in spec.extras.masks)
    for place, mask in enumerate(spec.extras.masks):
        allowed = batch[:, start : (start := start + len(mask.labels))]
        closed[:, place] = ~allowed.any(1)
        allowed[closed[:, place]] = 1
    return closed


def _without_closed(
    codes: np.ndarray, chances: dict[str, np.ndarray], closed: np.ndarray, spec: Spec
) -> list[np.ndarray]:
    """Return the codes and the probabilities, with NaN for a choice that has nothing to choose from."""
    for place, mask in enumerate(spec.extras.masks):
        codes[closed[:, place], spec.action_names.index(mask.action)] = chances[mask.action][closed[:, place]] = np.nan
    return [codes, *(chances[name] for name in spec.choice_names)]


def answer_batches(rows: Source, answers: Answers, spec: Spec) -> Iterator[pa.RecordBatch]:
    """Yield the answers in the order of the rows, with the log's own names, labels and units."""
    choices = {name: pa.array(written_labels(spec, name)) for name in spec.choice_names}
    step = batch_rows(answers.matrix.width)
    for start in range(0, rows.count, step):
        taken = np.arange(start, min(start + step, rows.count))
        values = answers.matrix.read(answers.places[taken]).T.astype(np.float64)
        columns = rows.id_columns(taken)
        for place, name in enumerate(spec.action_names):
            if name in choices:
                columns[name] = choices[name].take(pa.array(values[place], from_pandas=True).cast(pa.int32()))
            elif name in spec.spellings:
                columns[name] = pa.array(spec.spellings[name]).take((values[place] >= 0.5).astype(np.int8))
            else:
                columns[name] = pa.array(written_amounts(values[place], spec, place, exact=bool(answers.limited)))
        for name, chances in zip(probability_names(spec), values[spec.action_size : -2], strict=True):
            columns[name] = pa.array(chances.round(DIGITS), from_pandas=True)
        columns["familiar"] = pa.array(values[-2] > 0)
        if answers.limited:
            columns["limited"] = pa.array(values[-1] > 0)
        columns |= {OPERATOR.format(name): column for name, column in rows.logged_actions(taken).items()}
        yield pa.record_batch(list(columns.values()), names=list(columns))

"""Where rows meet the policy: a series after the other, each in the order of its times."""

import collections
from dataclasses import dataclass, field

import numpy as np

from coil_tf.base.files import writing
from coil_tf.base.records import Matrix, MatrixWriter
from coil_tf.data.oddities import OTHER_DAY, HoldCounter, on_other_day
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN, column_names
from coil_tf.logs.tables.episodes import clock
from coil_tf.logs.tables.episodes.order import by_values
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.limits.sequence import limit_in_sequence
from coil_tf.policies.memory import state_size
from coil_tf.prediction.past import RollingChunks, RollingPast
from coil_tf.prediction.reading import Rows
from coil_tf.schema import names
from coil_tf.schema.bridging import Bridge
from coil_tf.schema.clock import Clock, elapsed
from coil_tf.schema.matching import UNSEEN

BATCH_ROWS, BATCH_VALUES = 2**13, 2**21
OTHER_RATE = "the time between rows"  # among the causes of an unfamiliar row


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


def batch_rows(width: int) -> int:
    return max(1, min(BATCH_ROWS, BATCH_VALUES // width))


def answer(actor: Actor, rows: Rows) -> Answers:
    spec, inputs, size, scratch = actor.spec, actor.design.inputs, actor.spec.observation_size, rows.parsed.scratch
    order, restarts, off_step = _walk(rows, remembers=state_size(actor.design) > 0)
    numbers, words = column_names(spec.fields), [category.name for category in spec.extras.categories]
    in_other_units = [part.name in rows.columns.other_units for part in spec.fields]
    other_unit = np.repeat(in_other_units, [part.size for part in spec.fields])
    reasons = [*numbers, *words, *(mask.name for mask in spec.extras.masks), OTHER_RATE, OTHER_DAY]
    width = spec.action_size + sum(len(spec.labels_of(name)) for name in spec.choice_names) + 2
    writer, bridge = MatrixWriter(scratch, "answers", width), Bridge(spec.schema.rules, size)
    past, chunks = RollingPast(inputs.history, size), RollingChunks(actor.design.head.carried_out)
    bridged, unfamiliar, limited, forbidden, memory = Tally(), Tally(), Tally(), 0, None
    times, other_day = rows.parsed.times, np.zeros(len(order), bool)
    holds = HoldCounter(inputs.hold_limits if times else None)  # rows without times may be cases to try, not a series
    if times and inputs.weekdays is not None:
        other_day = on_other_day(inputs.weekdays, times.wall[order])
    step = batch_rows(max(width, inputs.size))
    for part in (slice(start, start + step) for start in range(0, len(order), step)):
        batch = rows.read(order[part])
        as_read = batch.copy()
        filled = bridge.in_detail(batch[:, :size].astype(np.float64), restarts[part])
        batch[:, :size] = np.where(np.isnan(filled.values), inputs.typical, filled.values)
        unseen = batch[:, size : size + len(words)] == UNSEEN
        batch[:, size : size + len(words)][unseen] = UNKNOWN
        closed = open_closed_masks(batch, spec)
        strange = filled.glitches | filled.lost | inputs.outside(batch[:, :size]) | other_unit
        strange |= holds.frozen(filled.values, restarts[part])
        causes = np.column_stack([strange, unseen, closed, off_step[part], other_day[part]])
        bridged.add(numbers, filled.gaps)
        unfamiliar.add(reasons, causes)
        forbidden += int(closed.any(1).sum())
        planned_on, earlier, ages = chunks.of(batch, past.of(batch[:, :size], restarts[part]), restarts[part])
        codes, chances = actor.proposals(planned_on, earlier, (), ages)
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


def _walk(rows: Rows, remembers: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in order; which of them start anew; and which come at another rate than the log's."""
    parsed, own = rows.parsed, rows.spec.schema.clock or Clock()
    restarts, off_step = np.zeros((2, rows.count), bool)
    if not (times := parsed.times):
        known = tuple(names.called(parsed.counters, names.STEP)) + rows.spec.schema.options().get("step", ())
        order = by_values(parsed, rows.series, known).rows
        restarts[clock.changes(rows.series[order])] = True
        return order, restarts, off_step
    order, starts, instants = clock.stretches(times, rows.series, own.pause)
    restarts[starts] = True
    for start in range(0, rows.count if own.step else 0, BATCH_VALUES // 8):
        places = np.arange(start - 2, min(start + BATCH_VALUES // 8, rows.count)).clip(0)
        gaps = np.diff(instants[places]) * (np.diff(rows.series[order[places]]) == 0)
        gaps = gaps if times.zoned else elapsed(gaps, times.wall[order[places[:-1]]])
        off_step[places[2:]] = own.off_step(gaps[1:], gaps[:-1], remembers)
    return order, restarts, off_step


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

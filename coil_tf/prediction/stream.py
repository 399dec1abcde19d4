"""`predict RUN -`: each line of CSV or JSON is answered as it arrives, by one controller."""

import functools
import itertools
import logging
import math
import re
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.data.spec import Spec
from coil_tf.logs import frames
from coil_tf.logs.fields import Camera
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells.picture_cells import file_named
from coil_tf.policies.actor import Actor
from coil_tf.prediction.columns import ID, Columns, columns_for
from coil_tf.prediction.lines import CsvLines, Row, form_of, read_lines
from coil_tf.prediction.values import DIGITS, OPERATOR, probability_names, written_amounts, written_labels
from coil_tf.schema import cell_text, hints, names
from coil_tf.schema.matching import find

logger = logging.getLogger(__name__)

MACHINE_KEY = "env_id"  # a name that a controller tells machines apart by, whatever the log had
LAYOUTS_KEPT = 64


def answer_stream(actor: Actor, source: IO[bytes], target: IO[bytes], options: ReadOptions) -> None:
    """Write a record for each line, and flush it. A line that cannot be answered gets one with an `error`."""
    lines = read_lines(source, options.encoding)
    if (first := next(lines, None)) is None:
        logger.info("The input ended before its first line.")
        return
    form, answerer = form_of(first[1], options), _Answerer(actor, options)
    if isinstance(form, CsvLines):
        layout = answerer.layout_of(form.header)  # no row could be answered, so a mistake in it ends the stream
        answerer.decimal = options.decimal or actor.spec.schema.decimal_for(form.separator)
        _send(target, form.start([*layout.shown, *answerer.output_names(layout), "error"]))
    answered = unfamiliar = refused = 0
    for number, line in itertools.chain([first], lines):
        record: Row = {}
        try:
            if (row := form.read(line)) is None:
                continue
            answerer.answer(row, record)
            answered, unfamiliar = answered + 1, unfamiliar + (not record["familiar"])
        except CoilError as error:
            record["error"], refused = f"line {number}: {error}", refused + 1
        _send(target, form.write(record))
    said = f"Answered {counted(answered, 'row')}, {unfamiliar:,} of them unfamiliar; {counted(refused, 'line')} failed."
    logger.log(logging.WARNING if refused or unfamiliar else logging.INFO, "%s", said)


def _send(target: IO[bytes], line: str) -> None:
    target.write(line.encode(errors="backslashreplace") + b"\n")
    target.flush()


@dataclass(frozen=True)
class _Layout:
    """What the keys of a row are for."""

    columns: Columns
    passed: dict[str, str]  # by the controller's name, the keys of the words and the time
    ids: tuple[str, ...]  # the keys that tell machines or episodes apart
    shown: tuple[str, ...]


class _Answerer:
    def __init__(self, actor: Actor, options: ReadOptions) -> None:
        self._spec, self._controller, self._time = actor.spec, actor.controller(), options.time
        self._has_limits, self._probability_names = bool(actor.design.limits), probability_names(actor.spec)
        self._labels = {
            name: dict(zip(actor.spec.labels_of(name), written_labels(actor.spec, name), strict=True))
            for name in actor.spec.choice_names
        }
        self.decimal = options.decimal or actor.spec.schema.decimal
        self._is_decimal_given, self._has_ids, self._warned_of_machines = bool(options.decimal), False, False
        self.layout_of = functools.lru_cache(LAYOUTS_KEPT)(self._find_layout)

    def output_names(self, layout: _Layout) -> list[str]:
        flags = ["familiar", "limited"] if self._has_limits else ["familiar"]
        operators = map(OPERATOR.format, layout.columns.actions)
        return [*self._spec.action_names, *self._probability_names, *flags, *operators]

    def _find_layout(self, keys: tuple[str, ...]) -> _Layout:
        spec, columns = self._spec, columns_for(self._spec, list(keys))
        for name, own in columns.other_units.items():
            raise CoilError(f"has {own} where the policy learned from {name}; convert it, or correct its name")
        numbers = {key for own in (*columns.numbers.values(), *columns.masks.values()) for key in own}
        rest = [key for key in keys if key not in {*numbers, *columns.actions.values()}]
        ids = spec.schema.ids_among([*rest, *(key for key in numbers if key in spec.schema.series)])
        times = _time_keys(spec, rest, self._time)
        logged = {column.name for column in spec.schema.columns}
        machines = () if ids else tuple(key for key in rest if key not in logged and _names_a_machine(key))
        if machines:
            logger.info("Each value of %s is taken for a machine with its own memory.", listed(machines))
        shown = {*ids, *times.values(), *machines, *names.called(rest, names.STEP)}
        shown |= {key for key in rest if ID.search(names.plain(key))}
        return _Layout(columns, times | columns.words, (*ids, *machines), tuple(key for key in rest if key in shown))

    def answer(self, row: Row, record: Row) -> None:
        """Fill in `record`. A row that is refused leaves the policy's memory as it was."""
        layout, controller = self.layout_of(tuple(row)), self._controller
        for key in layout.shown:
            record[key] = _single(key, row[key])
        if self._has_ids and not layout.ids:
            raise CoilError("does not name its machine or episode, as the rows before it did")
        self._has_ids = bool(layout.ids)
        observation = {name: _single(key, row[key]) for name, key in layout.passed.items()}
        if layout.ids:
            observation[MACHINE_KEY] = "\n".join(cell_text.label(str(row[key])) for key in layout.ids)
        sizes = self._sizes
        for name, keys in (layout.columns.numbers | layout.columns.masks).items():
            if sizes[name] == len(keys):
                values = [self._number(key, row[key]) for key in keys]
                observation[name] = values[0] if len(keys) == 1 else np.array(values)
            else:
                observation[name] = self._vector(keys[0], row[keys[0]], sizes[name])
        for camera in self._spec.cameras:
            observation[camera.name] = _picture(camera, row[layout.columns.cameras[camera.name]])
        with np.errstate(over="ignore"):  # what float32 cannot hold is an outlier
            action = controller(observation)
        self._write(action, record)
        for name, key in layout.columns.actions.items():
            record[OPERATOR.format(name)] = self._logged(name, row[key])
        if controller.repeated_time and not self._warned_of_machines:
            logger.warning(
                "Two rows have one time. If they are of two machines, name those in a column called machine."
            )
            self._warned_of_machines = True

    @functools.cached_property
    def _sizes(self) -> dict[str, int]:
        return {field.name: field.size for field in (*self._spec.extras.fields, *self._spec.fields)}

    def _write(self, action: Any, record: Row) -> None:
        spec, controller = self._spec, self._controller
        values = action.values() if isinstance(action, dict) else np.ravel(action)
        for place, (name, value) in enumerate(zip(spec.action_names, values, strict=True)):
            if name in self._labels:
                record[name] = self._labels[name][value]
            elif name in spec.spellings:
                record[name] = spec.spellings[name][int(value >= 0.5)]
            else:
                record[name] = float(written_amounts(np.array(value, np.float64), spec, place, exact=self._has_limits))
        chances = (round(chance, DIGITS) for own in controller.probabilities().values() for chance in own.tolist())
        record.update(zip(self._probability_names, chances, strict=True))
        record["familiar"] = controller.familiar
        if self._has_limits:
            record["limited"] = controller.limited

    def _number(self, key: str, cell: Any) -> float:
        """Read a cell as a table's is read: a word is a gap, and a number that is written wrongly is refused."""
        if not isinstance(cell, str) or self.decimal != ",":
            try:
                return math.nan if cell is None else float(cell)
            except (TypeError, ValueError, OverflowError):
                if not isinstance(cell, str):
                    raise CoilError(f"{key} is {cell!r:.60}, which is not a number") from None
        if not self._is_decimal_given:
            self.decimal = cell_text.proven_mark(cell_text.decimal_evidence([cell])[0]) or self.decimal
        number = cell_text.parse_number(cell, self.decimal)
        if number is None and not cell_text.is_status(cell):
            raise CoilError(f"{key} is {cell!r:.60}, which is not a number; correct it, or pass --decimal")
        return math.nan if number is None else number

    def _vector(self, key: str, cell: Any, size: int) -> np.ndarray:
        try:
            if isinstance(cell, list):
                return np.array(cell, np.float64).reshape(size)
            return cells.vectors(cells.without_statuses(pa.array([cell], pa.string())), self.decimal, size)[0]
        except (cells.CellError, TypeError, ValueError, OverflowError):
            raise CoilError(f"{key} is {cell!r:.60}, which is not {counted(size, 'number')}") from None

    def _logged(self, name: str, cell: Any) -> Any:
        """Return the operator's action. One that cannot be read is left out, since the policy's does not need it."""
        if name in self._labels or name in self._spec.spellings:
            return None if isinstance(cell, list) else cell
        try:
            return self._number(name, cell)
        except CoilError:
            return None


def _time_keys(spec: Spec, keys: list[str], given: str | None) -> dict[str, str]:
    """Return the keys of the time, by the names that the log had for it."""
    clock = spec.schema.clock
    logged = (clock.columns if clock else ()) or ((spec.extras.clock,) if spec.extras.clock else ())
    found = [own[0] for own in find(given.split(",") if given else logged, keys).values() if own]
    if given and not found:
        raise CoilError(f"--time {given!r} matches nothing; choose from {listed(keys)}")
    found = found or [key for key in keys if hints.says(hints.TIME, key)][:1]
    return dict(zip(logged, found, strict=False))


def _names_a_machine(key: str) -> bool:
    """Whether a name is a word such as `Line` or `pump id`, and nothing more: `Pump status` is no machine."""
    name = re.sub(r"_(id|name|no|nr|number)$", "", hints.key(key))
    return name not in ("id", "name") and not hints.unit(key) and bool(hints.MACHINE.fullmatch(name))


def _single(key: str, cell: Any) -> Any:
    if isinstance(cell, list):
        raise CoilError(f"{key} is a list; send one row a line")
    return cell


def _picture(camera: Camera, cell: Any) -> np.ndarray:
    """Return a picture from its file's name, or from nested lists."""
    try:
        if isinstance(cell, str):
            file = file_named(cell, None)
            return frames.decoded(file.read_bytes(), str(file), camera.shape)
        return np.array(cell, np.float32).reshape(camera.shape)
    except (OSError, TypeError, ValueError, OverflowError):
        raise CoilError(f"{camera.name} must name a picture's file, or be one of shape {camera.shape}") from None

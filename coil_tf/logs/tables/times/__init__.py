"""A table's column of times: which it is, and what it says once all of it has been seen."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import matching
from coil_tf.logs.log import Remarks, note, warning
from coil_tf.logs.tables.cells import CellError
from coil_tf.logs.tables.times import dates, stamps
from coil_tf.logs.tables.times.stamps import Stamps
from coil_tf.schema import names
from coil_tf.schema.clock import DAY, MINUTE, Clock
from coil_tf.schema.names import plain

DATE_WORDS = "date|datum|fecha|dato|day|jour|дата|excel|serial"
TIME_WORDS = (
    "time|timestamp|datetime|stamp|ts|epoch|unix|unixtime|utc|zeit|uhrzeit|zeitstempel|zeitpunkt|heure|horodatage|"
    "horodate|temps|hora|tiempo|ora|orario|tijd|tijdstip|tid|czas|godzina|время"
)
NAMED = re.compile(rf"(^|_)({DATE_WORDS}|{TIME_WORDS})(_|$)")
NAMED_DATE = re.compile(r"(^|_)(date|datum|fecha|дата|excel|serial)(_|$)")
NOT_THE_ROWS_TIME = re.compile(r"(^|_)(next|prev|end|due|created|updated|modified|exported|duration|elapsed)(_|$)")
TIME_OF_DAY = (
    r"(?i)^\s*((1899-12-3\d|19[07]0-01-01)[ T]|\d+ days?,? )?\d+[:h]\d\d[\d:.,]*"
    r"\s*([ap]\.? ?m\.?|uhr|z|[+-][\d:]+)?\s*$"
)
# What marks a date in a column that is not named like one, where 1.2.10 is a version and [1, 2, 2000] a vector.
TELLING = (
    r"^[^\[({]*(\d[:h]\d\d|\d{4}[-/.]\d\d?[-/.]\d|\d[-/.]\d\d?[-/.]\d{4}|\d/\d\d?/\d\d|\d[-. ]+\pL{3}|\pL{3}\.? \d)"
)
PARTS = (
    ("year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "rok", "год"),
    ("month", "mon", "mo", "monat", "mois", "mes", "mese", "maand", "miesiąc", "месяц"),
    ("day", "dy", "dd", "day_of_month", "tag", "jour", "día", "dia", "giorno", "dag", "dzień", "день"),
    ("hour", "hr", "hh", "stunde", "heure", "hora", "ora", "uur", "godzina", "час"),
    ("minute", "min", "mn", "mi", "minuto", "minuut", "minuta", "минута"),
    ("second", "sec", "sekunde", "seconde", "segundo", "secondo", "sekunda", "секунда"),
)
SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Times:
    instants: np.ndarray  # microseconds, for order and holes. The same as `wall` where the log names no zone
    wall: np.ndarray  # microseconds since 1970 on the wall clock
    clock: Clock
    remarks: Remarks
    zoned: bool = False
    ends_at_24: bool = False  # midnight is written 24:00, so it belongs to the day that it ends


def find_columns(sample: dict[str, pa.Array], given: str | None) -> list[str]:
    """The column of times, or those of its parts from the date down; none if there is none. `given` is --time."""
    whole, sample = sample, {name: column[:SAMPLE_ROWS] for name, column in sample.items()}
    if given:
        found = matching(sample, [given] if given in sample else [part.strip() for part in given.split(",")], "--time")
        if len(found) > 2:
            if not _are_parts([sample[name] for name in found]):
                cure = "name one column, a date's and a time's, or the year's, the month's, the day's and so on"
                raise CoilError(f"--time matches {listed(found)}; {cure}")
            return found
        if len(found) == 2:
            return found[::-1] if _read_sample(sample[found[0]]) is None else found
        if _holds_times_of_day(sample[found[0]]):
            days = [name for name in sample if _holds_times(name, sample[name]) and _holds_days(sample[name])]
            if not days and not _runs_on(whole[found[0]]):
                raise CoilError(f"{found[0]} has times of day but no dates; add a column of dates")
            return [*days[:1], found[0]]
    else:
        found = [name for name, column in sample.items() if _holds_times(name, column)]
        if not found:
            return _parts(sample) or [name for name in sample if is_elapsed(name, whole[name])][:1]
    clocks = [name for name, column in sample.items() if found and _holds_times_of_day(column)]
    choices = [[name, *_clock_beside(name, clocks, sample)] for name in found]

    def preference(choice: list[str]) -> tuple[bool, ...]:
        column, name = sample[choice[0]], plain(choice[0])
        within_days = len(choice) == 2 or not _holds_days(column)
        varies = len(pc.unique(sample[choice[-1]])) > 1
        local = not re.search("(^|_)(utc|gmt|unix|epoch)(_|$)", name)  # people keep local hours
        return varies, within_days, not NOT_THE_ROWS_TIME.search(name), bool(NAMED.search(name)), local

    return max(choices, key=preference, default=[])


def _parts(sample: dict[str, pa.Array]) -> list[str]:
    named = (names.called(sample, usual)[:1] for usual in PARTS)
    found = [own[0] for own in itertools.takewhile(bool, named)]
    if len(found) == 3:
        found += [name for name, column in sample.items() if _holds_times_of_day(column)][:1]
    return found if len(found) >= 3 and _are_parts([sample[name] for name in found]) else []


def _are_parts(columns: list[pa.Array]) -> bool:
    try:
        return len(columns) <= len(PARTS) and bool(len(stamps.read(stamps.composed(columns)).micros))
    except CellError:
        return False


def is_elapsed(name: str, column: pa.Array) -> bool:
    """Hours since a start, as a spreadsheet's [h]:mm. They must pass a day, and not be minutes and seconds."""
    if NOT_THE_ROWS_TIME.search(plain(name).replace("elapsed", "")) or not _holds_times_of_day(column[:SAMPLE_ROWS]):
        return False
    minutes = column.type == pa.string() and pc.all(pc.match_substring_regex(column, r"^\s*[0-5]?\d:\d\d\s*$")).as_py()
    read = _read_sample(column, elapsed=True)
    return (
        not minutes and read is not None and bool(read.micros.max() > DAY and np.mean(np.diff(read.micros) >= 0) > 0.9)
    )


def _runs_on(column: pa.Array) -> bool:
    """Whether times without dates seldom fall, as times of day do at each midnight."""
    read = _read_sample(column, elapsed=True)
    return read is not None and bool(read.micros.max() > DAY or (np.diff(read.micros) >= 0).all())


def _filled(column: pa.Array) -> pa.Array:
    column = column.drop_null()
    return column.filter(pc.not_equal(pc.utf8_trim_whitespace(column), "")) if column.type == pa.string() else column


def _read_sample(column: pa.Array, elapsed: bool = False) -> Stamps | None:
    """A few bad cells do not hide a column of times: they are reported when it is read."""
    column = _filled(column)
    for _ in range(1 + min(3, len(column) // 4)):
        try:
            return stamps.read(column, elapsed) if len(column) else None
        except CellError as error:
            column = pa.concat_arrays([column[: error.row], column[error.row + 1 :]])
    return None


def _holds_times(name: str, column: pa.Array) -> bool:
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return True
    named, column = bool(NAMED.search(plain(name))), _filled(column)
    if (values := stamps.as_numbers(column)) is not None:
        return named and _read_sample(column) is not None and _steps_like_times(name, values)
    if column.type != pa.string():
        return False
    return (named or bool(pc.any(pc.match_substring_regex(column, TELLING)).as_py())) and (
        _read_sample(column) is not None
    )


def _steps_like_times(name: str, values: np.ndarray) -> bool:
    """A `time` of 45000 is more often seconds since a start than a spreadsheet's day."""
    if np.nanmin(values) >= stamps.EXCEL_DAYS[1]:
        return True
    if NAMED_DATE.search(plain(name)):
        return True
    gaps = np.diff(np.unique(values[np.isfinite(values)])) * 86_400
    step = float(np.median(gaps)) if len(gaps) else np.inf
    return step < 86_400 and (step < 60 or abs(step - 60 * round(step / 60)) < 1.5)


def _holds_days(column: pa.Array) -> bool:
    read = _read_sample(column)
    return read is not None and not (read.micros % DAY).any()


def _holds_times_of_day(column: pa.Array) -> bool:
    if pa.types.is_time(column.type) or pa.types.is_duration(column.type):
        return True
    if column.type != pa.string() or not len(column := _filled(column)):
        return False
    return bool(np.mean(np.asarray(pc.match_substring_regex(column, TIME_OF_DAY))) > 0.9)


def _clock_beside(date: str, clocks: list[str], sample: dict[str, pa.Array]) -> list[str]:
    if not clocks or not _holds_days(sample[date]):
        return []
    places = {name: place for place, name in enumerate(sample)}
    fitting = [name for name in clocks if NAMED.search(plain(name)) or places[name] == places[date] + 1]
    fitting = [name for name in fitting if name != date and not NOT_THE_ROWS_TIME.search(plain(name))]
    return sorted(fitting, key=lambda name: abs(places[name] - places[date] - 0.5))[:1]


class TimeColumn:
    """Takes a column a batch at a time. An earlier log's clock settles what it leaves open, and gives the zone."""

    def __init__(self, columns: Sequence[str], known: Clock | None = None, order: str | None = None) -> None:
        self.names, self._known, self._given_order = tuple(columns), known or Clock(), order
        self._batches: list[Stamps] = []
        self._rows = 0
        self._possible = np.array([order in (None, own) for own in dates.ORDERS])
        self._last_date: str | None = None
        self._elapsed = known is None or known.elapsed  # a time of day does not stand in for a dated one

    def add(self, columns: list[pa.Array]) -> None:
        if not len(columns[0]):
            return
        try:
            if len(columns) == 2:
                columns = [stamps.joined(self._dates(columns[0]), columns[1])]
            batch = stamps.read(columns[0] if len(columns) == 1 else stamps.composed(columns), self._elapsed)
            self._narrow_orders(batch)
        except CellError as error:
            raise CellError(self._rows + error.row, str(error)) from error
        self._batches.append(batch)
        self._elapsed = batch.elapsed
        self._rows += len(batch.micros)

    def add_rows(self, columns: list[pa.Array], place: Callable[[int], str], path: Path | None = None) -> None:
        """As `add`, but refuse a bad cell by its `place`, which takes its row among these."""
        try:
            self.add(columns)
        except CellError as error:
            row = error.row - self._rows
            cell = " ".join(str(column[row].as_py() or "") for column in columns).strip()
            raise error.refusal(place(row), " and ".join(self.names), cell, path) from error

    def _dates(self, column: pa.Array) -> pa.Array:
        """A date may be written on its day's first row alone, as merged cells are saved."""
        text = pc.utf8_trim_whitespace(stamps.as_text(column))
        text = pa.concat_arrays([pa.array([self._last_date], pa.string()), pc.if_else(pc.equal(text, ""), None, text)])
        text = pc.fill_null_forward(text)[1:]
        self._last_date = text[-1].as_py()
        serials = stamps.as_numbers(text)
        if serials is not None and serials[0] < stamps.EXCEL_DAYS[1]:
            return pa.array(stamps.read(text).micros, pa.timestamp("us")).cast(pa.date32(), safe=False)
        return text

    def _narrow_orders(self, batch: Stamps) -> None:
        if batch.days is None or batch.codes is None:
            return
        possible = np.logical_and.accumulate((batch.days != dates.NO_DAY) & self._possible)
        if not possible[-1].any():
            row = np.argmax(batch.codes == np.argmin(possible.any(1)))
            like = (
                "that --date-order gives; correct that" if self._given_order else "of the rows above; write all one way"
            )
            raise CellError(int(row), f"whose day and month are not in the order {like}")
        self._possible = possible[-1]

    def finish(self) -> Times:
        order, notes = self._order()
        zoned = any(batch.offsets is not None for batch in self._batches)
        ends_at_24 = any(batch.has_24 for batch in self._batches)
        wall = np.empty(self._rows, np.int64)
        instants = np.empty_like(wall) if zoned else wall
        end, offsets, remarks = self._rows, set[int](), note(*notes)
        if zoned and any(batch.offsets is None for batch in self._batches):
            remarks += warning(f"Only some times in {self.names[0]} name a zone; the rest were ordered as if in UTC.")
        while self._batches:  # each is freed as it is copied
            batch = self._batches.pop()
            rows = slice(end - len(batch.micros), end)
            wall[rows] = batch.micros
            if batch.days is not None:
                wall[rows] += batch.days[batch.codes, dates.ORDERS.index(order or "dmy")] * DAY
            if zoned:
                instants[rows] = wall[rows] - (0 if batch.offsets is None else batch.offsets.astype(np.int64) * MINUTE)
            for own in () if batch.offsets is None else np.unique(batch.offsets).tolist():
                if shift := self._known.shift(own):
                    wall[rows][batch.offsets == own] += shift
                offsets.add(own + shift // MINUTE)
            end = rows.start
        latest = int(np.argmax(instants)) if self._rows else 0
        offset = int(wall[latest] - instants[latest]) // MINUTE if zoned else None
        clock = Clock(self.names, order, offset, tuple(sorted(offsets)), elapsed=self._elapsed)
        return Times(instants, wall, clock, remarks, zoned, ends_at_24)

    def _order(self) -> tuple[str | None, list[str]]:
        """The order of day, month and year; None where the spelling leaves no choice."""
        spelled = [batch.days for batch in self._batches if batch.days is not None]
        days = np.unique(np.concatenate(spelled), axis=0) if spelled else np.zeros((0, len(dates.ORDERS)))
        if (days == days[:, :1]).all():
            return None, []
        readings = {order: days[:, place] for place, order in enumerate(dates.ORDERS) if self._possible[place]}
        # Read in the wrong order, days that follow each other lie months or years apart.
        leaps = {order: np.diff(np.unique(reading)).max(initial=0) for order, reading in readings.items()}
        likely = [order for order in readings if leaps[order] <= 2 * min(leaps.values())]
        if self._known.order in likely:
            return self._known.order, []
        likely = [order for order in likely if order != "ymd"] or likely
        first, last = readings[likely[0]], readings[likely[-1]]
        if (first != last).any():
            either = " or ".join(str(np.datetime64(int(day[np.argmax(first != last)]), "D")) for day in (first, last))
            raise CoilError(
                f"the column {self.names[0]} does not show whether day or month comes first ({either}); "
                "pass --date-order dmy or mdy"
            )
        alike = all((reading == first).all() for order, reading in readings.items() if order != "ymd")
        if self._given_order or (alike and likely != ["ymd"]):
            return likely[0], []
        part = {"d": "day", "m": "month", "y": "year"}[likely[0][0]]
        return likely[0], [f"Read the dates in {self.names[0]} with the {part} first, which makes them follow on."]

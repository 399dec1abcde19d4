"""One batch of cells as times. Arrow takes the rows apart, and only each different date is read in Python."""

import contextlib
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.logs.tables.cells import CellError
from coil_tf.logs.tables.times import dates
from coil_tf.schema.clock import DAY, HOUR, MINUTE, SECOND

EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
EXCEL_DAYS, EXCEL_1970 = (32_000, 74_000), 25_569
CLOCK = r"(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
HAS_CLOCK = r"\d[:h]\d\d"
AROUND_CLOCK = rf"^(?P<before>|.*?\D){CLOCK}(?P<after>.*)$"
# Other ways to write the time of day, and how each becomes the usual one.
RESPELLINGS = (
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (r"^(\d{8})[T _-]?(\d\d)(\d\d)($|[Z+-])", r"\1 \2:\3\4"),
    (r"^(\d{8})[T _-]?(\d\d)$", r"\1 \2:00"),
    (r"^(\S{6,11})[T _-](\d\d?)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"),
    (r"^(\S{6,11})[T ](\d\d?)\.(\d\d)($| )", r"\1 \2:\3 "),
    (r"(?i) (\d\d?) ?([ap]m)$", r" \1:00 \2"),
    (r"^(\d{4}-\d\d-\d\d)[T ](\d\d)$", r"\1 \2:00"),
)
ELAPSED = r"^(?:(?P<days>\d{1,5}) days?,? )?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>\d\d(?:\.\d+)?))?$"
ZONE_STARTS = ["Z", "+", "-"]
NOT_A_TIME = "which is not a date or time; write it as in 2025-10-01 14:30, or name another column with --time"


@dataclass
class Stamps:
    """A row's time on the wall clock is `micros`, plus the day that `days` gives it once the order is settled."""

    micros: np.ndarray
    offsets: np.ndarray | None = None  # minutes ahead of UTC
    days: np.ndarray | None = None  # [different dates, dates.ORDERS]
    codes: np.ndarray | None = None  # each row's place in `days`
    has_24: bool = False
    elapsed: bool = False


def read(column: pa.Array, elapsed: bool = False) -> Stamps:
    """With `elapsed`, hours without a date are read too, and count from 1970."""
    if column.null_count:
        raise CellError(_first(column.is_null()), NOT_A_TIME)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        return _typed(column)
    if elapsed and pa.types.is_duration(column.type):
        return Stamps(np.asarray(column.cast(pa.duration("us"), safe=False).cast(pa.int64())), elapsed=True)
    if (values := as_numbers(column)) is not None:
        return _counted(values)
    text = pc.utf8_trim(as_text(column), " \t\xa0'\"")
    if elapsed and pc.match_substring_regex(text[:1], ELAPSED)[0].as_py():
        return _elapsed(text)
    return _iso(text) or _spelled(text)


def composed(parts: list[pa.Array]) -> pa.Array:
    """Columns of the year, the month, the day and perhaps the time of day or its parts, as one of text."""
    texts = [pc.replace_substring_regex(pc.utf8_trim_whitespace(as_text(part)), r"[.,]0*$", "") for part in parts]
    year = pc.replace_substring_regex(texts[0], r"^(\d\d)$", r"20\1")
    date = pc.binary_join_element_wise(year, texts[1], texts[2], "/")
    clock = [pc.utf8_lpad(text, 2, "0") for text in texts[3:]]
    return joined(date, pc.binary_join_element_wise(*clock, ":")) if clock else date


def _elapsed(text: pa.Array) -> Stamps:
    parts = pc.extract_regex(text, ELAPSED)
    if parts.null_count:
        raise CellError(_first(parts.is_null()), NOT_A_TIME)
    units = {"days": DAY, "hours": HOUR, "minutes": MINUTE, "seconds": SECOND}
    micros = sum(np.asarray(pc.utf8_lpad(parts.field(name), 1, "0").cast(pa.float64())) * units[name] for name in units)
    return Stamps(np.rint(micros).astype(np.int64), elapsed=True)


def as_text(column: pa.Array) -> pa.Array:
    try:
        return column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise CellError(0, NOT_A_TIME) from error


def as_numbers(column: pa.Array) -> np.ndarray | None:
    """None unless the first cell is a number. Later cells that are not become NaN."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    number = r"^\s*\d+([.,]\d*)?([eE][-+]?\d+)?\s*$"
    if not pa.types.is_string(column.type) or not pc.any(pc.match_substring_regex(column[:1], number)).as_py():
        return None
    text = pc.replace_substring(pc.utf8_trim_whitespace(column), ",", ".")
    text = pc.if_else(pc.match_substring_regex(text, number), text, None)
    return np.asarray(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def joined(date: pa.Array, clock: pa.Array) -> pa.Array:
    """A column of dates and one of times of day as one of text."""
    if pa.types.is_duration(clock.type):
        clock = pc.add(pa.scalar(0, pa.timestamp("us")), clock.cast(pa.duration("us"), safe=False))
    day = pc.replace_substring_regex(as_text(date), r"[ T]00:00(:00(\.0+)?)?(Z|[+-][\d:]+)?$", "")
    time = pc.replace_substring_regex(as_text(clock), r"^(1 day, 0|1970-01-02 00):", "24:")
    # Spreadsheets and databases put a bare time on their first day.
    time = pc.replace_substring_regex(time, r"^(1899-12-3\d|19[07]0-01-01)[ T]", "")
    time = pc.replace_substring_regex(time, r"^(\d\d?)$", r"\1:00")
    return pc.binary_join_element_wise(day, pc.if_else(pc.equal(time, ""), None, time), " ")


def _first(flags: pa.Array | np.ndarray) -> int:
    return int(np.argmax(np.asarray(flags)))


def _micros(column: pa.Array) -> np.ndarray:
    zone = getattr(column.type, "tz", None)
    return np.asarray(column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64()).to_numpy())


def _typed(column: pa.Array) -> Stamps:
    instants = _micros(column)
    if not getattr(column.type, "tz", None):
        return Stamps(instants)
    if fixed := re.fullmatch(r"([+-]\d\d):?(\d\d)", column.type.tz):  # pyarrow 18 knows only named zones
        minutes = 60 * int(fixed[1]) + int(fixed[1][0] + fixed[2])
        return Stamps(instants + minutes * MINUTE, np.full(len(instants), minutes, np.int16))
    try:
        wall = _micros(pc.local_timestamp(column))
    except pa.ArrowInvalid as error:
        raise CellError(0, f"whose zone {column.type.tz} is not known here; save the times in UTC") from error
    return Stamps(wall, ((wall - instants) // MINUTE).astype(np.int16))


def _counted(values: np.ndarray) -> Stamps:
    """Dates written as 20251001, a spreadsheet's days, or a count since 1970, whose size gives its unit."""
    for digits in (8, 10, 12, 14):
        years = values / 10 ** (digits - 4)
        if ((years >= 1970) & (years < 2100) & (values == np.rint(values))).all():
            with contextlib.suppress(CellError):
                return _spelled(pa.array(values.astype(np.int64)).cast(pa.string()))
    if EXCEL_DAYS[0] <= values[0] < EXCEL_DAYS[1]:
        if not (fine := (values >= EXCEL_DAYS[0]) & (values < EXCEL_DAYS[1])).all():
            raise CellError(_first(~fine), NOT_A_TIME)
        return Stamps(np.rint((values - EXCEL_1970) * 86_400).astype(np.int64) * SECOND)
    per_second = next((unit for unit in (1e9, 1e6, 1e3) if values[0] / unit >= EPOCH_SECONDS[0]), 1.0)
    if not (fine := (values / per_second >= EPOCH_SECONDS[0]) & (values / per_second < EPOCH_SECONDS[1])).all():
        raise CellError(_first(~fine), NOT_A_TIME)
    return Stamps(np.rint(values * (SECOND / per_second)).astype(np.int64), np.zeros(len(values), np.int16))


def _iso(text: pa.Array) -> Stamps | None:
    """The common case, which Arrow reads ten times as fast. A cast that fails is slow, so one cell goes first."""
    with contextlib.suppress(pa.ArrowInvalid):
        text[:1].cast(pa.timestamp("us"))
        return Stamps(_micros(text.cast(pa.timestamp("us"))))
    with contextlib.suppress(pa.ArrowInvalid):
        text[:1].cast(pa.timestamp("us", "UTC"))
        instants = _micros(text.cast(pa.timestamp("us", "UTC")))
        zone_length = next(n for n in (1, 3, 5, 6) if text[0].as_py()[-n] in ZONE_STARTS)
        zone_starts = pc.utf8_slice_codeunits(text, -zone_length, 1 - zone_length or None)
        if pc.all(pc.is_in(zone_starts, pa.array(ZONE_STARTS))).as_py():
            wall = _micros(pc.utf8_slice_codeunits(text, 0, -zone_length).cast(pa.timestamp("us")))
            return Stamps(wall, ((wall - instants) // MINUTE).astype(np.int16))
    return None


def _spelled(text: pa.Array) -> Stamps:
    if not pc.all(pc.match_substring_regex(text, HAS_CLOCK)).as_py() or text[0].as_py()[:8].isdecimal():
        for pattern, usual in RESPELLINGS:
            if pc.any(pc.match_substring_regex(text, pattern)).as_py():
                text = pc.replace_substring_regex(text, pattern, usual)
        midnight = pc.binary_join_element_wise(text, "00:00", " ")  # for a date alone
        text = pc.if_else(pc.match_substring_regex(text, HAS_CLOCK), text, midnight)
    parts = pc.extract_regex(text, AROUND_CLOCK)
    if parts.null_count:
        raise CellError(_first(parts.is_null()), NOT_A_TIME)
    around = pc.binary_join_element_wise(parts.field("before"), parts.field("after"), "\n").dictionary_encode()
    spellings = [dates.read(*both.split("\n", 1)) for both in around.dictionary.to_pylist()]
    codes = around.indices.to_numpy()
    days = np.array([spelling.days for spelling in spellings], np.int64)
    half = np.array([spelling.half for spelling in spellings])[codes]

    def number(digits: pa.Array, width: int) -> np.ndarray:
        return np.asarray(pc.utf8_rpad(digits, width, "0").cast(pa.int64()).to_numpy())

    hour, minute, second = (number(parts.field(name), 1) for name in ("hour", "minute", "second"))
    fraction = number(pc.utf8_slice_codeunits(parts.field("fraction"), 0, 6), 6)
    hour = np.where((half >= 0) & (hour <= 12), hour % 12 + 12 * half, hour)
    micros = hour * HOUR + minute * MINUTE + second * SECOND + fraction
    if (bad := (days == dates.NO_DAY).all(1)[codes] | (micros > DAY) | (minute > 59) | (second > 60)).any():
        raise CellError(_first(bad), NOT_A_TIME)
    zoned = any(spelling.offset is not None for spelling in spellings)
    offsets = np.array([spelling.offset or 0 for spelling in spellings], np.int16)[codes] if zoned else None
    return Stamps(micros, offsets, days, codes, bool((micros == DAY).any()))

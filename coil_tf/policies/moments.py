"""The times that a caller hands a policy, read as a table's are."""

import datetime
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.schema.clock import MINUTE, SECOND, Clock

EPOCH, MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)

ONE_TIME = (str, datetime.datetime)  # which NumPy is slow to tell


class Moment(NamedTuple):
    """In microseconds since 1970."""

    wall: int  # on the log's clock
    instant: int
    zoned: bool


def moments(columns: Sequence[Any], clock: Clock) -> list[Moment | None]:
    """Return a time for each row of the time's columns, or None where it is missing."""
    cells = [
        [_plain(cell) for cell in ([column] if isinstance(column, ONE_TIME) or not np.ndim(column) else column)]
        for column in columns
    ]
    if len(cells) == 1:
        try:  # the usual case, which must be quick and needs no Arrow
            return [None if cell is None else _from_iso(cell, clock) for cell in cells[0]]
        except (TypeError, ValueError):
            pass
    known = [row for row, own in enumerate(zip(*cells, strict=True)) if None not in own]
    found = dict(zip(known, _spelled([[own[row] for row in known] for own in cells], clock), strict=True))
    return [found.get(row) for row in range(len(cells[0]))]


def _plain(cell: Any) -> Any:
    cell = cell.as_py() if hasattr(cell, "as_py") else cell
    cell = cell.astype("datetime64[us]").item() if isinstance(cell, np.datetime64) else cell
    if isinstance(cell, datetime.datetime):
        return cell if cell == cell else None  # NaT differs from itself
    cell = cell.strip() if isinstance(cell, str) else cell
    return None if cell is None or str(cell) in ("", "nan", "<NA>") else cell


def _from_iso(cell: Any, clock: Clock) -> Moment:
    if not isinstance(cell, datetime.datetime):
        cell = datetime.datetime.fromisoformat(cell if cell[4:5] == "-" else "")
    wall, zone = ((cell.replace(tzinfo=None) if cell.tzinfo else cell) - EPOCH) // MICROSECOND, cell.utcoffset()
    offset = 0 if zone is None else zone // MICROSECOND
    return Moment(wall + (0 if zone is None else clock.shift(offset // MINUTE)), wall - offset, zone is not None)


def _spelled(cells: list[list[Any]], clock: Clock) -> list[Moment | None]:
    from coil_tf.logs.tables.cells import CellError
    from coil_tf.logs.tables.formats.json_lines import column_of
    from coil_tf.logs.tables.times import TimeColumn

    column = TimeColumn(clock.columns or ["time"], clock)
    try:
        column.add([column_of(own) for own in cells])
    except CellError as error:
        if len(cells) == 1 and all(isinstance(cell, numbers.Real) for cell in cells[0]):  # seconds, as exports take
            return [Moment(round(cell * SECOND), round(cell * SECOND), False) if cell else None for cell in cells[0]]
        time = " ".join(str(own[error.row]) for own in cells)
        raise CoilError(f"the time {time!r} is not like 2026-01-31 14:00; give it so, or as a datetime") from None
    try:
        times = column.finish()
    except CoilError:
        raise CoilError(f"the time {cells[0][0]!r} may have its day or its month first; write the year first") from None
    return [Moment(*pair, times.zoned) for pair in zip(times.wall.tolist(), times.instants.tolist(), strict=True)]

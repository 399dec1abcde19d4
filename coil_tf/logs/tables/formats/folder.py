"""A folder whose files are not all parts of one table: summaries among the logs, or other columns on the same clock."""

import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.log import Remarks
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.tables import cells, times
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.formats.opening import tables_of
from coil_tf.logs.tables.formats.readings import TextFile
from coil_tf.logs.tables.formats.sample import places_of, without_filler
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.schema import cell_text, hints, names
from coil_tf.schema.clock import SECOND, usual_step

SHARED_TIMES = 0.5  # of the rows of the shorter, for two tables to be on one clock
SAME_SCAN = 5 * SECOND

Result = TypeVar("Result")
Opener = Callable[[], Generator[Table, None, None]]


@dataclass(frozen=True)
class _Group:
    """Files with much the same columns."""

    names: list[str]
    time: list[str]
    files: list[Path]


@dataclass(frozen=True)
class _Side:
    rows: np.ndarray  # for each of the main table's, or -1
    columns: dict[str, TextFile]


def read_any(files: list[Path], options: ReadOptions, stack: ExitStack, read: Callable[[Opener], Result]) -> Result:
    """`read` the files as one table. Only if that fails are their headers compared, which takes another pass."""
    try:
        return read(lambda: tables_of(files, options))
    except CoilError:
        if not files[1:] or not (opener := _sorted_out(files, options, stack)):
            raise
    return read(opener)


def _sorted_out(files: list[Path], options: ReadOptions, stack: ExitStack) -> Opener | None:
    groups, unread = _groups(files, options)
    wanted: list[tuple[str, ...]] = [(name,) for name in options.action] or [()]

    def preference(group: _Group) -> tuple[int, int, int]:
        return sum(hints.names_actions(group.names, own) for own in wanted), len(group.files), len(group.names)

    main = max(groups, key=preference, default=None)
    if not main or not preference(main)[0] or not (groups[1:] or unread):
        return None
    notes, sides, taken, own_times = [], [], set(map(names.plain, main.names)), None
    for group in (group for group in groups if group is not main):
        added, rows = [name for name in group.names if names.plain(name) not in taken | {""}], None
        if main.time and group.time and (added := [name for name in added if name not in group.time]):
            own_times = own_times or _read(main, [], options, stack)[0]
            side_times, columns = _read(group, added, options, stack)
            rows = _matched(own_times, side_times)
        if rows is not None:
            sides.append(_Side(rows, columns))
            taken |= set(map(names.plain, added))
            notes.append(f"Joined {listed((file.name for file in group.files), 4)} on time, for {listed(added, 6)}.")
        elif preference(group)[0] and bool(group.time) == bool(main.time):
            return None  # it is a log too, whose columns disagree
        else:
            unread += group.files
    left_out = f"Left out, as having neither the log's columns nor its times: {listed((f.name for f in unread), 6)}."
    return lambda: _joined(tables_of(main.files, options), sides, Remarks(tuple(notes), (left_out,) * bool(unread)))


def _groups(files: list[Path], options: ReadOptions) -> tuple[list[_Group], list[Path]]:
    """And the files that are no table with a header, if they are far too small to be a log."""
    groups, unread, largest = list[_Group](), [], max(file.stat().st_size for file in files)
    for file in files:
        try:
            with closing(tables_of([file], options)) as tables:
                batch = next(without_filler(table := next(tables)), None)
        except CoilError:
            if file.stat().st_size > min(2**14, largest / 10):
                return [], []
            unread.append(file)
            continue
        time, own = [], set(map(names.plain, table.names))
        with suppress(CoilError):
            time = times.find_columns(
                dict(zip(table.names, batch.columns if batch else (), strict=False)), options.time
            )
        for group in groups:
            other = set(map(names.plain, group.names))
            if len(own & other) > len(own | other) / 2 and bool(time) == bool(group.time):
                group.files.append(file)
                break
        else:
            groups.append(_Group(table.names, time, [file]))
    return groups, unread


def _read(
    group: _Group, kept: list[str], options: ReadOptions, stack: ExitStack
) -> tuple[times.Times, dict[str, TextFile]]:
    scratch, known = scratch_folder(stack), options.fitted.clock if options.fitted else None
    clock = times.TimeColumn(group.time, known, options.date_order)
    columns = {name: TextFile(scratch / str(place)) for place, name in enumerate(kept)}
    for table in stack.enter_context(closing(tables_of(group.files, options))):
        places, mark = places_of(table, [*group.time, *kept]), options.decimal
        for batch in without_filler(table):
            nothing = pa.nulls(len(batch.lines), pa.string())
            cells_of = {name: batch.columns[own[0]] if own else nothing for name, own in places.items()}
            clock.add_rows([cells_of[name] for name in group.time], table.places(batch), table.path)
            mark = mark or cells.marks_in((cells_of[name] for name in kept), table.separator)[0]
            for name, file in columns.items():
                file.append(_unambiguous(cells_of[name], mark))
    return clock.finish(), columns


def _unambiguous(column: pa.Array, mark: str | None) -> pa.Array:
    """The files may differ in their decimal marks, so numbers are written with an exponent, which has none."""
    if (
        not cells.holds_numbers(column)
        or cells.holds_vectors(column)
        or kinds.kind_of(column) is not kinds.Kind.NUMBERS
    ):
        return column
    with suppress(cells.CellError):
        return pa.array([cell_text.without_mark(value) for value in cells.numbers_with_gaps(column, mark).tolist()])
    return column


def _matched(own: times.Times, other: times.Times) -> np.ndarray | None:
    """For each of `own`, the other's latest row that is less than its step old. None if they are on no one clock."""
    wanted, known = (side.instants if own.zoned and other.zoned else side.wall for side in (own, other))
    order = np.argsort(known, kind="stable")
    known = known[order]
    step = usual_step(known)
    scan = min(SAME_SCAN, step // 10, usual_step(np.sort(wanted)) // 10)
    latest = np.searchsorted(known, wanted + scan, "right") - 1
    fresh = (latest >= 0) & (wanted - known[latest] < step - scan)
    several_series = np.mean(np.diff(known) == 0) > 0.1 if step else True
    shared = max(fresh.mean(), len(np.unique(latest[fresh])) / len(known))
    return None if several_series or shared < SHARED_TIMES else np.where(fresh, order[latest], -1)


def _joined(tables: Iterable[Table], sides: list[_Side], remarks: Remarks) -> Generator[Table, None, None]:
    done = 0

    def batches(table: Table) -> Iterator[Batch]:
        nonlocal done
        for batch in without_filler(table):
            rows = slice(done, done := done + len(batch.lines))
            more = (file.take(side.rows[rows]) for side in sides for file in side.columns.values())
            yield Batch([*batch.columns, *more], batch.lines)

    added = list(itertools.chain.from_iterable(side.columns for side in sides))
    for table in tables:
        whole = dataclasses.replace(table, names=table.names + added, batches=batches(table))
        yield dataclasses.replace(whole, notes=[*table.notes, *remarks.notes], warnings=list(remarks.warnings))

"""A side file with a score or a cost an episode."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells, times
from coil_tf.logs.tables.formats.opening import open_tables
from coil_tf.logs.tables.formats.sample import without_filler
from coil_tf.logs.tables.formats.text import as_utf8
from coil_tf.schema import cell_text, hints, names
from coil_tf.schema.clock import DAY, Clock

KEYS = (*names.EPISODE, "file", "filename", "demo", "name", "id")


def apply_scores(log: Log, options: ReadOptions) -> None:
    """Set the log's scores: matched by id or by date where the file has such a column, else taken as listed."""
    path = Path(str(options.scores_file))
    with ExitStack() as stack, reading(path):
        columns = _columns(path, ReadOptions(encoding=options.encoding), stack)
        keys, name = _roles(columns)
        try:
            scores = cells.numbers(columns[name], options.decimal or cells.decimal_mark([columns[name]], None))
        except cells.CellError as error:
            raise CoilError(f"score {error.row + 1} is {columns[name][error.row]}, {error}") from error
        if keys:
            scores = scores[_rows_of_episodes({key: columns[key] for key in keys}, log, np.isfinite(scores))]
    log.costs = hints.says(hints.COST, name)
    log.scores = 0.0 - scores if log.costs else scores
    log.notes.append(
        f"Took {name} in {path.name} as each episode's {'cost: lower is better' if log.costs else 'score'}."
    )


def _roles(columns: dict[str, pa.Array]) -> tuple[list[str], str]:
    """The columns that say which episode a row is about, and the one with its score."""
    keys = names.called(columns, KEYS)[:1] or times.find_columns(columns, None)
    numeric = [name for name in columns if name and name not in keys and cells.holds_numbers(columns[name])]
    costs = [name for name in numeric if hints.says(hints.COST, name)]
    found = names.called(columns, names.SCORE + names.REWARD) or costs or numeric
    if not keys and len(found) == 1 and len(columns) == 2:
        keys = [name for name in columns if name and name not in found]
    if len(found) != 1 or (len(columns) > 1 and not keys and "" not in columns):
        raise CoilError(f"has the columns {listed(columns)}; call them episode or date, and score or cost")
    return keys, found[0]


def _rows_of_episodes(keys: dict[str, pa.Array], log: Log, scored: np.ndarray) -> list[int]:
    indices, texts = cells.labels(next(iter(keys.values())))
    row_of = {texts[index]: row for row, index in enumerate(indices)}
    # Episodes without names are counted from 0 or 1.
    ids = log.episode_ids or [str(index + ("0" not in row_of)) for index in range(len(indices))]
    rows = [row_of.get(name, row_of.get(name.split(".")[0])) for name in ids]
    repeats = len(row_of) < len(indices)
    if (None in rows or len(keys) > 1) and (moments := _moments(keys, log)) is not None:
        rows, repeats = _rows_by_time(moments, log), len(np.unique(moments)) < len(moments)
    if repeats:
        raise CoilError("scores an episode twice; keep one row for each")
    if missing := [name for name, row in zip(ids, rows, strict=True) if row is None or not scored[row]]:
        raise CoilError(f"has no score for the episodes {listed(missing, 6)}; add them")
    return [row for row in rows if row is not None]


def _moments(columns: dict[str, pa.Array], log: Log) -> np.ndarray | None:
    """Each row's time on the wall clock; None where the columns hold no times."""
    if not times.find_columns(columns, None):
        return None
    column = times.TimeColumn(list(columns), log.schema.clock or Clock())
    column.add_rows(list(columns.values()), lambda row: f"row {row + 1}")
    return column.finish().wall


def _rows_by_time(moments: np.ndarray, log: Log) -> list[int | None]:
    """An episode takes the row of its start or, in a file of whole days, that of the day on which it starts."""
    # A folder's episodes go by their files' names.
    ids = [re.sub(r"(\.[a-zA-Z]\w+)+$", "", name) for name in log.episode_ids or ()]
    starts = _moments({"date": pa.array(ids, pa.string())}, log) if ids else None
    if starts is None:
        raise CoilError("goes by dates, but the log's episodes do not; name them in a column called episode")
    if not (moments % DAY).any() and (starts % DAY).any():
        starts = starts - starts % DAY
        if len(np.unique(starts)) < len(starts):
            log.notes.append("Episodes that start on the same day share that day's score.")
    row_of = {moment: row for row, moment in enumerate(moments.tolist())}
    return [row_of.get(start) for start in starts.tolist()]


def _columns(path: Path, options: ReadOptions, stack: ExitStack) -> dict[str, pa.Array]:
    if path.suffix.lower() in ("", ".txt", ".csv"):
        lines = as_utf8(path, options, stack, []).read_text("utf-8").strip().splitlines()
        if (
            lines
            and all(cell_text.parse_number(line, ".") is not None for line in lines[1:])
            and "," not in "".join(lines)
        ):
            name, first = ("score", 0) if cells.looks_numeric(lines[0]) else (lines[0].strip() or "score", 1)
            return {name: pa.array(lines[first:], pa.string())}
    table = next(open_tables(path, options, stack))
    batches = list(without_filler(table))
    if not batches:
        raise CoilError("holds no scores; write a row an episode, under the header episode,score")
    return {name: pa.concat_arrays([batch.columns[i] for batch in batches]) for i, name in enumerate(table.names)}

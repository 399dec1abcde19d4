"""A side file with a score an episode."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs import names
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.files import open_tables
from coil_tf.logs.tables.parse import without_filler
from coil_tf.logs.tables.text import as_utf8

KEYS = (*names.EPISODE, "file", "filename", "demo", "name", "id")


def read_scores(options: ReadOptions, episode_ids: list[str] | None) -> np.ndarray:
    """Scores in the episodes' order: matched by id where the file has a column of them, else taken as listed."""
    path = Path(str(options.scores_file))
    with ExitStack() as stack, reading(path):
        columns = _columns(path, ReadOptions(encoding=options.encoding), stack)
        keys = names.called(columns, KEYS)
        others = [name for name in columns if name and name not in keys and cells.holds_numbers(columns[name])]
        found = names.called(columns, names.SCORE + names.REWARD) or others
        if len(found) != 1 or (len(columns) > 1 and not keys and "" not in columns):
            raise CoilError(f"has the columns {listed(columns)}; call them episode and score")
        try:
            scores = cells.numbers(columns[found[0]], options.decimal or cells.decimal_mark([columns[found[0]]], None))
        except cells.CellError as error:
            raise CoilError(f"score {error.row + 1} is {columns[found[0]][error.row]}, {error}") from error
        if not keys:
            return scores
        indices, texts = cells.labels(columns[keys[0]])
        by_id = dict(zip((texts[index] for index in indices), scores, strict=True))
        if len(by_id) < len(scores):
            raise CoilError("scores an episode twice; keep one row for each")
        if episode_ids is None:  # the log's episodes have no names, so they are counted from 0 or 1
            episode_ids = [str(index + ("0" not in by_id)) for index in range(len(scores))]
        spelled = [name if name in by_id else name.split(".")[0] for name in episode_ids]
        if missing := [name for name in spelled if name not in by_id]:
            raise CoilError(f"has no score for the episodes {listed(missing, 6)}; add them")
        return np.array([by_id[name] for name in spelled])


def _columns(path: Path, options: ReadOptions, stack: ExitStack) -> dict[str, pa.Array]:
    if path.suffix.lower() in ("", ".txt", ".csv"):
        lines = as_utf8(path, options, stack, []).read_text("utf-8").strip().splitlines()
        if lines and all(cells.parse_number(line, ".") is not None for line in lines[1:]) and "," not in "".join(lines):
            return {"score": pa.array(lines if cells.looks_numeric(lines[0]) else lines[1:], pa.string())}
    table = next(open_tables(path, options, stack))
    batches = list(without_filler(table))
    if not batches:
        raise CoilError("holds no scores; write a row an episode, under the header episode,score")
    return {name: pa.concat_arrays([batch.columns[i] for batch in batches]) for i, name in enumerate(table.names)}

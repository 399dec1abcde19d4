"""A LeRobot dataset's tasks: their texts under `meta/`, and each row's `task_index`."""

import collections
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from coil_tf.base.files import stays_inside
from coil_tf.logs import keys, tasks
from coil_tf.logs.log import Log, Remarks
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.robot_cameras import as_numbers

INDEX, EPISODE = "task_index", "episode_index"
PREFIX = "task "  # before an index, so that the table reader takes it as a word whatever the task's text is


class LeRobotTasks:
    """`task` is None unless the tasks are an input. An index that --observation names stays a plain number."""

    def __init__(self, folder: Path, files: list[Path], options: ReadOptions) -> None:
        self.task, self._remarks = None, Remarks()
        if not any(keys.matches([INDEX], pattern) for pattern in options.observation):
            episodes, texts = _indices_by_episode(files), _read_texts(folder)
            texts = {index: texts.get(index) or str(index) for own in episodes for index in own}
            self.task, self._remarks = tasks.choose_task(tasks.NAME, texts, episodes, options)

    def with_task_column(self, table: Table) -> Table:
        """Replace the column of indices by one of words."""
        if not self.task:
            return table
        names, source = table.names, table.batches
        kept = [place for place, name in enumerate(names) if name not in (INDEX, tasks.NAME)]

        def batches() -> Iterator[Batch]:
            for batch in source:
                indices, inverse = np.unique(as_numbers(batch.columns[names.index(INDEX)]), return_inverse=True)
                words = pa.array([f"{PREFIX}{index:.0f}" if index >= 0 else None for index in indices], pa.string())
                yield Batch([*(batch.columns[place] for place in kept), words.take(inverse)], batch.lines)

        table.names, table.batches = [*(names[place] for place in kept), tasks.NAME], batches()
        return table

    def apply(self, log: Log) -> None:
        """Give the column of words the tasks' texts."""
        names = [category.name for category in log.extras.categories]
        if self.task and tasks.NAME not in names:
            steps = sum(len(block.actions) for block in log.blocks())
            tasks.add_task(log, self.task, np.zeros(steps, np.float32))  # the reader drops a word that never changes
        elif self.task:
            column = names.index(tasks.NAME)
            indices = (int(word.removeprefix(PREFIX)) for word in log.extras.categories[column].labels)
            tasks.replace_by_task(log, column, self.task, tasks.places_of(self.task, indices))
            log.notes = [note for note in log.notes if not note.startswith(f"{tasks.NAME} is an input")]
        log.notes += self._remarks.notes
        log.warnings += self._remarks.warnings


def _indices_by_episode(files: list[Path]) -> list[set[int]]:
    found = collections.defaultdict(set)
    for file in files:
        with reading(file), pq.ParquetFile(file) as parquet:
            if not {INDEX, EPISODE} <= set(parquet.schema_arrow.names):
                return []
            table = parquet.read([EPISODE, INDEX])
            pairs = np.column_stack([as_numbers(column.combine_chunks()) for column in table.columns])
        for episode, index in np.unique(pairs[(pairs >= 0).all(1)], axis=0).astype(int).tolist():
            found[episode].add(index)
    return list(found.values())


def _read_texts(folder: Path) -> dict[int, str]:
    """Version 2 lists the tasks as JSON lines. Version 3 has a table, in which pandas wrote the texts as the index."""
    lines, table = (stays_inside(folder / "meta" / f"tasks.{suffix}", folder) for suffix in ("jsonl", "parquet"))
    if table.is_file():
        with reading(table):
            rows = pq.read_table(table).to_pylist()
            return {int(row[INDEX]): str(row.get("task") or row.get("__index_level_0__") or "").strip() for row in rows}
    with reading(lines):
        content = lines.read_text("utf-8-sig") if lines.is_file() else ""
        rows = [json.loads(line) for line in content.split("\n") if line.strip()]
        return {int(row[INDEX]): str(row["task"] or "").strip() for row in rows}

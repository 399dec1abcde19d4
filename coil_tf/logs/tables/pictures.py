"""The pictures of a table's rows. Only where each one is stays in memory."""

import collections
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.logs import frames
from coil_tf.logs.packing import unpacked
from coil_tf.logs.tables.cells import picture_cells
from coil_tf.logs.tables.formats import arrow
from coil_tf.logs.tables.formats.sample import places_of
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.videos import Player

KEPT_BYTES = 8  # enough to tell a picture


def lightened(table: Table) -> Table:
    """Cuts short the pictures that a file embeds. They are read from it again if they are used."""

    def batches(source: Iterator[Batch]) -> Iterator[Batch]:
        for batch in source:
            columns = [pc.binary_slice(c, 0, KEPT_BYTES) if picture_cells.holds_bytes(c) else c for c in batch.columns]
            yield Batch(columns, batch.lines)

    if table.path:
        table.batches = batches(table.batches)
    return table


class PictureColumns:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._cells: dict[str, list[pa.Array]] = collections.defaultdict(list)  # by column, then by batch
        self._batches: list[tuple[Path | None, np.ndarray]] = []  # the file and the lines of each
        self._players: list[Player] = []

    def add(self, table: Table, lines: np.ndarray, columns: dict[str, pa.Array]) -> None:
        for name, column in columns.items():
            self._cells[name].append(column)
        if columns:
            self._batches.append((table.path, lines))

    def by_column(self, rows: np.ndarray, place: Callable[[int], str]) -> dict[str, frames.Frames]:
        """Each column's pictures on these rows. `place` says where a person finds a row."""
        starts = np.cumsum([0, *(len(lines) for _, lines in self._batches)])
        return {name: self._frames(name, rows, starts, place) for name in self._cells}

    def close(self) -> None:
        for player in self._players:
            player.close()

    def _frames(self, name: str, rows: np.ndarray, starts: np.ndarray, place: Callable[[int], str]) -> frames.Frames:
        embedded = _Embedded(name, self._scratch / f"pictures-{list(self._cells).index(name)}")

        def described(step: int) -> str:
            return f"the picture at {place(rows[step])}, column {name},"

        def cell(step: int) -> tuple[object, Path | None, int]:
            batch = int(np.searchsorted(starts, rows[step], "right")) - 1
            (path, lines), within = self._batches[batch], int(rows[step] - starts[batch])
            if not (value := self._cells[name][batch][within].as_py()):
                raise CoilError(f"{place(rows[step])}, column {name} has no picture; add one or remove that row", path)
            return value, path, int(lines[within])

        def content(step: int) -> bytes:
            value, path, line = cell(step)
            if isinstance(value, bytes):
                return embedded.content(path, line) if path else value
            file = picture_cells.file_named(str(value), path)
            if file.stat().st_size > limits.PICTURE_FILE_BYTES:
                raise CoilError(f"is past the limit of {limits.PICTURE_FILE_BYTES >> 20} MiB; scale it down", file)
            return file.read_bytes()

        if self._cells[name][0].type == picture_cells.MOMENT:
            self._players.append(Player())
            return _filmed(len(rows), lambda step: cell(step)[0], self._players[-1])
        return frames.from_encoded(len(rows), content, described)


def _filmed(count: int, moment: Callable[[int], Any], player: Player) -> frames.Frames:
    def frame(step: int, shape: tuple[int, ...] | None = None) -> np.ndarray:
        video, seconds, rate = moment(step).values()
        picture = player.frame(Path(video), seconds, rate)
        if shape and picture.shape != shape:
            raise CoilError(f"is not {shape[1]}x{shape[0]}, as its camera's first video is; give them one size", video)
        return picture

    shape = frame(0).shape
    return frames.Frames((count, *shape), functools.partial(frame, shape=shape))


class _Embedded:
    """One column of one file at a time, copied to disk so that its rows can be taken in any order."""

    def __init__(self, name: str, copy: Path) -> None:
        self._name, self._copy = name, copy
        self._path: Path | None = None
        self._ends: list[int] = []

    def content(self, path: Path, line: int) -> bytes:
        if path != self._path:
            self._load(path)
        with self._copy.open("rb") as file:
            file.seek(self._ends[line - 1])
            return file.read(self._ends[line] - self._ends[line - 1])

    def _load(self, path: Path) -> None:
        self._path, self._ends = path, [0]
        with ExitStack() as stack, self._copy.open("wb") as file:
            table = arrow.open_table(unpacked(path, stack))
            column = places_of(table, [self._name])[self._name][0]
            for cell in (cell.as_py() for batch in table.batches for cell in batch.columns[column]):
                with writing(self._copy.parent):
                    self._ends.append(self._ends[-1] + file.write(cell if isinstance(cell, bytes) else b""))

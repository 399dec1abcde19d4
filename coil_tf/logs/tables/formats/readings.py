"""The rows of long tables. Their text waits on disk; only each row's time and codes stay in memory."""

import collections
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base.errors import CoilError
from coil_tf.base.files import writing
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.formats.sample import places_of
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.logs.tables.times import TimeColumn

MOST_TAGS = 2_000
MOST_CODES = 30_000  # different cells of a column beside the tag, past which it tells no series apart


@dataclass
class Layout:
    time: list[str]
    tag: str
    value: str
    quality: str | None
    unit: str | None
    others: list[str]

    @property
    def coded(self) -> list[str]:
        return [name for name in (self.tag, self.quality, self.unit, *self.others) if name]


class TextFile:
    """A column of text on disk, from which any rows can be taken."""

    def __init__(self, path: Path) -> None:
        self._paths = path.with_suffix(".offsets"), path.with_suffix(".text")
        self._rows, self._bytes = 0, 1
        self.types: set[pa.DataType] = set()  # of the columns that it was given
        self._append(np.ones(1, np.int64).tobytes(), b" ")  # an empty file cannot be mapped

    def append(self, column: pa.Array) -> None:
        column = pa.nulls(len(column), pa.string()) if pa.types.is_nested(column.type) else column
        self.types.add(column.type)
        column = pa.concat_arrays([column.cast(pa.large_string()).fill_null("")])
        _, offsets, text = column.buffers()
        ends = np.frombuffer(offsets, np.int64)[1 : len(column) + 1]
        self._append((ends + self._bytes).tobytes(), text[: ends[-1]].to_pybytes() if text else b"")
        self._rows, self._bytes = self._rows + len(column), self._bytes + int(ends[-1])

    def _append(self, offsets: bytes, text: bytes) -> None:
        for path, content in zip(self._paths, (offsets, text), strict=True):
            with writing(path.parent), path.open("ab") as file:
                file.write(content)

    def take(self, rows: np.ndarray) -> pa.Array:
        """A row of -1 gives an empty cell. The files are mapped anew each time, so their pages do not add up."""
        with pa.memory_map(str(self._paths[0])) as offsets, pa.memory_map(str(self._paths[1])) as text:
            column = pa.LargeStringArray.from_buffers(self._rows, offsets.read_buffer(), text.read_buffer())
            return column.take(pa.array(rows, mask=rows < 0)).fill_null("").cast(pa.string())


class Readings:
    def __init__(self, layout: Layout, scratch: Path, options: ReadOptions) -> None:
        self.layout = layout
        self.parts: list[Table] = []
        self.times = TimeColumn(layout.time, options.fitted.clock if options.fitted else None, options.date_order)
        self.texts = {name: TextFile(scratch / str(place)) for place, name in enumerate((*layout.time, layout.value))}
        self.labels: dict[str, dict[str, int]] = {name: {} for name in layout.coded}  # by column, each text's code
        self._codes: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._lines: list[np.ndarray] = []

    @property
    def path(self) -> Path | None:
        """The file, or the folder of several."""
        paths = [table.path for table in self.parts if table.path]
        return Path(os.path.commonpath(paths)) if paths else None

    def codes(self, name: str) -> np.ndarray:
        """Hands a column over, and keeps no copy."""
        return np.concatenate(self._codes.pop(name))

    def lines(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(np.concatenate(self._lines)[rows])

    def add(self, table: Table) -> None:
        self.parts.append(table)
        places = places_of(table, [*self.texts, *self.labels])
        if missing := [name for name, own in places.items() if not own]:
            raise CoilError(f"lacks the column {missing[0]}, which the first file has; add it, or move this file away")
        found = {name: own[0] for name, own in places.items()}
        for batch in table.batches:
            # A row without a tag is a blank line or a total; one with the header's is where files were joined.
            tags = pc.utf8_trim_whitespace(batch.columns[found[self.layout.tag]].cast(pa.string()).fill_null(""))
            kept = pc.invert(pc.is_in(tags, pa.array(["", self.layout.tag])))
            if not pc.all(kept).as_py():
                batch = Batch([column.filter(kept) for column in batch.columns], batch.lines[np.asarray(kept)])
            if len(batch.lines):
                self._add_batch(table, {name: batch.columns[place] for name, place in found.items()}, batch)
        if not self._lines:
            raise CoilError(f"names no tag in its column {self.layout.tag}; check that the log was written")

    def _add_batch(self, table: Table, columns: dict[str, pa.Array], batch: Batch) -> None:
        for name in list(self.labels):
            indices, texts = cells.labels(columns[name])
            known = self.labels[name]
            codes = [known.setdefault(text, len(known)) for text in texts]
            if name == self.layout.tag and len(known) > MOST_TAGS:
                raise CoilError(
                    f"has more than {MOST_TAGS:,} different tags in its column {name}, which is the limit; "
                    "export only those that bear on the actions"
                )
            if len(known) > MOST_CODES:
                del self.labels[name]
                self._codes.pop(name, None)
            else:
                self._codes[name].append(np.array(codes, np.int16)[indices])
        self.times.add_rows([columns[name] for name in self.layout.time], table.places(batch))
        for name, file in self.texts.items():
            file.append(columns[name])
        self._lines.append(batch.lines.astype(np.uint32))

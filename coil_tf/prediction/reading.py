"""A table that is to be answered, read as the policy's log was, and the order in which its rows follow each other."""

import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.data.convert import local_path
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers.table import tables_in
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.episodes.marks import combined
from coil_tf.logs.tables.episodes.series import find_series
from coil_tf.logs.tables.formats.arrow import table_of_frame
from coil_tf.logs.tables.formats.folder import Opener, Result, read_any
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.parse import Parsed, parse
from coil_tf.policies.actor import Actor
from coil_tf.prediction.columns import Columns, columns_for, roles_for
from coil_tf.schema.clock import Clock, week_hours


def files_of(source: Any) -> list[Path]:
    """Empty for a frame."""
    if not isinstance(source, str | os.PathLike):
        return []
    path = local_path(source)
    if not path.exists():
        raise CoilError("does not exist; check the path", path)
    if not (files := tables_in(path) if path.is_dir() else [path]):
        raise CoilError("holds no tables; name a file, or a folder of them", path)
    return files


def with_tables(
    source: Any, spec: Spec, options: ReadOptions, stack: ExitStack, read: Callable[[Opener], Result]
) -> Result:
    """`read` gets a function that opens the tables of a file, a folder or a frame."""

    def frame() -> Generator[Table, None, None]:
        with reading(None):
            yield table_of_frame(pa.Table.from_pylist(source) if isinstance(source, list) else source)

    # A header, a sheet and a file are chosen by what `action` names, and tomorrow's table has only inputs.
    options = dataclasses.replace(options, action=(spec.fields[0].name,))
    return read_any(files, options, stack, read) if (files := files_of(source)) else read(frame)


def _of_steps(tables: Iterable[Table]) -> Iterator[Table]:
    for table in tables:
        if table.objects:
            raise CoilError("has a row for each episode; give a table with a row for each step", table.path)
        yield table


@dataclass(frozen=True)
class Rows:
    parsed: Parsed
    spec: Spec
    columns: Columns
    keys: dict[str, np.ndarray]  # the columns that tell series apart, as codes
    series: np.ndarray

    @property
    def count(self) -> int:
        return self.parsed.matrix.rows

    def read(self, rows: np.ndarray) -> np.ndarray:
        """As the policy takes them, but with NaN for gaps and UNSEEN for words that it does not know."""
        parsed, extras, values = self.parsed, self.spec.extras, self.parsed.matrix.read(rows)
        parts = [values.take(parsed.columns(name for own in self.columns.numbers.values() for name in own), 1)]
        for category in extras.categories:
            name = self.columns.words.get(category.name)
            parts.append(self.indices[category.name][parsed.codes[name][rows]] if name else np.full(len(rows), UNKNOWN))
        if extras.clock is not None:
            parts.append(week_hours(parsed.times.wall[rows]) if parsed.times else np.full(len(rows), UNKNOWN))
        for mask in extras.masks:
            own = self.columns.masks.get(mask.name)  # a gap forbids nothing
            parts.append(values[:, parsed.columns(own)] != 0 if own else np.ones((len(rows), len(mask.labels))))
        return np.concatenate([part.reshape(len(rows), -1) for part in parts], axis=1, dtype=np.float32)

    @cached_property
    def indices(self) -> dict[str, np.ndarray]:
        """By category, the index of the label for each of the table's texts, and last for a missing one."""
        texts = {name: self.parsed.texts[own] for name, own in self.columns.words.items()}
        found = (category for category in self.spec.extras.categories if category.name in texts)
        return {c.name: np.array([*map(c.index_of, texts[c.name]), UNKNOWN]) for c in found}


def read_rows(source: Any, actor: Actor, options: ReadOptions, stack: ExitStack) -> Rows:
    spec, clock = actor.spec, actor.spec.schema.clock or Clock()
    if (
        not clock.order and actor.design.inputs.clock != "week"
    ):  # one day may not show it, and only its weekday needs it
        clock = dataclasses.replace(clock, order="dmy")
    options = dataclasses.replace(options, fitted=dataclasses.replace(spec.schema, clock=clock))
    # A long table is known by the tags that these name.
    tags = dataclasses.replace(
        options, observation=(spec.fields[0].name,), action=spec.action_names, episode=spec.schema.series
    )

    def read(opener: Opener) -> Parsed:
        tables = _of_steps(stack.enter_context(closing(opener())))
        return parse(tables, lambda sample: roles_for(spec, sample, options), tags, stack)

    parsed = with_tables(source, spec, options, stack, read)
    if parsed.time_refusal:
        raise parsed.time_refusal
    keys = {name: parsed.codes[name] for name in parsed.roles.episode}
    keys = keys or (find_series(parsed, parsed.times) if parsed.times else {})
    series = combined(list(keys.values())) if keys else _by_file(parsed)
    return Rows(parsed, spec, columns_for(spec, list(parsed.roles.sample)), keys, series)


def _by_file(parsed: Parsed) -> np.ndarray:
    """A folder's files form one series only if their times follow each other."""
    follow_on = len(parsed.parts) == 1
    if parsed.times and not follow_on:
        first, last = (extreme.reduceat(parsed.times.instants, parsed.starts) for extreme in (np.minimum, np.maximum))
        order = np.argsort(first)
        follow_on = bool(np.mean(first[order][1:] >= last[order][:-1]) > 0.5)
    return np.zeros(parsed.matrix.rows, np.int8) if follow_on else parsed.part

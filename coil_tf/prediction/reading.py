"""A table that is to be answered, read as the policy's log was, and the order in which its rows follow each other."""

import dataclasses
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base.errors import CoilError
from coil_tf.data.convert import local_path
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import UNKNOWN
from coil_tf.logs.frames import Frames
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers.table import tables_in
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.cells import numbers_among_text
from coil_tf.logs.tables.episodes.clock import changes, segments
from coil_tf.logs.tables.episodes.marks import combined
from coil_tf.logs.tables.episodes.order import by_values
from coil_tf.logs.tables.episodes.series import find_series
from coil_tf.logs.tables.formats.arrow import table_of_frame
from coil_tf.logs.tables.formats.folder import Opener, Result, read_any
from coil_tf.logs.tables.formats.table import Table
from coil_tf.logs.tables.parse import Parsed, parse
from coil_tf.logs.tables.times import Times
from coil_tf.policies.actor import Actor
from coil_tf.policies.observations import Observations
from coil_tf.prediction.columns import Columns, columns_for, roles_for
from coil_tf.schema import names
from coil_tf.schema.clock import Clock, elapsed, week_hours

GAPS_AT_ONCE = 2**18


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
    options = dataclasses.replace(options, action=_first_input(spec))
    return read_any(files, options, stack, read) if (files := files_of(source)) else read(frame)


def _first_input(spec: Spec) -> tuple[str]:
    return ((spec.fields or spec.cameras)[0].name,)


def _of_steps(tables: Iterable[Table]) -> Iterator[Table]:
    for table in tables:
        if table.objects:
            raise CoilError("has a row for each episode; give a table with a row for each step", table.path)
        yield table


class Order(NamedTuple):
    rows: np.ndarray  # a series after the other, each in the order of its times
    restarts: np.ndarray  # which of those have nothing to do with the one before
    off_step: np.ndarray  # and which come at another rate than the log's


@dataclass(frozen=True)
class Rows:
    parsed: Parsed
    actor: Actor
    columns: Columns
    keys: dict[str, np.ndarray]  # the columns that tell series apart, as codes
    series: np.ndarray

    @property
    def count(self) -> int:
        return self.parsed.matrix.rows

    @property
    def spec(self) -> Spec:
        return self.actor.spec

    @property
    def scratch(self) -> Path:
        return self.parsed.scratch

    @property
    def other_units(self) -> dict[str, str]:
        return self.columns.other_units

    @property
    def times(self) -> Times | None:
        return self.parsed.times

    def order(self, remembers: bool) -> Order:
        parsed, own = self.parsed, self.spec.schema.clock or Clock()
        restarts, off_step = np.zeros((2, self.count), bool)
        if not (times := parsed.times):
            known = tuple(names.called(parsed.counters, names.STEP)) + self.spec.schema.options().get("step", ())
            order = by_values(parsed, self.series, known).rows
            restarts[changes(self.series[order])] = True
            return Order(order, restarts, off_step)
        order, starts, instants = segments(times, self.series, own.pause)
        restarts[starts] = True
        for start in range(0, self.count if own.step else 0, GAPS_AT_ONCE):
            places = np.arange(start - 2, min(start + GAPS_AT_ONCE, self.count)).clip(0)
            gaps = np.diff(instants[places]) * (np.diff(self.series[order[places]]) == 0)
            gaps = gaps if times.zoned else elapsed(gaps, times.wall[order[places[:-1]]])
            off_step[places[2:]] = own.off_step(gaps[1:], gaps[:-1], remembers)
        return Order(order, restarts, off_step)

    def pictures(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return each camera's pictures, reduced as the policy sees them."""
        given = {
            name: np.array([self._frames[own][row] for row in rows.tolist()])
            for name, own in self.columns.cameras.items()
        }
        newest = dataclasses.replace(self.actor.design.vision, frames=1)
        return newest.reduced(self.actor.ops, Observations(self.actor.design.inputs).pictures(given))

    @cached_property
    def _frames(self) -> dict[str, Frames]:
        return self.parsed.pictures.by_column(np.arange(self.count), lambda row: f"row {row + 1}")

    def id_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        """Return the times and ids as they came, with any column that turned out to tell machines apart."""
        parsed = self.parsed
        shown = {name: file for name, file in parsed.shown.items() if name not in self.columns.actions.values()}
        columns = {name: _with_its_type(file.take(rows), file.types) for name, file in shown.items()}
        for name, codes in self.keys.items():
            if name and name not in shown and name not in parsed.sizes:
                texts = pa.array([*parsed.texts[name], ""])
                own = texts.take(codes[rows].astype(np.int64) % len(texts))
                columns[name] = _with_its_type(own, {parsed.roles.sample[name].type})
        return columns

    def logged_actions(self, rows: np.ndarray) -> dict[str, pa.Array]:
        """Return the operator's actions, where the table has them."""
        columns = {}
        for name, own in self.columns.actions.items():
            if (file := self.parsed.shown.get(own)) is None:
                continue
            if self.spec.labels_of(name) or name in self.spec.spellings:
                columns[name] = _with_its_type(file.take(rows), file.types)
            else:
                columns[name] = pa.array(numbers_among_text(file.take(rows), self.parsed.decimal), from_pandas=True)
        return columns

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


def _with_its_type(text: pa.Array, kinds: set[pa.DataType]) -> pa.Array:
    """Give times and numbers back the type that they had in the table."""
    kind = next(iter(kinds))
    typed = pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_integer(kind)
    if len(kinds) == 1 and (typed or pa.types.is_floating(kind)):
        with suppress(pa.ArrowNotImplementedError):
            return pc.if_else(pc.equal(text, ""), None, text).cast(kind)
    return text


def read_rows(source: Any, actor: Actor, options: ReadOptions, stack: ExitStack) -> Rows:
    spec, clock = actor.spec, actor.spec.schema.clock or Clock()
    if (
        not clock.order and actor.design.inputs.clock != "week"
    ):  # one day may not show it, and only its weekday needs it
        clock = dataclasses.replace(clock, order="dmy")
    options = dataclasses.replace(options, fitted=dataclasses.replace(spec.schema, clock=clock))
    # A long table is known by the tags that these name.
    tags = dataclasses.replace(
        options, observation=_first_input(spec), action=spec.action_names, episode=spec.schema.series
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
    return Rows(parsed, actor, columns_for(spec, list(parsed.roles.sample)), keys, series)


def _by_file(parsed: Parsed) -> np.ndarray:
    """A folder's files form one series only if their times follow each other."""
    follow_on = len(parsed.parts) == 1
    if parsed.times and not follow_on:
        first, last = (extreme.reduceat(parsed.times.instants, parsed.starts) for extreme in (np.minimum, np.maximum))
        order = np.argsort(first)
        follow_on = bool(np.mean(first[order][1:] >= last[order][:-1]) > 0.5)
    return np.zeros(parsed.matrix.rows, np.int8) if follow_on else parsed.part

"""A newer log, read as a run's own was, into a scratch folder."""

import dataclasses
import functools
import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.files import StrPath
from coil_tf.base.options import build, declared
from coil_tf.base.text import listed
from coil_tf.data.convert import locate_file, resolve_source
from coil_tf.data.dataset import Dataset
from coil_tf.data.prepare import prepared
from coil_tf.data.spec import Spec
from coil_tf.data.store import write_store
from coil_tf.logs import readers
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.assemble import log_from_tables
from coil_tf.logs.tables.formats import long, opening
from coil_tf.logs.tables.formats.folder import Opener
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.prediction.answering import Tally, answer
from coil_tf.prediction.reading import files_of, read_rows, with_tables
from coil_tf.runs import later
from coil_tf.runs.config import configured
from coil_tf.runs.run import Run
from coil_tf.schema.hints import names_actions
from coil_tf.schema.matching import find
from coil_tf.schema.schema import Schema

logger = logging.getLogger(__name__)

OUTCOMES = ("reward", "cost", "score")


@dataclass
class NewLog:
    """A table's rows are also judged as `predict` judges them, which needs no episodes and no actions."""

    origin: Path
    dataset: Dataset | None = None  # in the log's own columns; None where a table's episodes cannot be made out
    why_no_dataset: str | None = None
    episode_names: list[str] | None = None
    has_actions: bool = True
    rows: int = 0
    unfamiliar: Tally | None = None


def read_new_log(source: Any, run: Run, config: StrPath | None, stack: ExitStack) -> NewLog:
    found, remembered = resolve_source(source, {})
    if isinstance(found, Dataset):
        return NewLog(found.origin, found)
    path, _ = locate_file(found, "auto")
    with reading(path):
        format = readers.recognise(path)
    given = later.options_of(run, path) | remembered | configured({"config": config}, declared(ReadOptions))
    options = dataclasses.replace(build(ReadOptions, given), fitted=later.schema_of(run.actor.spec))
    new = NewLog(path)
    if format == "table" and not run.actor.spec.cameras and _has_a_row_a_step(path, options):
        _read_table(new, run, options, stack)
    else:
        _store(new, format, options, run.actor.spec, stack)
    return new


def _has_a_row_a_step(path: Path, options: ReadOptions) -> bool:
    try:
        with closing(opening.tables_of(files_of(path), options)) as tables:
            return not next(tables).objects
    except CoilError:  # a workbook without actions; anything else is refused again when it is read
        return True


def _read_table(new: NewLog, run: Run, options: ReadOptions, stack: ExitStack) -> None:
    spec = run.actor.spec
    with reading(new.origin):
        rows = read_rows(new.origin, run.actor, options, stack)
        actions = _action_columns(list(rows.parsed.roles.sample), spec, options)
    new.rows, new.unfamiliar = rows.count, answer(run.actor, rows).unfamiliar
    observed = (*(name for own in rows.columns.numbers.values() for name in own), *rows.columns.words.values())
    masks = options.mask if rows.columns.masks and actions is not None else ()
    new.has_actions = actions is not None
    options = dataclasses.replace(
        options, observation=observed, mask=masks, action=spec.action_names if actions is None else actions
    )
    try:
        _store(new, "table", options, spec, stack)
    except CoilError as error:
        cure = "`coil-tf convert` takes such options, and --on takes its dataset"
        new.why_no_dataset = f"The log's episodes could not be made out: {error.args[0]}. {cure}."


def _action_columns(names: list[str], spec: Spec, options: ReadOptions) -> tuple[str, ...] | None:
    """As --action would name them. None for a table without actions."""
    found = find(spec.schema.named("action") if spec.schema.one_hot else spec.action_names, names)
    if all(found.values()):
        return tuple(own[0] for own in found.values())
    if any(found.values()):
        missing = listed(name for name, own in found.items() if not own)
        raise CoilError(f"lacks {missing}; give all of the policy's actions, or none")
    return options.action if names_actions(names, options.action) else None


def _store(new: NewLog, format: str, options: ReadOptions, spec: Spec, stack: ExitStack) -> None:
    def attempt(options: ReadOptions) -> None:
        folder = scratch_folder(stack)
        opened: AbstractContextManager[Log] = (
            readers.opened(new.origin, format, options) if new.has_actions else _idle_log(new.origin, options, spec)
        )
        with opened as log:
            write_store(prepared(log, options), folder, new.origin.name, {"path": str(new.origin)})
        new.dataset, new.episode_names = Dataset(folder), log.episode_ids

    try:
        attempt(options)
    except CoilError as error:
        schema = options.fitted or Schema()
        if not any(getattr(options, name) for name in OUTCOMES) and not schema.named(*OUTCOMES):
            raise
        unranked = dataclasses.replace(schema, columns=tuple(c for c in schema.columns if c.role not in OUTCOMES))
        attempt(dataclasses.replace(options, reward=None, cost=None, score=None, fitted=unranked))
        logger.info("Read %s without the run's rewards or costs: %s.", new.origin, error.args[0])


@contextmanager
def _idle_log(path: Path, options: ReadOptions, spec: Spec) -> Iterator[Log]:
    """A table with zeros for the actions that it lacks, so that it is cut into episodes as any log is."""

    def filled(batches: Iterator[Batch]) -> Iterator[Batch]:
        for batch in batches:
            yield Batch([*batch.columns, *[pa.array(np.zeros(len(batch.lines)))] * spec.action_size], batch.lines)

    tags = dataclasses.replace(options, episode=options.episode or spec.schema.series)

    def tables(opener: Opener) -> Iterator[Table]:
        for table in long.widened(stack.enter_context(closing(opener())), tags, stack):
            names, reopen = [*table.names, *spec.action_names], functools.partial(tables, opener)
            yield dataclasses.replace(table, names=names, batches=filled(table.batches), reopen=reopen)

    with ExitStack() as stack, reading(path):
        yield with_tables(path, spec, options, stack, lambda opener: log_from_tables(tables(opener), options, stack))

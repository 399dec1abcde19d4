"""A newer log, read as a run's own was, into a scratch folder."""

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.options import build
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
from coil_tf.logs.tables import files
from coil_tf.logs.tables.assemble import log_from_tables
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.prediction.answering import Tally, answer, wall_as_logged
from coil_tf.prediction.reading import Rows, files_of, tables_of
from coil_tf.runs.run import Run
from coil_tf.schema.clock import week_hours
from coil_tf.schema.hints import names_actions
from coil_tf.schema.matching import columns_like

logger = logging.getLogger(__name__)

OF_THE_FILE = ("columns", "encoding", "separator", "decimal", "sheet", "split")
BOUNDS = ("action_low", "action_high")
OUTCOMES = ("reward", "cost", "score")
PROBED_ROWS = 1000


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
    # A dataset drops a column that has one word throughout. These are such words, as the policy numbers them.
    steady_words: dict[str, float] = field(default_factory=dict)
    clock_shift: float = 0.0  # hours from the log's clock to the policy's


def read_new_log(source: Any, run: Run, stack: ExitStack) -> NewLog:
    found, remembered = resolve_source(source, {})
    if isinstance(found, Dataset):
        return NewLog(found.origin, found)
    path, _ = locate_file(found, "auto")
    with reading(path):
        format = readers.recognise(path)
    options = build(ReadOptions, _options_of(run, path) | remembered)
    new = NewLog(path)
    if format == "table" and not run.actor.spec.cameras and _has_a_row_a_step(path, options):
        _read_table(new, run, options, stack)
    else:
        _store(new, format, options, run.actor.spec, stack)
    return new


def _options_of(run: Run, path: Path) -> Json:
    source = run.data.get("source") or {}
    same_kind = path.is_dir() or Path(source.get("file", "")).suffix.lower() in ("", path.suffix.lower())
    dropped = ["scores_file", *(() if _may_be_scaled(source) else BOUNDS), *(() if same_kind else OF_THE_FILE)]
    options = {name: value for name, value in source.get("options", {}).items() if name not in dropped}
    if ":" in options.get("env", ""):  # only an id that the user has just typed may import its module
        del options["env"]
    return options


def _may_be_scaled(source: Json) -> bool:
    """Actions from -1 to 1 need the run's bounds to get their units. Any others would only be clipped by them."""
    scale = source.get("options", {}).get("action_scale")
    return bool(scale == "normalized" or (scale is None and source.get("format") == "rllib"))


def _has_a_row_a_step(path: Path, options: ReadOptions) -> bool:
    try:
        with closing(files.tables_of(files_of(path), options)) as tables:
            return not next(tables).objects
    except CoilError:  # a workbook without actions; anything else is refused again when it is read
        return True


def _read_table(new: NewLog, run: Run, options: ReadOptions, stack: ExitStack) -> None:
    actor, spec, scratch = run.actor, run.actor.spec, scratch_folder(stack)
    with reading(new.origin):
        rows = Rows(tables_of(new.origin, spec, options, stack), actor, options, scratch)
        times = rows.times()
        actions = _action_columns(rows.names, spec, options)
    new.rows, new.unfamiliar = rows.count, answer(actor, rows, times, scratch).unfamiliar
    probed = rows.matrix.read(np.arange(0, rows.count, 1 + rows.count // PROBED_ROWS))
    for column, category in enumerate(spec.extras.categories, spec.observation_size):
        if category.name in rows.first.words:
            new.steady_words[category.name] = float(np.quantile(probed[:, column], 0.5, method="lower"))
    if times:
        new.clock_shift = float(np.median((week_hours(wall_as_logged(times, spec)) - week_hours(times.wall)) % 168))
    observed = (*(name for own in rows.first.numbers.values() for name in own), *rows.first.words.values())
    masks = options.mask if rows.first.masks and actions is not None else ()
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
    found = {name: [name] if name in names else columns_like(name, names) for name in spec.action_names}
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
        if not any(getattr(options, name) for name in OUTCOMES):
            raise
        attempt(dataclasses.replace(options, reward=None, cost=None, score=None))
        logger.info("Read %s without the run's rewards or costs: %s.", new.origin, error.args[0])


@contextmanager
def _idle_log(path: Path, options: ReadOptions, spec: Spec) -> Iterator[Log]:
    """A table with zeros for the actions that it lacks, so that it is cut into episodes as any log is."""

    def filled(batches: Iterator[Batch]) -> Iterator[Batch]:
        for batch in batches:
            yield Batch([*batch.columns, *[pa.array(np.zeros(len(batch.lines)))] * spec.action_size], batch.lines)

    def tables() -> Iterator[Table]:
        for table in tables_of(path, spec, options, stack):
            names = [*table.names, *spec.action_names]
            yield dataclasses.replace(table, names=names, batches=filled(table.batches), reopen=tables)

    with ExitStack() as stack, reading(path):
        yield log_from_tables(tables(), options, stack)

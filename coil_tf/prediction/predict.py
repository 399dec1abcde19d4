"""From a table to a table of actions, and what the user is told about it."""

import dataclasses
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath, atomic_file
from coil_tf.base.options import build
from coil_tf.base.text import counted, listed
from coil_tf.logs.log import Remarks
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.episodes.series import series_note
from coil_tf.policies.actor import Actor
from coil_tf.prediction import READ_OPTIONS
from coil_tf.prediction.answering import OTHER_RATE, Answers, Source, Tally, answer, answer_batches
from coil_tf.prediction.reading import Rows, files_of, read_rows
from coil_tf.prediction.writing import writer_for
from coil_tf.runs.config import configured
from coil_tf.runs.run import Run, actor_and_run
from coil_tf.schema.clock import duration
from coil_tf.schema.matching import UNSEEN

logger = logging.getLogger(__name__)


def predict(policy: Any, table: Any, out: StrPath | None = None, **options: Any) -> Any:
    """Return a policy's actions for each row of a table, whose columns are read by name.

    Args:
        policy: A run or its folder, a `Policy` or an `Actor`.
        table: A file, a folder or a data frame.
        out: A .csv, .tsv, .parquet or .jsonl file to stream the result to.
        **options: How to read the table: time, columns, encoding, separator, decimal, date_order and sheet, or a
            `config` file that holds them.

    Returns:
        A `pyarrow.Table`, or else the path `out`. It has the table's times and ids, the actions, each choice's
        probabilities, `familiar`, `limited` for a policy with limits, and the operator's actions where there are any.

    Raises:
        CoilError: If the table cannot be read, or lacks a column that the policy needs.

    Example:
        >>> import pyarrow
        >>> table = pyarrow.table({"observation": [[0.0] * 11] * 2})
        >>> coil_tf.predict("runs/quick", table).num_rows
        2
    """
    with predicted(policy, table, out, options) as (batches, summary):
        return pa.Table.from_batches(list(batches)) if out is None else Path(summary["path"])


def policy_and_options(policy: Any, given: Mapping[str, Any]) -> tuple[Actor, Run | None, ReadOptions]:
    """Load the policy, and check the options that say how to read its rows."""
    if unknown := [name for name in given if name not in (*READ_OPTIONS, "config")]:
        raise CoilError(f"predict has no option {unknown[0]!r}; it takes {', '.join(READ_OPTIONS)}")
    actor, run = actor_and_run(policy)
    options = build(ReadOptions, configured(given, READ_OPTIONS))
    if not given.get("time") and options.time == ",".join(actor.spec.schema.options().get("time", ())):
        options = dataclasses.replace(options, time=None)  # the schema finds it, and lets a table do without
    return actor, run, options


@contextmanager
def predicted(
    policy: Any, source: Any, out: StrPath | None, given: Mapping[str, Any]
) -> Iterator[tuple[Iterator[pa.RecordBatch], Json]]:
    """The batches, unless they went to `out`, and a summary. Whatever is wrong with the table is raised before."""
    actor, run, options = policy_and_options(policy, given)
    of_cameras = False
    if actor.spec.cameras:
        from coil_tf.prediction.recordings import is_recording, read_recording  # which imports every reader

        of_cameras = is_recording(source)
    is_path = isinstance(source, str | os.PathLike)
    target = None if out is None else Path(out).expanduser()
    write = target and writer_for(target, [] if of_cameras else files_of(source))
    with ExitStack() as stack:
        rows: Source
        with reading(Path(source) if is_path else None):
            if of_cameras:
                rows = read_recording(source, actor, run, given.get("config"), stack)
            else:
                rows = read_rows(source, actor, options, stack)
                _tell_of_table(actor, rows)
        answers = answer(actor, rows)
        _tell_of_answers(actor, rows, answers)
        batches = answer_batches(rows, answers, actor.spec)
        if target and write:
            with atomic_file(target) as file:
                write(batches, file)
        yield batches, _summary(actor, rows, answers, target)


def _tell_of_table(actor: Actor, rows: Rows) -> None:
    parsed = rows.parsed
    remarks = parsed.remarks + (parsed.times.remarks if parsed.times else Remarks())
    for said in (remarks + series_note({} if parsed.roles.episode else rows.keys, rows.series)).notes:
        logger.info("%s", said)
    for said in remarks.warnings:
        logger.warning("%s", said)
    absent = [category.name for category in actor.spec.extras.categories if category.name not in rows.columns.words]
    absent += [mask.name for mask in actor.spec.extras.masks if mask.name not in rows.columns.masks]
    absent += ["times"] if actor.design.inputs.clock != "none" and not parsed.times else []
    if absent:
        logger.info("The table has no %s, so the policy acts without.", listed(absent))
    for name, own in rows.columns.words.items():
        if words := [
            word for word, index in zip(parsed.texts[own], rows.indices[name], strict=False) if index == UNSEEN
        ]:
            logger.info("%s has words that the policy never saw, such as %s.", name, listed(map(repr, words[:3])))


def _tell_of_answers(actor: Actor, rows: Source, answers: Answers) -> None:
    def causes(tally: Tally) -> str:
        return listed((f"{name} ({count:,})" for name, count in tally.by_column.most_common()), 6)

    clock = actor.spec.schema.clock
    if clock and clock.step and (off := answers.unfamiliar.by_column[OTHER_RATE]):
        said = "The policy learned from a row every %s, which is not the rate of %s; resample the table."
        logger.warning(said, duration(clock.step), counted(off, "row"))
    for name, own in rows.other_units.items():
        logger.warning("The table has %s where the policy learned from %s; convert it, or correct its name.", own, name)
    if answers.bridged.rows:
        logger.info(
            "Imputed gaps or outliers in %s: %s.", counted(answers.bridged.rows, "row"), causes(answers.bridged)
        )
    if answers.forbidden:
        logger.warning("The mask allows nothing in %s, whose action is left empty.", counted(answers.forbidden, "row"))
    if answers.limited and answers.limited.rows:
        logger.info(
            "A limit changed the action in %s: %s.", counted(answers.limited.rows, "row"), causes(answers.limited)
        )
    if strange := answers.unfamiliar.rows:
        said = f"{strange:,} of {counted(rows.count, 'row')}"
        logger.warning("Unfamiliar to the policy: %s, because of %s.", said, causes(answers.unfamiliar))
    else:
        logger.info("Answered %s, all familiar to the policy.", counted(rows.count, "row"))


def _summary(actor: Actor, rows: Source, answers: Answers, out: Path | None) -> Json:
    return {
        "path": out and str(out),
        "rows": rows.count,
        "actions": list(actor.spec.action_names),
        "familiar": rows.count - answers.unfamiliar.rows,
        "unfamiliar": answers.unfamiliar.rows,
        "unfamiliar_by_column": dict(answers.unfamiliar.by_column),
        "bridged": answers.bridged.rows,
        "bridged_by_column": dict(answers.bridged.by_column),
        "without_action": answers.forbidden,
        "limited": answers.limited.rows if answers.limited else 0,
        "limited_by_action": dict(answers.limited.by_column) if answers.limited else {},
    }

"""From a table to a table of actions, and what the user is told about it."""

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
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.sources import reading
from coil_tf.policies.actor import Actor
from coil_tf.prediction import READ_OPTIONS, spelling
from coil_tf.prediction.answering import Answers, Tally, answer
from coil_tf.prediction.reading import Rows, files_of, tables_of
from coil_tf.prediction.writing import writer_for
from coil_tf.runs.run import actor_and_run

logger = logging.getLogger(__name__)


def predict(policy: Any, table: Any, out: StrPath | None = None, **options: Any) -> Any:
    """A policy's actions for each row of a file, a folder or a data frame, whose columns are read by name.

    The result has the table's times and ids, the actions, each choice's probabilities, and `familiar`. It is returned
    as a `pyarrow.Table`; or it is streamed to `out` (.csv, .tsv, .parquet or .jsonl), and that path is returned.
    `options` say how to read the table: time, columns, encoding, separator, decimal and sheet.
    """
    with predicted(policy, table, out, options) as (batches, summary):
        return pa.Table.from_batches(list(batches)) if out is None else Path(summary["path"])


@contextmanager
def predicted(
    policy: Any, source: Any, out: StrPath | None, given: Mapping[str, Any]
) -> Iterator[tuple[Iterator[pa.RecordBatch], Json]]:
    """The batches, unless they went to `out`, and a summary. Whatever is wrong with the table is raised before."""
    if unknown := [name for name in given if name not in READ_OPTIONS]:
        raise CoilError(f"predict has no option {unknown[0]!r}; it takes {', '.join(READ_OPTIONS)}")
    options, (actor, _) = build(ReadOptions, given), actor_and_run(policy)
    if actor.spec.cameras:
        raise CoilError(
            "predict reads no pictures, which this policy needs; call load_policy(RUN).controller() on them"
        )
    target = None if out is None else Path(out).expanduser()
    write = target and writer_for(target, files_of(source))
    with ExitStack() as stack:
        scratch = scratch_folder(stack)
        with reading(Path(source) if isinstance(source, str | os.PathLike) else None):
            rows = Rows(tables_of(source, actor.spec, options, stack), actor, options, scratch)
            times = rows.times()
        answers = answer(actor, rows, times, scratch)
        for note in rows.notes + (times.notes if times else []):
            logger.info("%s", note)
        _tell(actor, rows, answers)
        batches = spelling.batches(rows, answers, actor.spec)
        if target and write:
            with atomic_file(target) as file:
                write(batches, file)
        yield batches, _summary(actor, rows, answers, target)


def _tell(actor: Actor, rows: Rows, answers: Answers) -> None:
    def causes(tally: Tally) -> str:
        return listed((f"{name} ({count:,})" for name, count in tally.by_column.most_common()), 6)

    for name, own in rows.other_units.items():
        logger.warning("The table has %s where the policy learned from %s; convert it, or correct its name.", own, name)
    absent = [category.name for category in actor.spec.extras.categories if category.name not in rows.first.words]
    absent += [mask.name for mask in actor.spec.extras.masks if mask.name not in rows.first.masks]
    absent += ["times"] if actor.design.inputs.clock != "none" and not rows.first.time else []
    if absent:
        logger.info("The table has no %s, so the policy acts without.", listed(absent))
    if answers.bridged.rows:
        logger.info(
            "Bridged gaps or glitches in %s: %s.", counted(answers.bridged.rows, "row"), causes(answers.bridged)
        )
    for name, words in rows.unseen.items():
        logger.info("%s has words that the policy never saw, such as %s.", name, listed(map(repr, words)))
    if answers.forbidden:
        logger.warning("The mask allows nothing in %s, whose action is left empty.", counted(answers.forbidden, "row"))
    if strange := answers.unfamiliar.rows:
        said = f"{strange:,} of {counted(rows.count, 'row')}"
        logger.warning("Unfamiliar to the policy: %s, because of %s.", said, causes(answers.unfamiliar))
    else:
        logger.info("Answered %s, all familiar to the policy.", counted(rows.count, "row"))


def _summary(actor: Actor, rows: Rows, answers: Answers, out: Path | None) -> Json:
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
    }

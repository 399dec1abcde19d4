import logging
import os
import sys
from collections.abc import Callable
from typing import Any

import click

from coil_tf.base.errors import CoilError
from coil_tf.base.options import declared, flag
from coil_tf.logs.options import ReadOptions
from coil_tf.prediction import READ_OPTIONS

from .common import config_option, json_option, show

logger = logging.getLogger("coil_tf")


def _read_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for name in reversed(READ_OPTIONS):
        command = click.option(flag(name), help=declared(ReadOptions)[name].help)(command)
    return command


@click.command("predict")
@click.argument("run")
@click.argument("table")
@click.option("--out", metavar="FILE", help="A .csv, .tsv, .parquet or .jsonl file (default: CSV on standard output).")
@_read_options
@config_option
@json_option
def command(run: str, table: str, out: str | None, as_json: bool, **options: str | None) -> None:
    """Write a policy's action for each row of a table. RUN may be an export.

    With - for TABLE, each line of CSV or JSON on standard input is answered at once, in the same form.
    """
    if "numpy" not in sys.modules:  # BLAS threads gain little on layers this small, and lose much on a busy machine
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from coil_tf.prediction.predict import policy_and_options, predicted
    from coil_tf.prediction.writing import write_csv

    out = None if out == "-" else out
    if table == "-":
        from coil_tf.prediction.stream import answer_stream

        foreign = {"out": out, "json": as_json, "sheet": options["sheet"], "date_order": options["date_order"]}
        for name in (name for name, value in foreign.items() if value):
            raise CoilError(f"{flag(name)} does not apply to a stream; leave it out")
        actor, _, reading = policy_and_options(run, options)
        return answer_stream(actor, sys.stdin.buffer, sys.stdout.buffer, reading)
    with predicted(run, table, out, options) as (batches, summary):
        if as_json:
            if out is None:
                logger.info("With --json only the summary is printed; pass --out to keep the actions.")
            show(True, summary, [])
        elif out is None:
            sys.stdout.flush()
            write_csv(batches, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            show(False, summary, [f"Wrote the actions to {summary['path']}."])

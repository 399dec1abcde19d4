from typing import Any

import click

from coil_tf.logs.options import ReadOptions

from .common import json_option, options_of, show


@click.command("inspect")
@click.argument("dataset", required=False)
@options_of(ReadOptions)
@json_option
def command(dataset: str | None, as_json: bool, **options: Any) -> None:
    """Summarise a dataset or a log, with its returns and what will hurt training."""
    from coil_tf.data.convert import inspected
    from coil_tf.data.summary import histogram, summarise, summary_lines

    with inspected(dataset, **options) as (data, lasting_path):
        returns = [] if data.returns is None else ["", "Episodes by return:", *histogram(data.returns)]
        if data.returns is not None and data.costs:
            returns = ["", "Episodes by cost:", *histogram(-data.returns)]
        show(as_json, summarise(data) | {"path": lasting_path}, summary_lines(data) + returns)

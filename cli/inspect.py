from typing import Any

import click

import coil_tf
from coil_tf.logs.options import ReadOptions

from .common import json_option, options_of, show


@click.command("inspect")
@click.argument("dataset", required=False)
@options_of(ReadOptions)
@json_option
def command(dataset: str | None, as_json: bool, **options: Any) -> None:
    """Summarise a dataset or a log, with its returns and what will hurt training."""
    from coil_tf.data.summary import histogram, summarise, summary_lines

    data = coil_tf.load_dataset(dataset, **options)
    returns = [] if data.returns is None else ["", "Episodes by return:", *histogram(data.returns)]
    show(as_json, summarise(data), summary_lines(data) + returns)

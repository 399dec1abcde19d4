from typing import Any

import click

import coil_tf
from coil_tf.logs.options import ReadOptions

from .common import config_option, json_option, options_of, show


@click.command("convert")
@click.argument("format")
@click.argument("source")
@click.option("--out", metavar="DIR", help="Where to put it (default: by name, under COIL_TF_HOME).")
@click.option("--overwrite", is_flag=True, help="Replace a dataset that is there.")
@options_of(ReadOptions)
@config_option
@json_option
def command(format: str, source: str, as_json: bool, **options: Any) -> None:
    """Convert a log, a D4RL name or a local Minari id into a dataset.

    FORMAT is auto, d4rl, minari, rlds, robomimic, d3rlpy, rllib, lerobot, imitation, stable-baselines, npz, pickle,
    tf-agents, or table (also called csv, tsv, excel, jsonl and parquet).
    """
    from coil_tf.data.summary import summarise, summary_lines

    dataset = coil_tf.convert(source, format, **options)
    show(as_json, summarise(dataset), [*summary_lines(dataset), f"Dataset: {dataset.path}"])

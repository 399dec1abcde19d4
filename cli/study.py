from typing import Any

import click

import coil_tf

from .common import json_option, show_table, worker_options

NAMES = ("quantity-quality", "initialization", "final", "d4rl", "alpha", "n", "naive")


@click.command("study")
@click.argument("name", type=click.Choice(NAMES), metavar="NAME")
@click.argument("datasets", nargs=-1, metavar="[DATASET]...")
@click.option(
    "--size",
    type=click.Choice(["quick", "small", "paper"]),
    default="quick",
    show_default=True,
    help="Minutes, hours, or the paper's budgets.",
)
@click.option("--env", metavar="ID", help="Gymnasium environment (default: each dataset's).")
@click.option("--seeds", type=int, help="How many, in place of the size's.")
@click.option(
    "--out", metavar="DIR", default="studies", show_default=True, help="Keeps finished runs, tables and plots."
)
@worker_options
@json_option
def command(name: str, datasets: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Rerun a figure or table of the COIL paper.

    NAME is quantity-quality, initialization, final, d4rl, alpha, n or naive. Without a DATASET it runs on `demo`, and
    d4rl on the paper's twelve; initialization takes the folder of a SAC collection, or makes one.
    """
    show_table(as_json, coil_tf.study(name, datasets, **options))

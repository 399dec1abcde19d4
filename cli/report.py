import click

import coil_tf

from .common import json_option, show


@click.command("report")
@click.argument("runs", nargs=-1, metavar="[RUN]...")
@click.option("--out", metavar="FILE", help="The page (default: RUN/report.html, or ./report.html for several).")
@json_option
def command(runs: tuple[str, ...], out: str | None, as_json: bool) -> None:
    """Write one HTML page about a run, or about several side by side."""
    path = coil_tf.report(*runs, out=out)
    show(as_json, {"path": str(path)}, [f"Report: {path}"])

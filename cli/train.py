from typing import Any

import click

import coil_tf
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.settings import Settings

from .common import json_option, options_of, show


@click.command("train")
@click.argument("dataset", required=False)
@click.option("--out", metavar="RUN", help="The run's folder (default: a new one under ./runs/).")
@click.option("--resume", is_flag=True, help="Go on with the run at --out, or with the latest.")
@click.option("--overwrite", is_flag=True, help="Replace a run that is there.")
@click.option("--no-eval", is_flag=True, help="Skip the rollouts at the end.")
@options_of(Settings)
@options_of(ReadOptions)
@json_option
def command(dataset: str | None, no_eval: bool, as_json: bool, **options: Any) -> None:
    """Train a policy, evaluate it, export it and write a report.

    DATASET is a converted dataset's folder or name, or a log, which is converted on the way. Without it, the dataset
    converted last is used, or else the bundled `demo`. Settings that are not given are chosen from the data.
    """
    from coil_tf.reports.wording import training_sentence, verdict

    run = coil_tf.train(dataset, evaluate=not no_eval, **options)
    paths = {"run": run.path, "saved_model": run.path / "saved_model" / "1", "report": run.path / "report.html"}
    content = {name: str(path) for name, path in paths.items()} | (run.result or {}) | {"evaluation": run.evaluation}
    lines = [training_sentence(run), *(run.evaluation or {}).get("notes", []), verdict(run)]
    show(
        as_json,
        content,
        [*lines, *map("{:<12}{}".format, ("Run:", "SavedModel:", "Report:"), map(str, paths.values()))],
    )

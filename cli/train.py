import logging
from typing import Any

import click

import coil_tf
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.settings import Settings

from .common import json_option, options_of, require_option, show
from .grouped import GroupedCommand

logger = logging.getLogger("coil_tf")

GROUPS = {
    "The data and its columns": (
        "observation", "action", "reward", "cost", "time", "episode", "episode_every", "env", "config",
    ),
    "The run": (
        "out", "resume", "overwrite", "require", "seed", "init", "holdout", "no_eval", "json", "verbose", "help",
    ),
    "More about the log": (
        "score", "scores_file", "done", "timeout", "step", "episode_length", "action_type", "action_low", "action_high",
        "action_scale", "mask", "pictures",
    ),
    "The file's format": ("sheet", "separator", "decimal", "encoding", "date_order", "columns", "split"),
    "The policy": ("history", "clock", "head", "chunk", "hidden"),
    "Limits that always hold": ("max_change", "min_hold", "rule"),
    "The method": ("method", "recipe", "keep", "preset", "twin", "advantage", "focus", "by_start"),
    "The machine, and watching": ("device", "memory_budget", "precision", "xla", "eval_every", "tensorboard"),
    "Training internals": (),
}  # fmt: skip


@click.command("train", cls=GroupedCommand, groups=GROUPS)
@click.argument("dataset", required=False)
@click.option("--out", metavar="RUN", help="The run's folder (default: a new one under ./runs/).")
@click.option(
    "--resume", is_flag=True, help="Go on with the run at --out, or the latest. --max-stages or --steps may be raised."
)
@click.option("--overwrite", is_flag=True, help="Replace a run that is there.")
@click.option("--no-eval", is_flag=True, help="Skip the rollouts at the end.")
@options_of(Settings)
@options_of(ReadOptions)
@require_option
@click.option("--verbose", is_flag=True, help="Also print why each setting was chosen, and the details of progress.")
@json_option
def command(
    dataset: str | None, no_eval: bool, least: str | None, verbose: bool, as_json: bool, **options: Any
) -> None:
    """Train a policy, say whether to trust it, export it and write a report.

    DATASET is a converted dataset's folder or name, or a log, which is converted on the way. Without it, the dataset
    converted last is used, or else the bundled `demo`. Settings that are not given are chosen from the data.
    """
    from coil_tf.reports.wording import data_sentence, returns_sentence, training_sentence, verdict_lines
    from coil_tf.verdict.gate import require

    if verbose:
        logger.setLevel(logging.DEBUG)
    run = coil_tf.train(dataset, evaluate=not no_eval, **options)
    logger.debug("%s", training_sentence(run))
    paths = {"run": run.path, "saved_model": run.path / "saved_model" / "1", "report": run.path / "report.html"}
    content = {name: str(path) for name, path in paths.items()} | (run.result or {})
    content |= {"verdict": run.verdict, "estimate": run.estimate, "evaluation": run.evaluation}
    lines = verdict_lines(run)
    if evaluation := run.evaluation:
        lines += [*evaluation.get("notes", []), f"{returns_sentence(evaluation, run.outcome)} {data_sentence(run)}"]
    lines += map("{:<12}{}".format, ("Run:", "SavedModel:", "Report:"), map(str, paths.values()))
    show(as_json, content, lines)
    require(least, run)

from pathlib import Path
from typing import Any

import click

from coil_tf.base.options import declared
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.settings import Settings

from .common import config_option, json_option, options_of, show


@click.command("inspect")
@click.argument("dataset", required=False)
@options_of(ReadOptions)
@click.option("--save-config", metavar="FILE", help="Write every guess as an option, for --config.")
@config_option
@json_option
def command(dataset: str | None, save_config: str | None, as_json: bool, **options: Any) -> None:
    """Summarise a dataset or a log, with its columns, its returns and what will hurt training."""
    from coil_tf.data.column_table import column_lines
    from coil_tf.data.convert import inspected
    from coil_tf.data.summary import histogram, summarise, summary_lines
    from coil_tf.policies.limits.suggesting import suggest_limits, suggestion_lines
    from coil_tf.runs import config, config_writing
    from coil_tf.validation.log_checks import check_log

    with inspected(dataset, **config.for_source(dataset, options)) as (data, lasting_path):
        returns = [] if data.returns is None else ["", "Episodes by return:", *histogram(data.returns)]
        if data.returns is not None and data.costs:
            returns = ["", "Episodes by cost:", *histogram(-data.returns)]
        findings = check_log(data)
        lines = [*summary_lines(data), *(f"Warning: {finding.sentence}" for finding in findings)]
        suggestions = suggest_limits(data)
        lines += ["", *column_lines(data), *suggestion_lines(suggestions), *returns]
        if save_config:
            training = config.configured(
                {"config": options["config"]}, [*declared(Settings), *config.OF_THE_TRAIN_COMMAND]
            )
            config_writing.save_config(
                Path(save_config).expanduser(), data.spec, data.source, training, options["config"]
            )
            lines += ["", f"Config: {save_config}"]
        summary = summarise(data) | {"path": lasting_path, "findings": [finding.to_json() for finding in findings]}
        summary["limits"] = [suggestion.to_json() for suggestion in suggestions]
        show(as_json, summary, lines)

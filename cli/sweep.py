import tomllib
from typing import Any

import click

import coil_tf
from coil_tf.base.options import declared
from coil_tf.runs.settings import Settings

from .common import config_option, json_option, show_table, worker_options


def _value(text: str) -> Any:
    spelled = f"0{text}" if text.startswith(".") else text  # TOML has no .5
    try:
        return tomllib.loads(f"value = {spelled}")["value"]
    except ValueError:
        return text


def _settings(context: click.Context, parameter: click.Parameter, pairs: tuple[str, ...]) -> dict[str, list[Any]]:
    if malformed := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{malformed[0]!r} must look like alpha=0.8,0.9.")
    split = (pair.lstrip("-").split("=", 1) for pair in pairs)
    return {name: [_value(value.strip()) for value in values.split(",")] for name, values in split}


def _seeds(context: click.Context, parameter: click.Parameter, text: str | None) -> int | list[int] | None:
    try:
        return text if text is None else [int(seed) for seed in text.split(",") if seed] if "," in text else int(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} must be a count, or a list such as 0,1,2.") from None


def _with_config(arguments: dict[str, Any], config: str) -> dict[str, Any]:
    """Each dataset is read by the file, and its training options hold for every cell."""
    from coil_tf.runs.config import configured, for_source

    entries = (entry if isinstance(entry, dict) else {"source": entry} for entry in arguments["datasets"])
    datasets = [for_source(entry.get("source"), entry | {"config": config}) for entry in entries]
    settings = configured({"config": config}, declared(Settings).keys() - {"seed"})
    methods = {"methods": [settings.pop("method")]} if "method" in settings else {}
    settings = {name: [value] for name, value in settings.items()} | arguments.get("settings", {})
    return methods | arguments | {"datasets": datasets, "settings": settings}


@click.command("sweep")
@click.argument("sources", nargs=-1, required=True, metavar="DATASET... | FILE.toml")
@click.option("--method", "--methods", "methods", multiple=True, help="Methods to compare (default: coil,bc).")
@click.option(
    "--set", "settings", multiple=True, callback=_settings, metavar="NAME=A,B", help="Values of a train option."
)
@click.option("--seeds", callback=_seeds, help="A count (default: 3), or a list such as 0,1,2.")
@click.option("--env", metavar="ID", help="Gymnasium environment (default: each dataset's).")
@click.option("--episodes", type=int, help="Episodes in each evaluation (default: 20).")
@click.option(
    "--out", metavar="DIR", default="sweep", show_default=True, help="Keeps the runs, the table and the report."
)
@worker_options
@click.option("--gpu-share", type=float, help="Share of a GPU that each Ray worker asks for.")
@config_option
@json_option
def command(
    sources: tuple[str, ...], methods: tuple[str, ...], config: str | None, as_json: bool, **options: Any
) -> None:
    """Train and evaluate datasets x methods x settings x seeds, and print one table."""
    from coil_tf.experiments.sweep_file import read_sweep_file

    from_file = len(sources) == 1 and sources[0].lower().endswith(".toml")
    arguments = read_sweep_file(sources[0]) if from_file else {"datasets": sources}
    options["methods"] = [name for names in methods for name in names.split(",")] or None
    if config:
        arguments = _with_config(arguments, config)
    options["settings"] = arguments.get("settings", {}) | options["settings"]
    show_table(
        as_json, coil_tf.sweep(**arguments | {name: value for name, value in options.items() if value is not None})
    )

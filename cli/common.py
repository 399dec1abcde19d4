"""What the commands share."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from coil_tf.base.errors import CoilError
from coil_tf.base.options import declared, flag
from coil_tf.base.text import counted, printable
from coil_tf.runs.settings import LEVELS

if TYPE_CHECKING:
    from coil_tf import Sweep

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
CONFIG_HELP = "A TOML file whose keys are the long options. A flag wins over it."
config_option = click.option("--config", metavar="FILE", help=CONFIG_HELP)
require_option = click.option(
    "--require", "least", type=click.Choice(LEVELS[:0:-1]), help="End with an error if the verdict is lower than this."
)


def with_config(command: click.Command) -> click.Command:
    """For `train`: --config, which also gives defaults to the options that the library does not take."""

    def defaults(context: click.Context, _: click.Parameter, file: str | None) -> str | None:
        if file is not None:
            from coil_tf.runs.config import read_config

            stored = read_config(file)
            parameters = {"out": "out", "no_eval": "no_eval", "require": "least"}
            context.default_map = {parameters[name]: value for name, value in stored.items() if name in parameters}
        return file

    return click.option("--config", metavar="FILE", help=CONFIG_HELP, is_eager=True, callback=defaults)(command)


def options_of(cls: type) -> Decorator:
    """A command-line option for each field of a dataclass. One that is not given arrives as None."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name, option in reversed(declared(cls).items()):
            if option.kind is bool:
                add = click.option(f"{flag(name)}/{flag('no_' + name)}", default=None, help=option.help)
            elif option.many:
                add = click.option(
                    flag(name), multiple=True, help=option.help, callback=lambda _, __, value: value or None
                )
            else:
                add = click.option(
                    flag(name), type=click.Choice(option.choices) if option.choices else option.kind, help=option.help
                )
            command = add(command)
        return command

    return decorate


def show(as_json: bool, content: dict[str, Any], lines: Iterable[str]) -> None:
    click.echo(json.dumps(content) if as_json else "\n".join(map(printable, lines)))


def worker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    command = click.option("--ray", metavar="ADDRESS", help="Run on this Ray cluster.")(command)
    return click.option(
        "--workers", type=int, help="Local processes (default: one a core, as far as the memory goes)."
    )(command)


def show_table(as_json: bool, sweep: "Sweep") -> None:
    content = {"path": str(sweep.path), "rows": sweep.rows, "failures": sweep.failures}
    failed = [f"Failed: {failure}" for failure in sweep.failures]
    show(as_json, content, [*str(sweep).splitlines(), *failed, f"Results: {sweep.path}"])
    if failed:
        raise CoilError(f"{counted(len(failed), 'cell')} failed; correct the causes above, and run the command again")

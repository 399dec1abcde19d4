"""The entry point: every failure that the user can put right ends here, as one line."""

import logging
import os
import signal
import sys

import click

from coil_tf.base.errors import CoilError, Interrupted
from coil_tf.base.machine import keep_libraries_to_quota
from coil_tf.base.process import claim
from coil_tf.base.shell import on_windows
from coil_tf.base.text import printable
from coil_tf.version import VERSION

from . import collect, convert, evaluate, export, inspect, predict, report, study, sweep, train
from .common import with_config
from .windows import with_patterns_kept


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION, prog_name="coil-tf")
def group() -> None:
    """Train a policy as good as the best episodes of a log. `coil-tf train` alone tries it on bundled data."""


with_config(train.command)
for _module in (convert, inspect, train, predict, evaluate, export, report, collect, sweep, study):
    group.add_command(_module.command)


class _Lines(logging.Handler):
    """Prints each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        line = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            if line in self._warned:
                return
            self._warned.add(line)
            line = f"Warning: {line}"
        print(line, file=sys.stderr)  # a live progress line swaps sys.stderr


def run(arguments: list[str] | None = None) -> int:
    """Returns the exit status."""
    logger, handler = logging.getLogger("coil_tf"), _Lines()
    level, logger.propagate = logger.level, False
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        return group.main(arguments, "coil-tf", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        click.echo(f"Error: {' '.join(error.format_message().split())} See --help.", err=True)
        return 2
    except (CoilError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        return 1
    except MemoryError:
        click.echo("Error: out of memory; pass a smaller --memory-budget or --batch-size", err=True)
        return 1
    except click.Abort as error:
        click.echo(str(error.__cause__ or "") or "Stopped.", err=True)
        return 128 + getattr(error.__cause__, "signal_number", signal.SIGINT)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = True


def _stop(number: int, _: object) -> None:
    raise Interrupted("Stopped.", number)


def main() -> None:
    claim()
    signal.signal(signal.SIGTERM, _stop)  # so that scratch files and worker processes are cleared away, as on Ctrl-C
    os.environ["KERAS_BACKEND"] = "tensorflow"  # TensorFlow imports Keras, and Keras would import any other back end
    keep_libraries_to_quota()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    if on_windows():
        sys.argv[1:] = with_patterns_kept(sys.argv[1:])
    sys.exit(run())

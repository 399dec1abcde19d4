"""What users are told when something goes wrong."""

import importlib
import os
from types import ModuleType

from coil_tf.base.shell import command_line
from coil_tf.base.text import printable


class CoilError(Exception):
    """Something the user can put right. The message is one line: the file, the cause and the cure.

    Args:
        message: The cause and the cure.
        path: The file that it is about. It is kept as `path`.

    Example:
        >>> try:
        ...     coil_tf.train("demo", alpha=2)
        ... except coil_tf.CoilError as error:
        ...     print(error)
        --alpha must lie in [0, 1], not at 2
    """

    def __init__(self, message: str, path: str | os.PathLike[str] | None = None) -> None:
        super().__init__(message)
        self.path = path

    def __str__(self) -> str:
        message = " ".join(str(self.args[0]).split())
        return printable(f"{self.path}: {message}" if self.path else message)


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. Its message says how to go on."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CoilError(
            f'{module} cannot be imported ({error}); add it with: pip install "coil-tf[{extra}]"'
        ) from error


def shell_command(*words: object) -> str:
    """A `coil-tf` command that can be pasted, whatever its arguments hold."""
    return command_line("coil-tf", *words)

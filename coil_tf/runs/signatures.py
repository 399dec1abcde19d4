"""Spells out a function's `**options` for `help()` and `inspect`, from the options' one declaration.

`scripts/make_reference.py` writes the same signatures into `coil_tf/__init__.pyi`, for editors and mypy.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from coil_tf.base.options import Option, declared
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])

HEADING = "Options"
READING = {"config": Option(str, "A TOML file of options. One that is passed wins over it."), **declared(ReadOptions)}
TRAINING = declared(Settings) | READING
# What `load_dataset` hands on to `convert`.
CONVERTING = {
    "format": Option(str, "The log's format (default: found from its content)."),
    "out": Option(str, "The folder for the converted dataset (default: one under COIL_TF_HOME)."),
    "overwrite": Option(bool, "Replace another dataset at `out`."),
}
# Python also takes these, beside what the command line does.
OTHER_TYPES = {"loss": "Callable[..., Any]", "memory_budget": "int"} | dict.fromkeys(
    ("config", "out", "init", "scores_file"), "PathLike[str]"
)


class _AsWritten(str):
    """An annotation that `help()` prints without quotes."""

    def __repr__(self) -> str:
        return str(self)


def with_options(options: Mapping[str, Option]) -> Callable[[Function], Function]:
    """Return a decorator that adds `options` to a function's signature and docstring. Calls are not changed."""

    def decorate(function: Any) -> Any:
        signature = function.written_signature = inspect.signature(function)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_annotation(name, option))
            for name, option in options.items()
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])
        lines = (
            textwrap.fill(f"{name}: {option.help}", 112, initial_indent=" " * 4, subsequent_indent=" " * 8)
            for name, option in options.items()
        )
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", f"{HEADING}:", *lines])
        return function

    return decorate


def _annotation(name: str, option: Option) -> str:
    one = f"Literal[{', '.join(map(repr, option.choices))}]" if option.choices else option.kind.__name__
    types = [one]
    if option.many:
        types += [f"Sequence[{one}]", "str" if getattr(option, "split", True) else "Mapping[str, Any]"]
    if name in OTHER_TYPES:
        types.append(OTHER_TYPES[name])
    return _AsWritten(" | ".join(dict.fromkeys([*types, "None"])))

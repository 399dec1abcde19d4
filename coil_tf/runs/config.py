"""Reading a config file: TOML whose keys are the long options."""

import codecs
import difflib
import functools
import logging
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath
from coil_tf.base.options import Option, declared
from coil_tf.data import convert as converting
from coil_tf.data.dataset import Dataset
from coil_tf.logs.formula_options import is_formula
from coil_tf.logs.keys import matches
from coil_tf.logs.options import RETURNS, ReadOptions
from coil_tf.runs.settings import LEVELS, Settings
from coil_tf.runs.signatures import CONVERTING, READING, with_options

logger = logging.getLogger(__name__)

HEADER, VERSION = "# coil-tf config, version", 1
OF_THE_TRAIN_COMMAND = {"out": Option(str, ""), "no_eval": Option(bool, ""), "require": Option(str, "", LEVELS[1:])}
PATHS = ("scores_file", "init", "out")
LARGEST = 2**24  # bytes


def read_config(file: StrPath) -> Json:
    """Return the checked options, with underscores for dashes. Paths are relative to the file."""
    path = Path(file).expanduser()
    known, text, options = declared(ReadOptions) | declared(Settings) | OF_THE_TRAIN_COMMAND, _text(path), {}
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cure = "write key = value, with text in quotes, and in single ones if it has a backslash"
        raise CoilError(f"is not valid TOML ({error}); {cure}", path) from None
    for key, value in content.items():
        try:
            name, checked = _checked(key, value, known)
        except CoilError as error:
            start = re.search(rf"(?m)^[ \t]*\[*[ \t]*[\"']?{re.escape(key)}[\"']?[ \t]*[=.\]]", text)
            line = f"line {text.count(chr(10), 0, start.start()) + 1}: " if start else ""
            raise CoilError(f"{line}{error.args[0]}", path) from None
        beside = path.parent / Path(checked).expanduser() if name in PATHS else None
        options[name] = str(beside) if beside and (name != "init" or beside.exists()) else checked
    return options


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST + 1)
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except OSError as error:
        raise CoilError(f"cannot be opened ({error.strerror}); check the path of --config", path) from None
    except UnicodeError:
        raise CoilError("is not UTF-8 text; save it as that", path) from None
    if len(content) > LARGEST:
        raise CoilError("is too large for a config file; check the path of --config", path)
    if (version := re.match(rf"{HEADER} (\d{{1,9}})", text)) and int(version[1]) > VERSION:
        raise CoilError(f"has format version {version[1]}, from a newer release; upgrade coil-tf", path)
    return text


def _checked(key: str, value: Any, known: Mapping[str, Option]) -> tuple[str, Any]:
    name = key.lstrip("-").replace("-", "_")
    if name.startswith("no_") and name[3:] in known and known[name[3:]].kind is bool:
        name, value = name[3:], not known[name[3:]].checked(name, value)
    if isinstance(value, dict):
        raise CoilError(f"{key} is a table, but options stand at the top, as key = value; remove its heading")
    if name not in known:
        near = difflib.get_close_matches(name, known, n=1, cutoff=0)[0].replace("_", "-")
        raise CoilError(f"there is no option {key!r} for a config file; the nearest is {near!r}")
    if name == "env" and ":" in str(value):
        raise CoilError("env names a module, which a file may not import; pass it with --env")
    return name, known[name].checked(name, [value] if known[name].many and not isinstance(value, list) else value)


def configured(options: Mapping[str, Any], taken: Collection[str]) -> Json:
    """Return `options` without `config`, and with those of that file that are `taken` and not given."""
    given = {name: value for name, value in options.items() if name != "config"}
    if options.get("config") is None:
        return given
    stored = {name: value for name, value in read_config(options["config"]).items() if name in taken}
    given = {name: value for name, value in given.items() if value is not None}
    overruled = (*(RETURNS if given.keys() & set(RETURNS) else ()), *(("action_type",) if "action" in given else ()))
    for role in given.keys() & {"action", "reward", "cost", "score"} if "observation" in stored else ():
        inputs = list(stored["observation"])  # a column that gets another role is no longer an input
        patterns = declared(ReadOptions)[role].checked(role, given[role])
        if role != "action":
            patterns = [] if is_formula(patterns, inputs) else [patterns]
        moved = {own for pattern in patterns for own in matches(inputs, pattern)}
        stored["observation"] = tuple(name for name in inputs if name not in moved)
    return {name: value for name, value in stored.items() if name not in overruled} | given


def for_source(source: Any, options: Mapping[str, Any], others: Collection[str] = ()) -> Json:
    """As `configured`, for the options that read `source`, and `others`. A converted dataset has been read already."""
    converted = options.get("config") is not None and converting.is_converted(source)
    if converted and configured({"config": options["config"]}, declared(ReadOptions).keys() - {"env"}):
        logger.info(
            "The dataset is converted already, so what %s says of reading a log is not used.", options["config"]
        )
    return configured(options, [*(["env"] if converted else declared(ReadOptions)), *others])


def _taking_config(function: Callable[..., Dataset]) -> Callable[..., Dataset]:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Dataset:
        return function(*arguments, **for_source(arguments[0] if arguments else options.get("source"), options))

    return call


convert = with_options(READING)(_taking_config(converting.convert))
load_dataset = with_options(CONVERTING | READING)(_taking_config(converting.load_dataset))

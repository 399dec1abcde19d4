"""Writing a config file: what the user gave, and every guess about a table, each as an option with a comment."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, write_bytes
from coil_tf.base.options import declared, flag
from coil_tf.base.text import printable
from coil_tf.data.spec import Spec
from coil_tf.logs.options import ReadOptions
from coil_tf.runs.config import HEADER, OF_THE_TRAIN_COMMAND, VERSION
from coil_tf.runs.run import Run
from coil_tf.runs.settings import Settings
from coil_tf.schema.schema import UNUSED

CONFIG = "config.toml"  # in a run's folder
COMMENTS = {
    "action": "What someone set at each step.",
    "observation": "What the policy sees. Each must be known before the action is set.",
    "episode": "What tells episodes apart or, with episode-every, machines.",
    "episode_every": "The length of an episode by the clock, such as 8h or 1w.",
    "where": "The rows to learn from.",
    "time": "The column of times, or those of its parts.",
    "action_type": "Whether the action is continuous or discrete.",
    "date_order": "Order of day, month and year.",
}
WIDTH = 100


def save_config(path: Path, spec: Spec, source: Json, training: Json, read_from: str | None) -> None:
    """A config file that is there is kept beside the new one. No other file is replaced."""
    text = config_text(spec, source, training).encode()
    if path.is_dir():
        raise CoilError("is a folder; give --save-config a file's name, such as plant.toml", path)
    if path.is_file():
        with path.open("rb") as file:
            ours = HEADER.encode() in file.read(100) or (read_from and path.samefile(Path(read_from).expanduser()))
        if not ours:
            raise CoilError("already exists, and is no saved config; give --save-config another name", path)
        if (earlier := path.read_bytes()) != text:
            write_bytes(path.with_name(f"{path.name}.bak"), earlier)
    write_bytes(path, text)


def keep_config(run: Run) -> None:
    """For the next log: so without the policy that this run started from, and the file of this log's scores."""
    given = {name: value for name, value in run.record["given"].items() if name != "init"}
    given |= run.actor.design.limits.to_json()  # also those that came with --init
    text = config_text(run.actor.spec, run.data.get("source") or {}, given, idle=("scores_file",))
    write_bytes(run.path / CONFIG, text.encode())


def config_text(spec: Spec, source: Json, training: Json, idle: tuple[str, ...] = ()) -> str:
    """`idle` options are only written as comments."""
    given = dict(source.get("options", {}))
    if "scores_file" in given:
        given["scores_file"] = os.path.abspath(given["scores_file"])
    guessed, open_guesses = (
        _guesses(spec, given) if spec.schema.columns and source.get("format") != "lerobot" else ({}, {})
    )
    reading = guessed | {name: value for name, value in given.items() if name not in guessed}
    idle += ("env",) if ":" in reading.get("env", "") else ()
    lines = [f"{HEADER} {VERSION}", "# Pass it with --config. Its keys are the long options, and a flag wins over it."]
    for name, value in reading.items():
        lines += _entry(name, value, "" if name in given else " Guessed.", name in idle)
        if name == "observation":
            unused = (column for column in spec.schema.columns if column.role == UNUSED)
            lines += [printable(f"# Left out: {_toml(column.name)}: {column.why}") for column in unused]
    for name, value in open_guesses.items():
        if name not in reading:
            lines += _entry(name, value, " Found anew in each log, unless you set it.", idle=True)
    for name, value in training.items():
        lines += _entry(name, value, "", idle=False) if value is not None else []
    return "\n".join(lines).encode(errors="replace").decode() + "\n"


def _guesses(spec: Spec, given: Json) -> tuple[Json, Json]:
    """Those that a later log should keep to, and those that would do harm or mean more if they were fixed."""
    schema, many = spec.schema, {name for name, option in declared(ReadOptions).items() if option.many}
    fixed: Json = {name: own if name in many else ",".join(own) for name, own in schema.options().items()}
    if schema.clock:
        fixed |= {"episode_every": schema.clock.every, "date_order": schema.clock.order}
    if spec.action_size == 1 and not given.keys() & {"env", "action_low", "action_high"}:
        fixed["action_type"] = "discrete" if spec.discrete else "continuous"
    fixed["decimal"] = schema.decimal if schema.decimal == "," else None
    done, timeout = schema.named("terminal", "done"), schema.named("timeout")
    left: Json = {"done": done and done[0], "timeout": timeout and timeout[0], "decimal": schema.decimal}
    left |= {"separator": {"\t": "tab", " ": "space"}.get(schema.separator or "", schema.separator)}
    left |= {"action_low": [float(f"{v:.7g}") for v in spec.low], "action_high": [float(f"{v:.7g}") for v in spec.high]}
    fixed, left = ({name: value for name, value in own.items() if value} for own in (fixed, left))
    return fixed, left


def _entry(name: str, value: Any, remark: str, idle: bool) -> Iterator[str]:
    known = declared(ReadOptions) | declared(Settings) | OF_THE_TRAIN_COMMAND
    key, help = flag(name).removeprefix("--"), COMMENTS.get(name) or known[name].help or f"As {flag(name)}."
    yield from ("", f"# {help}{remark}")
    line = f"{key} = {_toml(value)}"
    if len(line) > WIDTH and isinstance(value, tuple | list) and not idle:
        yield from (f"{key} = [", *(f"    {_toml(item)}," for item in value), "]")
    else:
        yield f"# {line}" if idle else line


def _toml(value: Any) -> str:
    """JSON's text, numbers, flags and lists are TOML's too, but for one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

"""Logs that were inspected and not stored, so that `train` still finds them by name, or as the last one."""

import json
import logging
import os
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, write_json
from coil_tf.base.formats import stored
from coil_tf.base.home import home, remember_latest

logger = logging.getLogger(__name__)


def keep(name: str, source: str, options: Json) -> Path | None:
    """Remember a log and its options in place of any other under that name. None if the home cannot be written."""
    if scores_file := options.get("scores_file"):
        options = options | {"scores_file": os.path.abspath(scores_file)}
    try:
        write_json(_place(name), {"source": source, "options": options})
    except CoilError as error:
        logger.warning("%s; name the log in later commands", error)
        return None
    remember_latest("dataset", _place(name))
    return _place(name)


def is_bookmark(path: Path) -> bool:
    return path.is_file() and path.resolve().parent == _place("any").parent.resolve()


def followed(source: str) -> tuple[str, Json]:
    """The log and the options that a bookmark's name or path stands for. Anything else stands for itself."""
    path = Path(source).expanduser()
    if path.name == source and not path.exists():
        path = _place(source)
    if not is_bookmark(path):
        return source, {}
    with stored(path, "pass the log itself"):
        content = json.loads(path.read_bytes())
        log, options = str(content["source"]), dict(content["options"])
    if os.path.isabs(log) and not os.path.exists(log):
        raise CoilError("was inspected but not converted, and is gone; pass the log where it is now", log)
    return log, options


def _place(name: str) -> Path:
    return home() / "inspected" / f"{name}.json"

"""A sweep written down in TOML."""

import tomllib
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath

FILE_KEYS = ("datasets", "methods", "settings", "seeds", "env", "episodes")


def read_sweep_file(path: StrPath) -> Json:
    """The arguments of `sweep` from a TOML file. Paths in it start from its own folder."""
    try:
        content = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise CoilError(f"cannot be read as TOML in UTF-8 ({error}); correct it", path) from error
    if unknown := [key for key in content if key not in FILE_KEYS]:
        raise CoilError(f"has the key {unknown[0]!r}; use only {', '.join(FILE_KEYS)}", path)
    for key in ("datasets", "methods"):
        entries = [content[key]] if isinstance(content.get(key), str) else content.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(entry, str | dict) for entry in entries):
            raise CoilError(f"{key} must be a list of names or tables; correct it", path)
        content |= {key: entries} if key in content else {}
    if not isinstance(content.get("settings", {}), dict) or not isinstance(content.get("seeds", 1), int | list):
        raise CoilError("settings must be a table, and seeds a count or a list; correct it", path)

    def placed(entry: str | Json) -> Json:
        arguments = {"source": entry} if isinstance(entry, str) else entry
        beside = Path(path).parent / str(arguments.get("source"))
        return arguments | {"source": beside} if beside.exists() else arguments

    return content | {"datasets": [placed(entry) for entry in content.get("datasets", [])]}

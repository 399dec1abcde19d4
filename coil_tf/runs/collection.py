"""The record in the folder that `collect` writes."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from coil_tf.base.files import Json
from coil_tf.base.formats import check_version, stored
from coil_tf.logs.environments import Environment

FORMAT, VERSION = "coil-tf collection", 1
RECORD, SNAPSHOTS = "collect.json", "snapshots"


def read_record(folder: Path, names: Iterable[str], cure: str) -> Json:
    with stored(folder / RECORD, cure):
        record = json.loads((folder / RECORD).read_bytes())
        check_version(record, FORMAT, VERSION, folder / RECORD)
        return {name: record[name] for name in names}


def collected_on(policy: Any) -> Environment | None:
    """The environment of a collection, given its folder or one of its policies."""
    if not isinstance(policy, str | os.PathLike):
        return None
    folder = Path(policy).expanduser().absolute()
    if folder.is_file():
        folder = folder.parents[1] if folder.parent.name == SNAPSHOTS else folder.parent
    if not (folder / RECORD).is_file():
        return None
    return Environment(str(read_record(folder, ["env"], "pass --env")["env"]))

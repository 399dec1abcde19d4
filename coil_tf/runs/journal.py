"""A run's JSON Lines logs. They are cut back to a checkpoint's length on resuming, so no line appears twice."""

import json
import os
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, writing
from coil_tf.base.formats import stored

LOGS = ("stages", "losses", "curve")


class Journal:
    def __init__(self, run: Path, sizes: dict[str, int]) -> None:
        self._paths = {name: run / f"{name}.jsonl" for name in LOGS}
        for name, path in self._paths.items():
            with writing(path), path.open("ab") as file:
                if file.tell() < sizes.get(name, 0):
                    raise CoilError(
                        "is shorter than at the checkpoint; delete checkpoints/ to train from the start", path
                    )
                file.truncate(sizes.get(name, 0))

    def append(self, name: str, line: Json) -> None:
        with writing(self._paths[name]), self._paths[name].open("a", encoding="ascii") as file:
            file.write(json.dumps(line) + "\n")

    def sync(self) -> dict[str, int]:
        """Put the logs on the disk, and return their sizes."""
        for path in self._paths.values():
            with writing(path), path.open("ab") as file:
                os.fsync(file.fileno())
        return {name: path.stat().st_size for name, path in self._paths.items()}


def read_log(run: Path, name: str) -> list[Json]:
    path = run / f"{name}.jsonl"
    with stored(path, "restore it from a copy of the run"):
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []  # a line without its end is half-written
        return [dict(json.loads(line)) for line in lines]

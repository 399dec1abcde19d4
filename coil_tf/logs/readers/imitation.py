"""Trajectories of the `imitation` library: an `.npz` with split points, or a Hugging Face folder of Arrow files."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.files import stays_inside
from coil_tf.logs import frames
from coil_tf.logs.log import Hint, Log
from coil_tf.logs.named import log_from_episodes
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers.npz import Archive

FORMATS = ("imitation",)
TURN = 40
REVISION = 3
UNUSED_OPTIONS = ("encoding", "split")


def recognises(path: Path) -> bool:
    if path.is_dir():
        return (path / "state.json").is_file() and any(path.glob("*.arrow"))
    return {"obs", "acts", "indices"} <= set(Archive(path))


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    log = _read(path, options)
    if log.time_outs_as_ends:  # the library's rollouts call every finished episode terminal
        log.time_outs_as_ends = Hint.USUAL
    return log


def _read(path: Path, options: ReadOptions) -> Log:
    if path.is_dir():
        return log_from_episodes(lambda: _arrow_episodes(path), options)
    archive = Archive(path)
    cuts = archive["indices"].astype(np.int64)
    columns: dict[str, list[Any]] = {
        name: np.split(archive[name], cuts) for name in ("acts", "rews") if name in archive
    }
    observations, longer_cuts = archive["obs"], cuts + np.arange(1, len(cuts) + 1)  # one more row an episode
    if isinstance(observations, frames.Frames):
        columns["obs"] = [
            frames.taken(observations, rows) for rows in np.split(np.arange(len(observations)), longer_cuts)
        ]
    else:
        columns["obs"] = np.split(observations, longer_cuts)
    columns["terminal"] = list(archive["terminal"])
    episodes = [dict(zip(columns, parts, strict=True)) for parts in zip(*columns.values(), strict=True)]
    return log_from_episodes(lambda: episodes, options)


def _arrow_episodes(folder: Path) -> Iterator[dict[str, Any]]:
    from coil_tf.logs.tables.formats.arrow import episode_rows, read_arrow

    for entry in json.loads(stays_inside(folder / "state.json", folder).read_bytes())["_data_files"]:
        table = read_arrow(stays_inside(folder / entry["filename"], folder))
        yield from episode_rows(table.select([name for name in table.column_names if name != "infos"]))

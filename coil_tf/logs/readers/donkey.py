"""Donkey Car tubs: catalogs of JSON lines, with the pictures under `images/`. One tub, or a folder of them."""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, stays_inside
from coil_tf.base.text import counted
from coil_tf.logs import frames, keys
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in, reading

FORMATS = ("donkey",)
TURN = 35
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, "score", "encoding", "split", "mask")
CATALOGS = "catalog_*.catalog"
ACTIONS = ("user/angle", "user/throttle")
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png")
LONGEST_GAP = 1000  # in milliseconds. The car records only while it is driven


class _Drive(NamedTuple):
    """Records that follow each other without a break."""

    tub: Path
    records: list[Json]


def recognises(path: Path) -> bool:
    return bool(_tubs(path))


def _tubs(path: Path) -> list[Path]:
    catalogs = (files_in(path, CATALOGS) or files_in(path, f"*/{CATALOGS}")) if path.is_dir() else []
    return list(dict.fromkeys(catalog.parent for catalog in catalogs))


def linked_pictures(path: Path, options: ReadOptions) -> list[Path]:
    return [file for tub in _tubs(path) for file in files_in(tub, "images/*")]


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    """The policy sees the camera alone, unless --observation names other keys."""
    drives, skipped = [], 0
    for tub in _tubs(path):
        records, deleted = list(_records(tub)), _deleted(tub)
        kept = [own for own in records if own.get("_index") not in deleted and own.get("user/mode", "user") == "user"]
        drives += _drives(tub, kept)
        skipped += len(records) - len(kept)
    if not drives:
        raise CoilError("has no records of a person driving; give a tub with catalog_0.catalog and images/")
    first = drives[0].records[0]
    offered = [key for key in first if not key.startswith("_")]
    actions = keys.picked(offered, options.action or ACTIONS, "--action")
    cameras = [key for key in offered if str(first[key]).lower().endswith(PICTURE_SUFFIXES)]
    observed = keys.picked(offered, options.observation, "--observation") or cameras
    observed += [key for key in cameras if options.pictures and not set(cameras) & set(observed)]
    rewards, costs = keys.rewards_or_costs({key: [key] for key in offered}, options)

    def episodes() -> Iterator[Episode]:
        for drive in drives:
            seen = {key: _pictures(drive, key) if key in cameras else _column(drive, key) for key in observed}
            taken = {key: _column(drive, key) for key in actions}
            yield Episode(seen, taken, _column(drive, rewards[0]) if rewards else None, End.TRUNCATED, costs)

    sees = bool(set(cameras) & set(observed)) or options.pictures
    log = episodic_log(episodes, dataclasses.replace(options, observation=(), action=(), pictures=sees))
    if skipped:
        log.notes.append(f"Left out {counted(skipped, 'record')} that were deleted, or driven by the autopilot.")
    return log


def _records(tub: Path) -> Iterator[Json]:
    """A car that loses power leaves its last line unfinished."""
    for catalog in files_in(tub, CATALOGS):
        with reading(catalog):
            *lines, last = catalog.read_text("utf-8-sig").split("\n")
            lines += [last] if last.rstrip().endswith("}") else []
            yield from (dict(json.loads(line)) for line in lines if line.strip())


def _deleted(tub: Path) -> set[int]:
    """The manifest's fifth line lists the records that the user has deleted."""
    manifest = stays_inside(tub / "manifest.json", tub)
    with reading(manifest):
        lines = manifest.read_text("utf-8-sig").splitlines() if manifest.is_file() else []
        return set(json.loads(lines[4])["deleted_indexes"]) if len(lines) > 4 else set()


def _drives(tub: Path, records: list[Json]) -> list[_Drive]:
    drives: list[_Drive] = []
    for record in records:
        if not drives or _is_break(drives[-1].records[-1], record):
            drives.append(_Drive(tub, []))
        drives[-1].records.append(record)
    return drives


def _is_break(earlier: Json, later: Json) -> bool:
    steps, gap = (later.get(key, 0) - earlier.get(key, 0) for key in ("_index", "_timestamp_ms"))
    return bool(steps > 1 or abs(gap) > LONGEST_GAP or later.get("_session_id") != earlier.get("_session_id"))


def _cells(drive: _Drive, key: str) -> list[Any]:
    if lacking := next((record for record in drive.records if record.get(key) is None), None):
        raise CoilError(f"record {lacking.get('_index')} has no {key}; delete that record", drive.tub)
    return [record[key] for record in drive.records]


def _column(drive: _Drive, key: str) -> np.ndarray:
    """A throttle that was written as 0 is no whole number for that."""
    cells = _cells(drive, key)
    return np.array(cells, object if isinstance(cells[0], str) else np.float64)


def _pictures(drive: _Drive, key: str) -> frames.Frames:
    names = _cells(drive, key)

    def content(step: int) -> bytes:
        file = stays_inside(drive.tub / "images" / names[step], drive.tub)
        if not file.is_file():
            raise CoilError("is missing; put the picture there, or delete its record", file)
        if file.stat().st_size > limits.PICTURE_FILE_BYTES:
            raise CoilError(f"is past the limit of {limits.PICTURE_FILE_BYTES >> 20} MiB; scale it down", file)
        return file.read_bytes()

    return frames.from_encoded(len(names), content, lambda step: f"images/{names[step]}")

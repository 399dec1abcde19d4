"""Checkpoints: numbered files of plain arrays. The newest two are kept, in case one is damaged.

So is the one after the last stage that `--max-stages` allows, from which a run can be given more stages.
"""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, writing
from coil_tf.base.formats import read_arrays, stored, write_arrays

logger = logging.getLogger(__name__)

FORMAT, VERSION = "coil-tf checkpoint", 1
FOLDER, LAST_STAGE = "checkpoints", "-last-stage"


def _files(run: Path) -> list[Path]:
    return sorted((run / FOLDER).glob("[0-9]*.npz"), reverse=True)


def save_checkpoint(
    run: Path, number: int, state: Json, arrays: Mapping[str, np.ndarray], last_stage: bool = False
) -> None:
    path = run / FOLDER / f"{number:09d}{LAST_STAGE if last_stage else ''}.npz"
    write_arrays(path, {"format": FORMAT, "version": VERSION, "state": state}, arrays)
    earlier = [file for file in _files(run) if file < path]
    last_stages = [file for file in (path, *earlier) if file.stem.endswith(LAST_STAGE)]
    for stale in set((run / FOLDER).iterdir()) - {path, *earlier[:1], *last_stages[:1]}:
        stale.unlink()


def load_checkpoint(run: Path) -> tuple[Json, dict[str, np.ndarray]] | None:
    """The newest that is whole. With none, training starts over and arrives at the same place."""
    return next(((state, arrays) for _, state, arrays in _whole(run)), None)


def newest_file(run: Path) -> Path | None:
    return next(iter(_files(run)), None)


def keep_before_limit(run: Path, max_stages: int | None) -> None:
    """Remove the checkpoints that a larger budget would not have led to. For a budget of steps, that is all."""
    shared = [
        path
        for path, state, _ in (_whole(run) if max_stages else ())
        if state["stages"] < max_stages or path.stem.endswith(LAST_STAGE)
    ]
    with writing(run):
        for path in _files(run):
            if path not in shared:
                path.unlink()


def _whole(run: Path) -> Iterator[tuple[Path, Json, dict[str, np.ndarray]]]:
    for path in _files(run):
        try:
            with stored(path, "going back to the one before"):
                header, arrays = read_arrays(path, FORMAT, VERSION)
                state = dict(header["state"])
        except CoilError as error:
            if error.__cause__ is None:  # not damage: a newer release wrote it
                raise
            logger.warning("%s", error)
        else:
            yield path, state, arrays

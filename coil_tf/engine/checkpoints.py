"""Checkpoints: numbered files of plain arrays. The newest two are kept, in case one is damaged."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.formats import read_arrays, stored, write_arrays

logger = logging.getLogger(__name__)

FORMAT, VERSION = "coil-tf checkpoint", 1
FOLDER = "checkpoints"


def _files(run: Path) -> list[Path]:
    return sorted((run / FOLDER).glob("[0-9]*.npz"), reverse=True)


def save_checkpoint(run: Path, number: int, state: Json, arrays: Mapping[str, np.ndarray]) -> None:
    path = run / FOLDER / f"{number:09d}.npz"
    write_arrays(path, {"format": FORMAT, "version": VERSION, "state": state}, arrays)
    earlier = [file for file in _files(run) if file < path]
    for stale in set((run / FOLDER).iterdir()) - {path, *earlier[:1]}:
        stale.unlink()


def load_checkpoint(run: Path) -> tuple[Json, dict[str, np.ndarray]] | None:
    """The newest that is whole. With none, training starts over and arrives at the same place."""
    for path in _files(run):
        try:
            with stored(path, "going back to the one before"):
                header, arrays = read_arrays(path, FORMAT, VERSION)
                return dict(header["state"]), arrays
        except CoilError as error:
            if error.__cause__ is None:  # not damage: a newer release wrote it
                raise
            logger.warning("%s", error)
    return None

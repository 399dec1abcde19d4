"""Making a run's folder, and finishing it."""

import dataclasses
import logging
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, locked, write_json, writing
from coil_tf.base.formats import write_arrays
from coil_tf.data.dataset import Dataset
from coil_tf.data.summary import best_return
from coil_tf.policies.actor import Actor
from coil_tf.policies.shape import hidden_of
from coil_tf.policies.storage import save_actor
from coil_tf.runs import collection
from coil_tf.runs.run import EPISODES, FORMAT, POLICY, RECORD, RUNS, VERSION, Run
from coil_tf.runs.settings import Settings
from coil_tf.version import VERSION as RELEASE

logger = logging.getLogger(__name__)

START, EARLIER = "start.npz", "earlier"
REPLACING = ".replacing"  # an empty file, from the start of `train --overwrite` until the new run has its record
REPLACED = ".replaced"  # the old run, from then until the new one has finished
PRODUCTS = re.compile(
    r"(evaluation|explanation)\.json|(policy|episodes|twin|reference)\.npz"
    r"|policy\.(onnx|(all-inputs\.|step\.)?tflite)|report\.html|saved_model|candidates|encoder(_\d+)?\.keras"
)
WRITTEN_BY_US = re.compile(rf"{PRODUCTS.pattern}|\..*\.partial|(stages|losses|curve)\.jsonl|checkpoints|tensorboard")
KEPT_COPY = re.compile(r"(max-stages|steps)-\d+|keep-[a-z-]+")  # in EARLIER


@contextmanager
def writing_run(path: Path) -> Iterator[None]:
    """Lock the run. If it replaces another and fails before its first checkpoint, put the other back."""
    with locked(path / ".lock", path):
        try:
            yield
        except BaseException as error:
            if (path / REPLACED).exists():
                is_resumable = any(path.glob("checkpoints/*.npz")) or isinstance(error, KeyboardInterrupt)
                if (path / RECORD).exists() and is_resumable:
                    logger.info("The run that was here is kept in %s until this one finishes.", path / REPLACED)
                else:
                    _put_back(path)
            raise


@contextmanager
def replacing(path: Path | None, overwrite: bool) -> Iterator[None]:
    """Mark a run that is about to be overwritten, so that after a kill `--resume` does not take it for the new one."""
    if path is None or not overwrite or not (path / RECORD).exists():
        yield
        return
    with writing_run(path), writing(path):
        (path / REPLACING).touch()
    try:
        yield
    except Exception:
        (path / REPLACING).unlink(missing_ok=True)
        raise


def new_path(dataset_name: str) -> Path:
    """Return `runs/NAME-1`, or the next number that is free. Making the folder claims it."""
    name = re.sub(r"[^\w.-]+", "-", dataset_name).strip(".-")[:80] or "run"
    number = 1
    with writing(RUNS):
        RUNS.mkdir(exist_ok=True)
        while True:
            try:
                (RUNS / f"{name}-{number}").mkdir()
                return RUNS / f"{name}-{number}"
            except FileExistsError:
                number += 1


def check_available(path: Path, overwrite: bool) -> None:
    if (path / RECORD).exists():
        if not overwrite:
            raise CoilError("already holds a run; pass --resume or --overwrite, or choose another --out", path)
    elif (path / collection.RECORD).exists():  # it has a START too, and a policy that a run would replace
        raise CoilError("holds a collection; choose another --out", path)
    elif path.is_file() or (not (path / START).exists() and any(path.glob("[!.]*"))):
        raise CoilError("holds other files than a run; choose another --out", path)


def create(
    path: Path,
    overwrite: bool,
    dataset: Dataset,
    given: Json,
    settings: Settings,
    reasons: list[str],
    start: Actor,
    more: Json | None = None,
) -> None:
    """Write a new run's record and starting policy. Any run that was there is set aside until `finish`."""
    check_available(path, overwrite)  # again, now that the lock is ours
    with writing(path):
        if (path / RECORD).exists() and not (path / REPLACED).exists():
            _move(_files_of(path), path, path / REPLACED)
    _clear(path)
    returns = dataset.returns
    record = {
        "format": FORMAT,
        "version": VERSION,
        "coil_tf": RELEASE,
        "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "given": given,
        "settings": dataclasses.asdict(settings) | {"hidden": hidden_of(start.design)},  # --init brings its own
        "reasons": reasons,
        "dataset": {
            "name": dataset.name,
            "path": str(dataset.path.resolve()),
            "checksum": dataset.checksum,
            "source": dataset.source,
            "episodes": len(dataset),
            "steps": dataset.steps,
            "mean_return": None if returns is None else float(returns.mean()),
            "best_return": None if returns is None else best_return(dataset),
            "costs": dataset.costs,
        },
        "environment": dataset.environment.to_json() if dataset.environment else None,
        "reference_scores": dataset.reference_scores,
        "result": None,
        **(more or {}),
    }
    save_actor(start, path / START)
    write_json(path / RECORD, record)
    (path / REPLACING).unlink(missing_ok=True)


def _files_of(run: Path) -> list[Path]:
    """List what we wrote in a run's folder, with the record first: without it, the rest is not taken for a run."""
    entries = [run / RECORD, run / START, *(entry for entry in run.iterdir() if WRITTEN_BY_US.fullmatch(entry.name))]
    entries += [copy for copy in (run / EARLIER).glob("*") if KEPT_COPY.fullmatch(copy.name)]
    return [entry for entry in entries if entry.exists()]


def _move(entries: list[Path], source: Path, target: Path) -> None:
    for entry in entries:
        moved = target / entry.relative_to(source)
        moved.parent.mkdir(parents=True, exist_ok=True)
        entry.replace(moved)


def _clear(path: Path) -> None:
    with writing(path):
        (path / RECORD).unlink(missing_ok=True)  # first, so that no moment shows a run without its files
    remove(path, WRITTEN_BY_US)
    remove(path / EARLIER, KEPT_COPY)


def _put_back(path: Path) -> None:
    """Undo `create`, however far it got."""
    aside = path / REPLACED
    with suppress(OSError, CoilError):  # the first error is the one to report, and the old run stays where it is
        if (path / RECORD).exists() and (aside / RECORD).exists():
            _clear(path)
        _move(_files_of(aside)[::-1], aside, path)
        shutil.rmtree(aside)


def remove(path: Path, names: re.Pattern[str]) -> None:
    with writing(path):
        for entry in [entry for entry in path.glob("*") if names.fullmatch(entry.name)]:
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink()


def finish(
    path: Path, actor: Actor, dataset: Dataset, held_out: np.ndarray, elite: np.ndarray | None, result: Json
) -> None:
    save_actor(actor, path / POLICY)
    arrays = {"lengths": dataset.lengths, "held_out": held_out, "returns": dataset.returns, "finalists": elite}
    present = {name: array for name, array in arrays.items() if array is not None}
    write_arrays(path / EPISODES, {"format": FORMAT, "version": VERSION}, present)
    write_json(path / RECORD, Run(path).record | {"result": result})
    for leftover in path.glob(".*.partial"):
        leftover.unlink()
    shutil.rmtree(path / REPLACED, ignore_errors=True)

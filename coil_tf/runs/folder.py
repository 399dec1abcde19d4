"""Making a run's folder, and finishing it."""

import dataclasses
import re
import shutil
import time
from contextlib import AbstractContextManager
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

START, EARLIER = "start.npz", "earlier"
PRODUCTS = re.compile(
    r"(evaluation|explanation)\.json|(policy|episodes|twin)\.npz"
    r"|policy\.(onnx|(all-inputs\.|step\.)?tflite)|report\.html|saved_model|candidates"
)
WRITTEN_BY_US = re.compile(rf"{PRODUCTS.pattern}|\..*\.partial|(stages|losses|curve)\.jsonl|checkpoints|tensorboard")
KEPT_COPY = re.compile(r"(max-stages|steps)-\d+|keep-[a-z-]+")  # in EARLIER


def writing_run(path: Path) -> AbstractContextManager[None]:
    return locked(path / ".lock", path)


def new_path(dataset_name: str) -> Path:
    """`runs/NAME-1`, or the next number that is free. Making the folder claims it."""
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
    path: Path, overwrite: bool, dataset: Dataset, given: Json, settings: Settings, reasons: list[str], start: Actor
) -> None:
    check_available(path, overwrite)  # again, now that the lock is ours
    with writing(path):
        (path / RECORD).unlink(missing_ok=True)  # first, so that no moment shows a run without its files
    remove(path, WRITTEN_BY_US)
    remove(path / EARLIER, KEPT_COPY)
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
    }
    save_actor(start, path / START)
    write_json(path / RECORD, record)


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

"""Making a run's folder, finishing it, and checking that a resumed run is the same run."""

import dataclasses
import re
import shutil
import time
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from coil_tf.data.dataset import Dataset, is_dataset
from coil_tf.data.summary import best_return
from coil_tf.errors import CoilError
from coil_tf.files import Json, locked, write_json, writing
from coil_tf.formats import write_arrays
from coil_tf.options import build, flag
from coil_tf.policies.actor import Actor, save_actor
from coil_tf.runs.run import EPISODES, FORMAT, RECORD, RUNS, VERSION, Run
from coil_tf.runs.settings import INCIDENTAL, Settings
from coil_tf.version import VERSION as RELEASE

START = "start.npz"
WRITTEN_BY_US = re.compile(
    r"\..*\.partial|evaluation\.json|(policy|episodes)\.npz|(stages|losses|curve)\.jsonl"
    r"|policy\.(onnx|tflite)|report\.html|checkpoints|saved_model|tensorboard"
)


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
    elif path.is_file() or (not (path / START).exists() and any(path.glob("[!.]*"))):
        raise CoilError("holds other files than a run; choose another --out", path)


def create(
    path: Path, overwrite: bool, dataset: Dataset, given: Json, settings: Settings, reasons: list[str], start: Actor
) -> None:
    check_available(path, overwrite)  # again, now that the lock is ours
    with writing(path):
        (path / RECORD).unlink(missing_ok=True)  # first, so that no moment shows a run without its files
        for entry in list(path.iterdir()):
            if WRITTEN_BY_US.fullmatch(entry.name):
                shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink()
    returns = dataset.returns
    record = {
        "format": FORMAT,
        "version": VERSION,
        "coil_tf": RELEASE,
        "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "given": given,
        "settings": dataclasses.asdict(settings),
        "reasons": reasons,
        "dataset": {
            "name": dataset.name,
            "path": str(dataset.path.resolve()),
            "checksum": dataset.checksum,
            "source": dataset.source,
            "episodes": len(dataset),
            "steps": dataset.steps,
            "mean_return": None if returns is None else float(returns.mean()),
            "best_return": None if returns is None else best_return(returns),
        },
        "environment": dataset.environment.to_json() if dataset.environment else None,
        "reference_scores": dataset.reference_scores,
        "result": None,
    }
    save_actor(start, path / START)
    write_json(path / RECORD, record)


def finish(path: Path, dataset: Dataset, held_out: np.ndarray, finalists: np.ndarray | None, result: Json) -> None:
    arrays = {"lengths": dataset.lengths, "held_out": held_out, "returns": dataset.returns, "finalists": finalists}
    present = {name: array for name, array in arrays.items() if array is not None}
    write_arrays(path / EPISODES, {"format": FORMAT, "version": VERSION}, present)
    write_json(path / RECORD, Run(path).record | {"result": result})
    for leftover in path.glob(".*.partial"):
        leftover.unlink()


def resumed_options(run: Run, options: Json) -> Json:
    """Every setting as the run recorded it, so that nothing is chosen anew. A different one is refused."""
    asked = dataclasses.asdict(
        build(Settings, {name: value for name, value in options.items() if name not in INCIDENTAL})
    )
    for name, value in options.items():
        if value is not None and name not in INCIDENTAL and asked[name] != run.settings.get(name):
            raise CoilError(
                f"was started with {flag(name)} {run.settings.get(name)}, not {value}; leave the option out to resume, "
                "or start a new run",
                run.path,
            )
    recorded = run.settings | {"device": None}  # the machine may be another
    return recorded | {name: value for name, value in options.items() if value is not None}


def dataset_of(run: Run) -> Path:
    path = Path(run.data["path"])
    if not is_dataset(path):
        raise CoilError(f"its dataset is no longer at {path}; name the dataset or the original log again", run.path)
    return path


def check_same_data(run: Run, dataset: Dataset) -> None:
    if dataset.checksum != run.data["checksum"]:
        then = f"{run.data['steps']:,} steps, checksum {run.data['checksum'][:8]}"
        now = f"{dataset.steps:,} steps, checksum {dataset.checksum[:8]}"
        raise CoilError(f"was started on other data ({then}; now {now}); resume on that, or use --init", run.path)

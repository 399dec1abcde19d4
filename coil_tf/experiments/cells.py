"""A cell of a sweep: one dataset, one set of options, one seed."""

import gc
import hashlib
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, write_json
from coil_tf.data.dataset import Dataset
from coil_tf.engine.session import Progress
from coil_tf.evaluation.evaluate import evaluate_policy
from coil_tf.methods import method_for
from coil_tf.runs.run import EVALUATION, RECORD, Run
from coil_tf.training import fit

NAME_LENGTH, KEY_LENGTH = 60, 12  # Windows limits a whole path to 260 characters


@dataclass(frozen=True)
class Cell:
    dataset: Dataset
    label: str
    options: Json
    seed: int
    episodes: int

    @property
    def key(self) -> str:
        """A hash of everything that changes the result."""
        environment = self.dataset.environment.to_json() if self.dataset.environment else None
        identity = [self.dataset.checksum, environment, self.options, self.seed, self.episodes]
        method = method_for(self.options)
        if method.revision > 1:
            identity.append({"revision": method.revision})
        if (pace := method.defaults().get("filter_every", 1)) != 1:
            identity.append(pace)  # cells that were stored at a pace of 1 are other results
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]

    def folder(self, out: Path) -> Path:
        """Return the run's folder. A run is found by its key, so another label or dataset name does not repeat it."""
        runs, key = out / "runs", self.key
        words = (re.sub(r"[^\w.=]+", "-", text).strip(".-") for text in (self.dataset.name[:24], self.label))
        named = runs / f"{'_'.join(words)[:NAME_LENGTH]}_seed{self.seed}_{key[:KEY_LENGTH]}"
        for folder in (named, runs / key):  # earlier releases named it by the key alone
            if folder.exists():
                return folder
        return min(runs.glob(f"*_{key[:KEY_LENGTH]}"), default=named)


def is_finished(folder: Path) -> bool:
    return (folder / EVALUATION).exists()


def run_cell(cell: Cell, folder: Path, callbacks: Iterable[Callable[[Progress], None]] = ()) -> None:
    """Train, or go on training, and evaluate. The evaluation is written last, and marks the cell as finished."""
    environment = cell.dataset.environment  # the driver has refused one whose module the user did not name
    options, env_id = cell.options | {"seed": cell.seed}, environment.id if environment else None
    fit(cell.dataset, options, folder, callbacks=callbacks, typed_env=env_id, resuming=(folder / RECORD).exists())
    write_json(folder / EVALUATION, evaluate_policy(Run(folder), environment, cell.episodes, cell.seed, None).to_json())
    gc.collect()  # graphs hold the cached data in cycles, and a worker runs many cells


def failure_of(error: BaseException) -> str:
    return str(error) if isinstance(error, CoilError) else " ".join(f"{type(error).__name__}: {error}".split())[:300]


Outcome = tuple[Cell, str | None]  # with what went wrong, if anything did

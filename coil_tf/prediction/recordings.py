"""A log with cameras that is no table, such as a LeRobot or robomimic dataset, as rows for `predict`."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.data.dataset import Dataset, is_dataset
from coil_tf.engine.windows import episodes_of, steps_before
from coil_tf.logs import readers
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.sources import reading
from coil_tf.policies.actor import Actor
from coil_tf.prediction.aligning import Aligned, align
from coil_tf.prediction.new_log import read_new_log
from coil_tf.prediction.reading import Order
from coil_tf.runs.run import Run


@dataclass(frozen=True)
class Recording:
    """It has the methods of `Rows` that answering needs."""

    logged: Dataset  # in the log's own columns
    log: Aligned  # in the policy's
    scratch: Path
    times: None = None

    @property
    def count(self) -> int:
        return self.logged.steps

    @property
    def other_units(self) -> dict[str, str]:
        return self.log.other_units

    def order(self, remembers: bool) -> Order:
        rows = np.arange(self.count)
        return Order(rows, steps_before(self.logged, rows) == 0, np.zeros(self.count, bool))

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.log.dataset.rows.read(rows)[:, : self.log.dataset.spec.input_size].copy()

    def pictures(self, rows: np.ndarray) -> list[np.ndarray]:
        return list(self.log.dataset.pictures.read(rows)) if self.log.dataset.pictures else []

    def id_columns(self, rows: np.ndarray) -> dict[str, pa.Array]:
        return {"episode": pa.array(episodes_of(self.logged, rows)), "step": pa.array(steps_before(self.logged, rows))}

    def logged_actions(self, rows: np.ndarray) -> dict[str, pa.Array]:
        spec = self.logged.spec
        actions = list(spec.decoded(self.logged.rows.read(rows)[:, spec.input_size : -1]).values())
        names = self.log.dataset.spec.action_names
        return {name: pa.array(actions[place]) for name, place in zip(names, self.log.action_places, strict=True)}


def is_recording(source: Any) -> bool:
    if isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).exists():
        with suppress(CoilError), reading(path):  # the reader of tables says what is wrong with it
            return is_dataset(path) or readers.recognise(path) != "table"
    return isinstance(source, Dataset)


def read_recording(source: Any, actor: Actor, run: Run | None, config: Any, stack: ExitStack) -> Recording:
    """Read the log as the run's own was read."""
    if run is None:
        raise CoilError("only a run knows how to read a log that is no table; name the run's folder, not its policy")
    new, scratch = read_new_log(source, run, config, stack), scratch_folder(stack)
    assert new.dataset is not None  # only a table may have no episodes
    return Recording(new.dataset, align(new, actor, scratch_folder(stack)), scratch)

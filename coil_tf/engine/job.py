"""What a method is handed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import Compute
from coil_tf.engine.loop import Loop, Step
from coil_tf.engine.optimisers import Descent
from coil_tf.engine.rows import Rows
from coil_tf.engine.session import Session
from coil_tf.runs.settings import Settings

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy


@dataclass
class Job:
    dataset: Dataset
    episodes: np.ndarray  # those that may be trained on
    settings: Settings
    policy: Policy  # the model to train
    rows: Rows
    session: Session
    compute: Compute

    @property
    def returns(self) -> np.ndarray:
        assert self.dataset.returns is not None  # the plan has refused a method that needs them
        return self.dataset.returns

    def tracked(self, name: str, descent: Descent) -> Descent:
        self.session.track(name, descent.state)
        return descent

    def loop(self, step: Step, batch_size: int | None = None) -> Loop:
        return Loop(step, batch_size or self.settings.batch_size, self.compute.xla)

    def working_set(self, episodes: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """The rows that the next graph call draws from: all of the episodes', or a sample if they are many."""
        return sample_rows(self.dataset, episodes, self._most_rows(steps), random)

    def some_of(self, rows: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """Likewise, from single rows."""
        return rows if len(rows) <= self._most_rows(steps) else np.sort(random.choice(rows, self._most_rows(steps)))

    def _most_rows(self, steps: int) -> int:
        """Twice what the steps will draw. It does not depend on the memory budget, so neither do results."""
        return min(2 * steps * self.settings.batch_size, self.rows.at_once)

    def with_targets(self, rows: np.ndarray, targets: np.ndarray) -> Batch:
        return self.rows.gather(rows)._replace(targets=targets.astype(np.float32))

"""What a method is handed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.augmentation import augmented
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import Compute
from coil_tf.engine.loop import Loop, Step
from coil_tf.engine.optimisers import Descent
from coil_tf.engine.rows import Rows
from coil_tf.engine.session import Session
from coil_tf.runs.settings import Settings

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy

LEAST_TESTED, SPLIT_PURPOSE = 3, 100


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
        """For ranking the episodes."""
        assert self.dataset.fair_returns is not None  # the plan has refused a method that needs them
        return self.dataset.fair_returns

    def tracked(self, name: str, descent: Descent) -> Descent:
        self.session.track(name, descent.state)
        return descent

    def loop(self, step: Step, batch_size: int | None = None, after: Callable[[], None] | None = None) -> Loop:
        def on_augmented(batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
            return step(augmented(batch, self.policy.design, seed), seed, rate)

        return Loop(on_augmented, batch_size or self.settings.batch_size, self.compute.xla, after)

    def ensemble_loop(self, step: Step, batch_size: int) -> Loop:
        """On rows as they are, and on the CPU in the thread that calls it. With the usual executor, batched products
        on a busy machine round differently about once in 8,000 steps, so a run could not be repeated."""
        executor = "SINGLE_THREADED_EXECUTOR" if self.compute.plain_cpu else None
        return Loop(step, batch_size, self.compute.xla, executor=executor)

    def split(self, episodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Episodes to fit a model on, and a tenth or so to test it on."""
        count = min(len(episodes) // 2, max(LEAST_TESTED, len(episodes) // 10))
        tested = np.sort(self.session.random(SPLIT_PURPOSE).choice(episodes, count, replace=False))
        return np.setdiff1d(episodes, tested), tested

    def working_set(self, episodes: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """The rows that the next graph call draws from: all of the episodes', or a sample if they are many."""
        return self._acted(sample_rows(self.dataset, episodes, self.most_rows(steps), random))

    def some_of(self, rows: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """Likewise, from single rows."""
        return self._acted(rows[self.places_in(len(rows), steps, random)])

    def places_in(self, count: int, steps: int, random: np.random.Generator) -> np.ndarray:
        most = self.most_rows(steps)
        return np.arange(count) if count <= most else np.sort(random.choice(count, most))

    def _acted(self, rows: np.ndarray) -> np.ndarray:
        """Without those whose action was only bridged. A call cannot do with none, so those stay if no others do."""
        if not len(self.dataset.unacted_rows):
            return rows
        acted = rows[~np.isin(rows, self.dataset.unacted_rows)]
        return acted if len(acted) else rows

    def most_rows(self, steps: int) -> int:
        """Twice what the steps will draw. It does not depend on the memory budget, so neither do results."""
        return min(2 * steps * self.settings.batch_size, self.rows.at_once)

    def with_targets(self, rows: np.ndarray, targets: np.ndarray) -> Batch:
        return self.rows.gather(rows)._replace(targets=targets.astype(np.float32))

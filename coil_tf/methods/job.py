"""What a method is handed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from coil_tf.backend import tf
from coil_tf.data.dataset import Dataset, sample_rows
from coil_tf.methods.appraisal import Appraisal
from coil_tf.methods.graph import Compute
from coil_tf.methods.optimisers import Adam, Momentum, arrays
from coil_tf.methods.rows import Rows
from coil_tf.policies.actor import Actor
from coil_tf.runs.session import Session
from coil_tf.runs.settings import Settings

Optimiser = TypeVar("Optimiser", Adam, Momentum)


@dataclass
class Job:
    dataset: Dataset
    episodes: np.ndarray  # those that may be trained on
    appraisal: Appraisal | None
    settings: Settings
    start: Actor
    rows: Rows
    session: Session
    compute: Compute

    @property
    def returns(self) -> np.ndarray:
        assert self.dataset.returns is not None  # the plan has refused a method that needs them
        return self.dataset.returns

    def tracked(self, name: str, optimiser: Optimiser) -> Optimiser:
        self.session.track(name, optimiser.state)
        return optimiser

    def working_set(self, episodes: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """The rows that the next graph call draws from: all of the episodes', or a sample if they are many."""
        return sample_rows(self.dataset, episodes, self._most_rows(steps), random)

    def some_of(self, rows: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """Likewise, from single rows."""
        return rows if len(rows) <= self._most_rows(steps) else np.sort(random.choice(rows, self._most_rows(steps)))

    def _most_rows(self, steps: int) -> int:
        """Twice what the steps will draw. It does not depend on the memory budget, so neither do results."""
        return min(2 * steps * self.settings.batch_size, self.rows.at_once)

    def with_column(self, rows: np.ndarray, column: np.ndarray) -> tf.Tensor:
        """The rows, with `column` in place of their rewards."""
        return tf.concat([self.rows.gather(rows)[:, :-1], column[:, None].astype(np.float32)], 1)

    def actor_with(self, weights: Sequence[tf.Variable], **changes: Any) -> Actor:
        return replace(self.start, weights=arrays(weights), **changes)

    def split(self, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Observations, actions, and whatever columns follow."""
        sizes = [self.dataset.spec.observation_size, self.dataset.spec.action_size]
        observations, actions, rest = tf.split(rows, [*sizes, rows.shape[1] - sum(sizes)], axis=1)
        return observations, actions, rest

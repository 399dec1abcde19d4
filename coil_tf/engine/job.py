"""What a method is handed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.augmentation import augmented
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import Compute
from coil_tf.engine.keras_parts import NO_PARTS, KerasParts
from coil_tf.engine.loop import Loop, Step
from coil_tf.engine.optimisers import Descent
from coil_tf.engine.rows import Rows
from coil_tf.engine.session import CHUNK_STEPS, Session
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Settings

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy

# (first step, count, all steps, random numbers) -> a graph call that takes those steps, and returns their mean loss
Learner = Callable[[int, int, int, np.random.Generator], Callable[[], float]]


@dataclass(frozen=True)
class Job:
    dataset: Dataset
    episodes: np.ndarray  # those that may be trained on
    settings: Settings
    start: Actor
    policy: Policy  # the model to train, which has the weights of `start` at first
    rows: Rows
    session: Session
    compute: Compute
    hyper: Hyperparameters
    parts: KerasParts = NO_PARTS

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

    def learn_side_by_side(self, phase: str, steps: int, learners: Sequence[Learner]) -> None:
        """Take `steps` with each of some learners that share no variable, on as many cores as there are."""
        size = min(CHUNK_STEPS, self.rows.most_steps_a_call(self.settings.batch_size))
        for first, count in self.session.chunks(phase, steps, size):
            random = self.session.random()
            calls = [learner(first, count, steps, random) for learner in learners]
            self.session.update(phase, count, float(np.mean(self.compute.side_by_side(calls))))

    def working_set(self, episodes: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """The rows that the next graph call draws from: all of the episodes', or a sample if they are many."""
        return self._acted(sample_rows(self.dataset, episodes, self.most_rows(steps), random))

    def some_of(self, rows: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
        """Likewise, from single rows."""
        most = self.most_rows(steps)
        return self._acted(rows if len(rows) <= most else rows[np.sort(random.choice(len(rows), most))])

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

"""A sample of the log's episodes in memory, for the critics, the judge and the estimate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import action_columns, one_hot_choices, standardising
from coil_tf.engine import windows
from coil_tf.engine.returns import discounted_sums, n_step_sums
from coil_tf.hyperparameters import Horizon
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps

MOST_VALUES, ROWS_AT_ONCE = 2**25, 2**13


class Trajectories:
    """Whole episodes in a random order, up to `most_rows`. Its size does not depend on the memory budget.

    Arrays have a value for each of `rows`, and a place is an index into them.
    """

    def __init__(self, dataset: Dataset, episodes: np.ndarray, inputs: Inputs, most_rows: int) -> None:
        self._dataset, spec = dataset, inputs.spec
        most = min(most_rows, MOST_VALUES // (inputs.size + spec.action_size))
        episodes = np.random.default_rng(0).permutation(episodes)
        self.episodes = episodes[: np.searchsorted(np.cumsum(dataset.lengths[episodes]), most) + 1]
        self.rows = dataset.rows_of(self.episodes)[:most]
        self.starts = np.flatnonzero(windows.steps_before(dataset, self.rows) == 0)
        self.lengths = np.diff(self.starts, append=len(self.rows))
        acted = np.flatnonzero(~np.isin(self.rows, dataset.unacted_rows))
        self.acted = acted if len(acted) else np.arange(len(self.rows))
        self.left = np.repeat(self.starts + self.lengths - 1, self.lengths) - np.arange(len(self.rows))
        is_whole = self.lengths == dataset.lengths[self.episodes]
        ends = ((dataset.ends[self.episodes] == End.TERMINATED) & is_whole) | (dataset.lengths.max() == 1)
        self.terminates = np.repeat(ends, self.lengths)

        scaling, parts = standardising(dataset, inputs), []
        for _, values, past in self._read(inputs):
            actions = one_hot_choices(spec, values[:, spec.input_size : -1])
            parts.append((scaling.compute(NumpyOps(), values, past), actions, values[:, -1].copy()))
        self.inputs, actions, rewards = (np.concatenate(own, dtype=np.float32) for own in zip(*parts, strict=True))
        self.continuous, spread = np.array([not spec.labels_of(name) for name in action_columns(spec)]), actions.std(0)
        self._shift, self._spread = self.continuous * actions.mean(0), np.where(self.continuous * spread, spread, 1)
        self.actions = (actions - self._shift) / self._spread  # standardised, with each discrete one as one-hot
        self.rewards = rewards.astype(np.float64)
        if not ends.any():  # a constant then changes no advantage, and only slows learning
            self.rewards -= self.rewards.mean()

    @cached_property
    def input_tensor(self) -> tf.Tensor:
        return tf.constant(self.inputs)

    def actions_of(self, actor: Actor) -> np.ndarray:
        """Return the policy's action at each row, in the form of `actions`."""
        spec, parts = actor.spec, []
        for rows, values, past in self._read(actor.design.inputs):
            restarts = windows.steps_before(self._dataset, rows) == 0
            answers, columns = actor.answers(values[:, : spec.input_size], past, restarts=restarts)["actions"], []
            for index, name in enumerate(spec.action_names):
                own, labels = answers[name][:, None], spec.labels_of(name)
                if labels:
                    columns.append(own == np.array(labels))
                else:
                    columns.append((own - spec.action_centre[index]) / (spec.action_radius[index] or 1))
            parts.append(np.hstack(columns))
        return np.asarray((np.concatenate(parts, dtype=np.float32) - self._shift) / self._spread)

    def distances(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return at each row the squared distance of the continuous `actions` from the logged ones, and whether the
        discrete ones are the logged ones."""
        differences = actions - self.actions
        return np.square(differences[:, self.continuous]).sum(1), ~differences[:, ~self.continuous].any(1)

    def _read(self, inputs: Inputs) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """Yield some rows at a time, with their values and their past."""
        dataset, read = self._dataset, windows.encoded_reader(self._dataset, inputs.spec)
        for rows in np.array_split(self.rows, len(self.rows) // ROWS_AT_ONCE + 1):
            yield rows, read(rows), windows.past_of(dataset, rows, inputs.history, dataset.rows.read)

    def value_scale(self, discount: float) -> float:
        """Return the spread of the discounted returns, which is the unit that networks learn values in."""
        return float(discounted_sums(self.rewards, self.lengths, discount).std()) or 1.0

    def episode_scale(self, discount: float) -> float:
        """Return what one such unit, at an episode's start, is worth in its undiscounted return."""
        durations = (1 - discount**self.lengths * self.terminates[self.starts]) / (1 - discount)
        return self.value_scale(discount) * float(self.lengths.mean() / durations.mean())

    def n_step(self, horizon: Horizon) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's n-step sum of rewards, the place after those steps, and the discount on the value there.

        That discount is 0 after a true end. After a time-out the last state stands in for its successor.
        """
        discount, steps = horizon.discount, horizon.steps
        spans = np.minimum(steps, self.left + 1)
        sums = n_step_sums(self.rewards, spans, discount) / self.value_scale(discount)
        discounts = discount**spans * ~(self.terminates & (steps > self.left))
        return (
            sums.astype(np.float32),
            np.arange(len(sums)) + np.minimum(steps, self.left),
            discounts.astype(np.float32),
        )

"""A sample of a log's steps, each with the step before and the step after, as features for regressions."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.diagnostics.features import LARGEST_CHANGE, action_columns, one_hot_choices, plain_inputs, tested_rows
from coil_tf.diagnostics.regression import MOST_FEATURES, NEGLIGIBLE, cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.fields import column_names
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.numpy_ops import NumpyOps

WIDTH = 96  # random features of a regression
MOST_COLUMNS = 64  # whose changes are predicted
MOST_VALUES = 2**20  # of a sample, with its words and choices as one-hot
LEAST_INNER_SHARE = 0.25
DISTURBANCE_ROWS = 2500


@dataclass(frozen=True, eq=False)
class Transitions:
    """Where episodes are too short for a step to have both neighbours, it stands in for them, and nothing changes."""

    inputs: np.ndarray  # [3, rows, inputs], standardised: the step before, the step itself and the step after
    actions: np.ndarray  # [3, rows, actions], from -1 to 1 or one-hot
    rewards: np.ndarray  # [rows]
    episodes: np.ndarray  # [rows]
    columns: np.ndarray  # the observed columns that have `changes`

    def __len__(self) -> int:
        return len(self.rewards)

    def subset(self, kept: np.ndarray) -> "Transitions":
        return Transitions(
            self.inputs[:, kept], self.actions[:, kept], self.rewards[kept], self.episodes[kept], self.columns
        )

    def thinned(self, most: int) -> "Transitions":
        return self.subset(np.linspace(0, len(self) - 1, min(most, len(self))).astype(int))

    def joined(self, other: "Transitions") -> "Transitions":
        return Transitions(
            np.concatenate([self.inputs, other.inputs], 1),
            np.concatenate([self.actions, other.actions], 1),
            np.concatenate([self.rewards, other.rewards]),
            np.concatenate([self.episodes, other.episodes + self.episodes.max() + 1]),
            self.columns,
        )

    @property
    def has_neighbours(self) -> bool:
        return bool((self.inputs[2] != self.inputs[1]).any() or (self.actions[2] != self.actions[1]).any())

    @cached_property
    def speeds(self) -> np.ndarray:
        """The change of the `columns` since the step before, in its own spread."""
        return in_spreads((self.inputs[1] - self.inputs[0])[:, self.columns])

    @cached_property
    def changes(self) -> np.ndarray:
        """Their change to the step after, likewise."""
        return in_spreads((self.inputs[2] - self.inputs[1])[:, self.columns])

    def predict(self, targets: np.ndarray, *parts: np.ndarray, width: int = WIDTH) -> np.ndarray:
        """Predict each row's `targets` from the `parts`, by a regression on other episodes."""
        return cross_validate(random_features(np.column_stack(parts), width), targets, self.episodes)

    def errors(self, targets: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        """Return each target's held-out squared error, as a share of its variance. Near-perfect fits do not differ."""
        squares = np.square(self.predict(targets, *parts) - targets).mean(0)
        return np.asarray(squares / (targets.var(0) + 1e-12) + NEGLIGIBLE)

    def without(self, columns: list[int]) -> "Transitions":
        """Return the same steps with some observed columns blanked."""
        inputs = self.inputs.copy()
        inputs[:, :, columns] = 0
        return dataclasses.replace(self, inputs=inputs, columns=np.setdiff1d(self.columns, columns))


def in_spreads(values: np.ndarray) -> np.ndarray:
    """Centre and scale each column, and clip it so that a rare jump does not rule a fit."""
    return np.asarray(np.clip((values - values.mean(0)) / (values.std(0) + 1e-9), -LARGEST_CHANGE, LARGEST_CHANGE))


def sample_transitions(
    dataset: Dataset,
    episodes: np.ndarray,
    scaling: Inputs | None = None,
    has_neighbours: bool | None = None,
    bounded: bool = False,
) -> Transitions:
    """Sample the episodes' steps whose actions are known. By default they are encoded by the log's own `scaling`, and
    have neighbours if enough of them do. `bounded` leaves out those whose actions the encoding would clip."""
    scaling = scaling or plain_inputs(dataset)
    spec, rows = scaling.spec, np.unique(tested_rows(dataset, episodes))
    rows = rows[:: 1 + len(rows) * (scaling.size + len(action_columns(spec))) // MOST_VALUES]
    inner = (windows.steps_before(dataset, rows) > 0) & (windows.steps_after(dataset, rows) > 0)
    if has_neighbours is None:
        has_neighbours = bool(inner.mean() >= LEAST_INNER_SHARE)
    around = rows[inner] + np.array([[-1], [0], [1]]) if has_neighbours else np.tile(rows, (3, 1))
    around = around[:, ~np.isin(around, dataset.unacted_rows).any(0)]
    if bounded and not spec.discrete:
        excess = np.abs(dataset.rows.read(around[1])[:, spec.input_size : -1] - spec.action_centre)
        around = around[:, (excess <= 1.05 * spec.action_radius).all(1)]
    values = windows.encoded_reader(dataset, spec)(around.ravel())
    inputs = scaling.compute(NumpyOps(), values).astype(np.float32)
    actions = one_hot_choices(spec, values[:, spec.input_size : -1])
    varying = np.flatnonzero(scaling.gain > 0)
    return Transitions(
        inputs.reshape(*around.shape, inputs.shape[1]),
        actions.reshape(*around.shape, actions.shape[1]),
        values[:, -1].reshape(around.shape)[1],
        windows.episodes_of(dataset, around[1]),
        varying[:: 1 + len(varying) // (MOST_COLUMNS + 1)],
    )


def disturbances_of(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    """Flag the observed columns that no action moves, by few enough of the episodes to be quick."""
    if encoded_width(dataset) > MOST_FEATURES:  # too many to tell
        return np.zeros(dataset.spec.observation_size, bool)
    stride = max(1, min(int(dataset.lengths[episodes].sum()) // DISTURBANCE_ROWS, len(episodes) // 12))
    flags = find_disturbances(dataset, np.sort(episodes)[::stride], DEFAULT.controlled_gain)
    return flags[: dataset.spec.observation_size]


def observed_names(dataset: Dataset) -> list[str]:
    return column_names(dataset.spec.fields)


def encoded_width(dataset: Dataset) -> int:
    """Return the columns of a step's inputs and action, with words and choices as one-hot."""
    return plain_inputs(dataset).size + len(action_columns(dataset.spec))


def reward_name(dataset: Dataset) -> str:
    return next(iter(dataset.spec.schema.named("reward", "cost")), "cost" if dataset.costs else "reward")

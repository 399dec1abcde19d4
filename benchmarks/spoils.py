"""Logs spoiled in the ways that users meet."""

from collections.abc import Callable

import numpy as np

import coil_tf
from coil_tf.logs.log import End, starts_of

Arrays = dict[str, np.ndarray]
FEW_EPISODES = 4
CHANGE_AT = 2 / 3  # of the rows


def spoiled(dataset: coil_tf.Dataset, how: str, column: int, episodes: np.ndarray | None = None) -> coil_tf.Dataset:
    """`column` is one that the operators needed. It is blanked, not dropped, so the simulator still fits."""
    if episodes is None:
        episodes = np.arange(FEW_EPISODES if how == "little-data" else len(dataset))
    block = dataset.block_of(episodes)
    assert block.rewards is not None
    last = np.zeros(len(block.actions), bool)
    last[starts_of(block.lengths) + block.lengths - 1] = True
    terminals = last & np.repeat(block.ends == End.TERMINATED, block.lengths)
    arrays = {"observations": block.observations.copy(), "actions": block.actions, "rewards": block.rewards}
    arrays["labels"] = np.arange(len(dataset.spec.labels))
    arrays |= SPOILS[how](arrays, column)
    spec, actions = dataset.spec, arrays.pop("actions")
    options = {} if spec.discrete else {"action_low": spec.low, "action_high": spec.high}
    actions = actions.astype(int).ravel() if spec.discrete else actions
    return coil_tf.Dataset.from_arrays(
        arrays["observations"], actions, arrays["rewards"], terminals, last & ~terminals, **options
    )


def _without_column(arrays: Arrays, column: int) -> Arrays:
    arrays["observations"][:, column] = 0
    return arrays


def _other_actuator(arrays: Arrays) -> np.ndarray:
    """Return what a plant would have logged whose first actuator does 1.5 times as much, or whose choices are wired
    to each other's effects."""
    actions = arrays["actions"].astype(np.float64)
    if len(arrays["labels"]):
        return np.asarray(np.roll(arrays["labels"], 1)[actions.astype(int)])
    actions[:, 0] /= 1.5
    return actions


def _from_then_on(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    first = int(CHANGE_AT * len(before))
    return np.concatenate([before[:first], after[first:]])


def _with_echo(arrays: Arrays, _: int) -> Arrays:
    action = arrays["actions"][:, 0]
    echo = action + np.random.default_rng(0).normal(0, 0.1 * action.std(), len(action))
    return {"observations": np.column_stack([arrays["observations"], echo])}


def _with_column(change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Arrays, int], Arrays]:
    def spoil(arrays: Arrays, column: int) -> Arrays:
        arrays["observations"][:, column] = change(arrays["observations"][:, column])
        return arrays

    return spoil


SPOILS: dict[str, Callable[[Arrays, int], Arrays]] = {
    "missing-column": _without_column,
    "actions-late": lambda arrays, _: {"actions": np.roll(arrays["actions"], 1, 0)},
    "actions-early": lambda arrays, _: {"actions": np.roll(arrays["actions"], -1, 0)},
    "shuffled-rewards": lambda arrays, _: {"rewards": np.random.default_rng(0).permutation(arrays["rewards"])},
    "inverted-rewards": lambda arrays, _: {"rewards": -arrays["rewards"]},
    "little-data": lambda arrays, _: {},
    "none": lambda arrays, _: {},
    "echo": _with_echo,
    "actuator-changes": lambda arrays, _: {"actions": _from_then_on(arrays["actions"], _other_actuator(arrays))},
    "actuator-was-other": lambda arrays, _: {"actions": _from_then_on(_other_actuator(arrays), arrays["actions"])},
    "rewards-change": lambda arrays, _: {"rewards": _from_then_on(arrays["rewards"], 1.5 * arrays["rewards"])},
    # These hold from the first row, for a newer log beside an unspoiled one.
    "other-actuator": lambda arrays, _: {"actions": _other_actuator(arrays)},
    "other-rewards": lambda arrays, _: {"rewards": 1.5 * arrays["rewards"]},
    "sensor-offset": _with_column(lambda values: values + 0.5 * np.ptp(values)),
    "sensor-frozen": _with_column(lambda values: _from_then_on(values, np.full_like(values, np.median(values)))),
    "sensor-crossed": _with_column(lambda values: np.roll(values, len(values) // 2 + 7)),
}

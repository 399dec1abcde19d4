"""Logs spoiled in the ways that users meet."""

from collections.abc import Callable

import numpy as np

import coil_tf
from coil_tf.logs.log import End, starts_of

Arrays = dict[str, np.ndarray]
FEW_EPISODES = 4


def spoiled(dataset: coil_tf.Dataset, how: str, column: int) -> coil_tf.Dataset:
    """`column` is one that the operators needed. It is blanked, not dropped, so the simulator still fits."""
    block = dataset.block_of(np.arange(FEW_EPISODES if how == "little-data" else len(dataset)))
    assert block.rewards is not None
    last = np.zeros(len(block.actions), bool)
    last[starts_of(block.lengths) + block.lengths - 1] = True
    terminals = last & np.repeat(block.ends == End.TERMINATED, block.lengths)
    arrays = {"observations": block.observations.copy(), "actions": block.actions, "rewards": block.rewards}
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


SPOILS: dict[str, Callable[[Arrays, int], Arrays]] = {
    "missing-column": _without_column,
    "actions-late": lambda arrays, _: {"actions": np.roll(arrays["actions"], 1, 0)},
    "actions-early": lambda arrays, _: {"actions": np.roll(arrays["actions"], -1, 0)},
    "shuffled-rewards": lambda arrays, _: {"rewards": np.random.default_rng(0).permutation(arrays["rewards"])},
    "inverted-rewards": lambda arrays, _: {"rewards": -arrays["rewards"]},
    "little-data": lambda arrays, _: {},
}

"""Loops: states that a deterministic policy never leaves, though the log shows a better way out.

They can be seen where observations recur exactly. The log's transitions are then a table of the system.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coil_tf.policies.actor import Actor
from coil_tf.recipe.transitions import Trajectories


@dataclass(frozen=True)
class Table:
    """Each has a value for each logged step whose outcome is known."""

    places: np.ndarray  # in the sample
    states: np.ndarray
    pairs: np.ndarray  # a number for each state and action
    rewards: np.ndarray
    following: np.ndarray  # the next state, or the last of all for a true end
    size: int  # of the states, that end included

    def trapped(self, taken: np.ndarray, unknown_leads_out: bool) -> np.ndarray:
        """Flag the states from which the steps that are `taken` never lead to an end."""
        states, following = self.states[taken], self.following[taken]
        free = ~np.isin(np.arange(self.size), states) & unknown_leads_out
        free[-1] = True
        while len(freed := states[free[following] & ~free[states]]):
            free[freed] = True
        return ~free

    def best_steps(self, discount: float) -> np.ndarray:
        """Flag the steps that take their state's best logged action, by value iteration."""
        values, counts = np.zeros(self.size), np.bincount(self.pairs)
        for _ in range(round(3 / (1 - discount))):
            q = (np.bincount(self.pairs, self.rewards + discount * values[self.following]) / counts)[self.pairs]
            values[self.states] = q.min()
            np.maximum.at(values, self.states, q)
        return np.asarray(q >= values[self.states])


def table_of(sample: Trajectories) -> Table | None:
    """Return None where no episode ends, or where most observations are new."""
    inputs = np.ascontiguousarray(sample.inputs)
    distinct, states = np.unique(inputs.view(f"V{inputs[0].nbytes}").ravel(), return_inverse=True)
    if not sample.terminates.any() or 2 * len(distinct) > len(states) or not sample.left.any():
        return None
    places = sample.acted[((sample.left > 0) | sample.terminates)[sample.acted]]
    following = np.where(sample.left > 0, np.roll(states, -1), len(distinct))[places]
    pairs = np.unique(np.column_stack([states, sample.actions])[places], axis=0, return_inverse=True)[1]
    return Table(places, states[places], pairs, sample.rewards[places], following, len(distinct) + 1)


def way_out(sample: Trajectories, table: Table, actor: Actor, discount: float) -> tuple[int, np.ndarray]:
    """Return how many states the policy loops in, and weights for cloning that lead it out of them.

    Each state weighs the same. It is taught the policy's own action, unless that loops or was never logged there.
    """
    own, weights = sample.distances(sample.actions_of(actor))[1][table.places], np.zeros(len(sample.rows))
    looping = table.trapped(own, unknown_leads_out=True)
    if not looping.any():
        return 0, weights
    best = table.best_steps(discount)
    looping &= ~table.trapped(best, unknown_leads_out=False)  # where staying is best, it may stay
    is_kept = np.isin(np.arange(table.size), table.states[own]) & ~looping
    taught = np.where(is_kept[table.states], own, best)
    weights[table.places[taught]] = 1 / np.bincount(table.states[taught])[table.states[taught]]
    return int(looping.sum()), weights

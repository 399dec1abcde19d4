"""Whole episodes of a policy in the twin, from the log's starts and under its conditions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.twin import replay
from coil_tf.twin.acting import limited_actions, no_memory
from coil_tf.twin.model import State, Twin

MOST_EPISODES, MOST_STEPS, MOST_VALUES = 200, 2000, 2**22


@dataclass(frozen=True)
class Rollouts:
    episodes: np.ndarray
    returns: np.ndarray  # [episodes, members]
    lost: float  # the share of steps where the members disagree, or that lie beyond the log


def roll_out(twin: Twin, actor: Actor, dataset: Dataset, episodes: np.ndarray, hyper: Hyperparameters) -> Rollouts:
    """An episode that the log ended early may go on for as long as its longest. MOST_STEPS cuts any short."""
    longest = int(min(MOST_STEPS, dataset.lengths.max()))
    count = int(np.clip(MOST_VALUES // (longest * dataset.rows.width), 8, MOST_EPISODES))
    episodes = episodes[np.unique(np.linspace(0, len(episodes) - 1, count).astype(int))]
    lengths = np.where(dataset.ends[episodes] == End.TERMINATED, longest, dataset.lengths[episodes])
    starts, lengths = (np.repeat(values, twin.members) for values in (dataset.offsets[episodes], lengths))
    twin = twin.with_weights([tf.constant(weight) for weight in twin.weights])
    weights = [tf.constant(weight) for weight in actor.weights]

    @tf.function(autograph=False)
    def run(state: State, logged: tf.Tensor) -> tf.Tensor:
        def advance(
            index: tf.Tensor, state: State, alive: tf.Tensor, memory: tf.Tensor, sums: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            actions, memory = limited_actions(actor.design, weights, state, memory)
            step = twin.step(state, actions, tf.gather(logged, index, axis=1))
            alive &= index < lengths.astype(np.int32)
            familiar = (step.disagreement < hyper.lost_disagreement) & (step.excess < hyper.lost_excess)
            own = tf.stack([step.reward, tf.cast(~familiar, tf.float32), tf.ones_like(step.reward)])
            return index + 1, step.state, alive & ~(step.ending > 0.5), memory, sums + tf.where(alive, own, 0.0)

        start = (
            0,
            state,
            tf.ones(len(starts), tf.bool),
            no_memory(actor.design, len(starts)),
            tf.zeros([3, len(starts)]),
        )
        return tf.while_loop(lambda index, _, alive, *__: tf.reduce_any(alive) & (index < longest), advance, start)[-1]

    state = replay.state_at(dataset, twin.inputs, starts)
    returns, lost, steps = np.asarray(run(state, replay.following(dataset, starts, longest)), np.float64)
    share = lost.sum() / steps.sum() if np.isfinite(returns).all() else 1.0
    return Rollouts(episodes, np.nan_to_num(returns, posinf=0, neginf=0).reshape(-1, twin.members), float(share))

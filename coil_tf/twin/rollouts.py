"""Whole episodes of a policy in the twin, from the log's starts and under its conditions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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
    # The steps of each rollout in turn: their observations, and their actions as the twin takes them.
    observations: np.ndarray
    actions: np.ndarray
    lengths: np.ndarray


def roll_out(twin: Twin, actor: Actor, dataset: Dataset, episodes: np.ndarray, hyper: Hyperparameters) -> Rollouts:
    """Run the policy in each member. An episode that the log ended early may go on as long as its longest."""
    longest = int(min(MOST_STEPS, dataset.lengths.max()))
    count = int(np.clip(MOST_VALUES // (longest * dataset.rows.width), 8, MOST_EPISODES))
    episodes = episodes[np.unique(np.linspace(0, len(episodes) - 1, count).astype(int))]
    lengths = np.where(dataset.ends[episodes] == End.TERMINATED, longest, dataset.lengths[episodes])
    starts, lengths = (np.repeat(values, twin.members) for values in (dataset.offsets[episodes], lengths))
    twin = twin.with_weights([tf.constant(weight) for weight in twin.weights])
    weights, size = [tf.constant(weight) for weight in actor.weights], actor.spec.observation_size

    @tf.function(autograph=False)
    def run(state: State, logged: tf.Tensor) -> tf.Tensor:
        def advance(index: tf.Tensor, state: State, alive: tf.Tensor, memory: tf.Tensor, record: Any) -> Any:
            actions, memory = limited_actions(actor.design, weights, state, memory)
            step = twin.step(state, actions, tf.gather(logged, index, axis=1))
            alive &= index < lengths.astype(np.int32)
            familiar = (step.disagreement < hyper.lost_disagreement) & (step.excess < hyper.lost_excess)
            outcomes = tf.stack([step.reward, tf.cast(~familiar, tf.float32), tf.ones_like(step.reward)], 1)
            values = tf.where(alive[:, None], tf.concat([outcomes, state.rows[:, :size], actions], 1), 0.0)
            return index + 1, step.state, alive & ~(step.ending > 0.5), memory, record.write(index, values)

        record = tf.TensorArray(tf.float32, size=0, dynamic_size=True)
        start = 0, state, tf.ones(len(starts), tf.bool), no_memory(actor.design, len(starts)), record
        end = tf.while_loop(lambda index, _, alive, *__: tf.reduce_any(alive) & (index < longest), advance, start)
        return tf.transpose(end[-1].stack(), [1, 0, 2])

    record = np.asarray(run(replay.state_at(dataset, twin.inputs, starts), replay.following(dataset, starts, longest)))
    returns, lost, steps = record[..., :3].sum(1, np.float64).T
    share = float(lost.sum() / steps.sum()) if np.isfinite(returns).all() else 1.0
    returns = np.nan_to_num(returns, posinf=0, neginf=0).reshape(-1, twin.members)
    observations, actions = np.split(record[record[..., 2] > 0, 3:], [size], 1)
    return Rollouts(episodes, returns, share, observations, actions, steps.astype(np.int64))

"""The twin: an ensemble that predicts the change of the observation, the reward and the end."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.engine import ensembles
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.tensorflow_ops import TensorFlowOps

MEMBERS = 4
GUIDES, JUDGES = slice(0, 2), slice(2, 4)  # a policy is improved in the first, and judged by the others


class State(NamedTuple):
    rows: tf.Tensor  # raw observations, and then the extras
    past: tf.Tensor  # as `Inputs` takes it; without a history it has no columns


class Step(NamedTuple):
    """Each has a value a row."""

    state: State
    reward: tf.Tensor
    ending: tf.Tensor  # the probability of a true end
    disagreement: tf.Tensor  # of the members: 1 is about their most in held-out episodes
    excess: tf.Tensor  # how far the inputs and the action lie beyond all of the log's, in spreads


@dataclass(frozen=True, eq=False)
class Twin:
    """A member's outputs are each observed column's change and the reward, standardised, and then the end's logit."""

    inputs: Inputs
    replayed: np.ndarray  # a flag for each observed column that the actions do not move
    mean: np.ndarray  # of the changes and the reward
    spread: np.ndarray
    seen: np.ndarray  # [2, inputs and actions]: the least and the greatest of the log
    can_end: bool
    weights: tuple[Any, ...] = ()  # each with the members first: a linear map, then kernels and biases in turn
    usual_disagreement: float = 1.0

    def initial_weights(self, hidden: Sequence[int], random: np.random.Generator) -> list[np.ndarray]:
        sizes = (self.seen.shape[1], *hidden, len(self.mean) + 1)
        linear = np.zeros((MEMBERS, sizes[0], sizes[-1]), np.float32)
        return [linear, *ensembles.initial_weights(MEMBERS, sizes, random)]

    def with_weights(self, weights: Sequence[Any]) -> Twin:
        return dataclasses.replace(self, weights=tuple(weights))

    def only(self, members: slice) -> Twin:
        return self.with_weights([np.asarray(weight)[members] for weight in self.weights])

    @property
    def members(self) -> int:
        return int(self.weights[0].shape[0])

    @property
    def predicted(self) -> np.ndarray:
        """1 for each change that is not replayed, and for the reward."""
        return np.append(~self.replayed, True).astype(np.float32)

    def features(self, state: State, actions: tf.Tensor) -> tf.Tensor:
        """`actions` are amounts in [-1, 1], with each choice as one-hot."""
        return tf.concat([self.inputs.compute(TensorFlowOps(), state.rows, state.past), actions], 1)

    def outputs(self, features: tf.Tensor) -> tf.Tensor:
        """[members, rows, outputs], for `features` that are the same for all members, or have a set for each."""
        if features.shape.rank == 2:
            features = tf.stack([features] * self.members)
        linear, *layers = self.weights
        return ensembles.outputs(layers, features, TensorFlowOps().silu) + tf.matmul(features, linear)

    def disagreement(self, outputs: tf.Tensor) -> tf.Tensor:
        apart = tf.abs(outputs[..., :-1] - tf.reduce_mean(outputs[..., :-1], 0))
        return tf.reduce_mean(tf.reduce_sum(apart * (self.predicted / self.predicted.sum()), -1), 0)

    def step(self, state: State, actions: tf.Tensor, logged: tf.Tensor) -> Step:
        """The rows follow the members in turn. `logged` holds the log's next rows, for what is replayed."""
        features, size = self.features(state, actions), len(self.replayed)
        outputs = self.outputs(features)
        turns = np.arange(features.shape[0]) % self.members == np.arange(self.members)[:, None]
        own = tf.reduce_sum(outputs * turns[..., None].astype(np.float32), 0)
        values = own[:, :-1] * self.spread + self.mean
        observations = tf.where(self.replayed, logged[:, :size], state.rows[:, :size] + values[:, :size])
        past = state.past
        if self.inputs.past_size:
            past = tf.concat([state.rows[:, :size], tf.ones_like(past[:, :1]), past[:, : -size - 1]], 1)
        return Step(
            State(tf.concat([observations, logged[:, size:]], 1), past),
            values[:, size],
            tf.sigmoid(own[:, -1]) if self.can_end else tf.zeros_like(own[:, -1]),
            self.disagreement(outputs) / self.usual_disagreement,
            tf.reduce_sum(tf.nn.relu(tf.maximum(self.seen[0] - features, features - self.seen[1])), -1),
        )

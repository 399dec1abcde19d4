"""Value functions as Keras models. They take observations as the policy's input layer has scaled them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.engine.optimisers import adam, follow
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.layers import Dense, initial_weights

DISCOUNT, TARGET_KEPT = 0.99, 0.995


def value_model(
    inputs: int, hidden: Sequence[int], random: np.random.Generator, precision: str = "float32"
) -> keras.Model:
    """One number a row, from a last layer in float32: near 100, bfloat16's steps of 0.5 would swamp an advantage."""
    encoder = Encoder(tuple(hidden))
    body, last = encoder.dense_layers(inputs), Dense("output", encoder.size(inputs), 1)
    layers = [
        *(layer.to_keras(precision) for layer in body),
        last.to_keras(),
        keras.layers.Reshape((), dtype="float32"),
    ]
    model = keras.Sequential([keras.Input([inputs], dtype="float32"), *layers])
    model.set_weights(initial_weights([*body, last], random))
    return model


def copy_of(model: keras.Model) -> keras.Model:
    copy = keras.models.clone_model(model)
    copy.set_weights(model.get_weights())
    return copy


class Critics:
    """Two Q networks, and slow copies of them."""

    def __init__(self, inputs: int, hidden: Sequence[int], random: np.random.Generator, precision: str) -> None:
        self.models = [value_model(inputs, hidden, random, precision) for _ in range(2)]
        self.targets = [copy_of(model) for model in self.models]
        self.descent = adam([weight for model in self.models for weight in model.weights])
        self._target_weights = [weight for model in self.targets for weight in model.weights]
        self.state = self.descent.state + self._target_weights

    def __call__(self, inputs: tf.Tensor, actions: tf.Tensor, target: bool = False) -> tf.Tensor:
        """[2, rows]"""
        pairs = tf.concat([inputs, actions], 1)
        return tf.stack([model(pairs) for model in (self.targets if target else self.models)])

    def update_targets(self) -> None:
        follow(self._target_weights, self.descent.weights, TARGET_KEPT)


def bellman_loss(q: tf.Tensor, rewards: tf.Tensor, terminals: tf.Tensor, next_values: tf.Tensor) -> tf.Tensor:
    """Σ_i mean (Q_i - r - γ(1 - d)V')², for `q` [2, rows]."""
    targets = tf.stop_gradient(rewards + DISCOUNT * (1 - terminals) * next_values)
    return tf.reduce_sum(tf.reduce_mean(tf.square(q - targets), 1))


def expectile_loss(advantages: tf.Tensor, expectile: float) -> tf.Tensor:
    """mean |τ - 1[u < 0]| u²"""
    return tf.reduce_mean(tf.where(advantages < 0, 1 - expectile, expectile) * tf.square(advantages))

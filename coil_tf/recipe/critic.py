"""Advantages by expectile regression, as in IQL (Kostrikov et al., 2022), on n-step returns.

    Q(s, a) ← r + γr′ + … + γⁿV(sₙ)        V(s) ← the upper expectile of Q(s, a) over the logged actions

V follows the better actions, so good segments of different episodes join up.
"""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.engine.critics import expectile_loss
from coil_tf.engine.job import Job
from coil_tf.hyperparameters import Horizon, Hyperparameters
from coil_tf.recipe.transitions import Trajectories
from coil_tf.recipe.values import ValueNetworks, at_every_place


class Critic:
    def __init__(self, job: Job, sample: Trajectories, horizon: Horizon) -> None:
        self._places, self._expectile = np.arange(len(sample.rows)), horizon.expectile
        self._targets = [tf.constant(part) for part in sample.n_step(horizon)]
        # One step's effect is nearly linear in the action.
        slopes = sample.actions.shape[1] if horizon.steps == 1 else 0
        self._networks = ValueNetworks(job, f"critic of {horizon.steps} steps", sample, 1, 1 + slopes)
        self.learner = self._networks.learner(self._loss)

    def advantages(self) -> np.ndarray:
        """Return Q − V at each of the sample's rows, as a multiple of its mean size."""
        advantages = at_every_place(self._places, lambda some: self._networks.q(some) - self._networks.v(some)[:, 0])
        return np.asarray(advantages / (np.abs(advantages).mean() or 1))

    def _loss(self, places: tf.Tensor) -> tf.Tensor:
        rewards, later, discounts = (tf.gather(part, places) for part in self._targets)
        q, v = self._networks.q(places), self._networks.v(places)[:, 0]
        errors = q - rewards - discounts * self._networks.target(later)[:, 0]
        return tf.reduce_mean(tf.square(errors)) + expectile_loss(tf.stop_gradient(q) - v, self._expectile)


def exponential_weights(advantages: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
    """Return the weights of advantage-weighted regression (Peng et al., 2019)."""
    exponents = hyper.inverse_temperature * advantages / (advantages.std() or 1)
    return np.asarray(np.exp(np.clip(exponents, *hyper.exponent_range)))


def best_step_weights(advantages: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
    """Return 1 for the best steps. The others keep a little weight, so that no state goes untaught."""
    return np.asarray((advantages >= np.quantile(advantages, 1 - hyper.best_share)) + np.exp(hyper.exponent_range[0]))

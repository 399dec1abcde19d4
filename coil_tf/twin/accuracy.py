"""The twin's test: held-out episodes, many steps ahead, under the actions that the log took."""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.diagnostics.features import one_hot_choices, tested_rows
from coil_tf.engine import windows
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.logs.log import End
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.twin import replay
from coil_tf.twin.model import Twin

STARTS = 256


def tested_horizon(dataset: Dataset, hyper: Hyperparameters) -> int:
    """Where an episode can end, what matters lies further on: a robot that falls lost its balance long before."""
    can_end = (dataset.ends == End.TERMINATED).any()
    return int(min(hyper.twin_horizon * (4 if can_end else 1), dataset.lengths.max()))


def errors_ahead(twin: Twin, dataset: Dataset, episodes: np.ndarray, steps: int) -> tuple[float, float]:
    """Return the errors of the controlled columns `steps` ahead, and of the summed rewards, as shares.

    Each is a share of a plain guess's error. For a column that guess is the better of "as it was" and "its mean".
    For the sum it is the mean reward at each step.
    """
    spec = twin.inputs.spec
    rows = sample_rows(dataset, episodes, STARTS, np.random.default_rng(0))
    numbers, left = windows.onward(dataset, rows, steps), windows.steps_after(dataset, rows)
    logged = windows.encoded_reader(dataset, spec)(numbers.ravel()).reshape(*numbers.shape, -1)
    state = replay.state_at(dataset, twin.inputs, rows)
    reached, predicted = np.array(state.rows), np.zeros((len(rows), steps))
    for step in range(steps):
        actions = one_hot_choices(spec, logged[:, step, spec.input_size : -1])
        outcome = twin.step(state, tf.constant(actions), tf.constant(logged[:, step + 1, : spec.input_size]))
        state, predicted[:, step] = outcome.state, outcome.reward
        reached[step < left] = np.asarray(state.rows)[step < left]

    guess, first, truth = (
        twin.inputs.numbers(NumpyOps(), values[:, : spec.observation_size])
        for values in (reached, logged[:, 0], logged[:, -1])
    )
    guess = np.clip(guess, *twin.seen[:, : guess.shape[1]])  # one rollout that runs away must not rule the mean
    plain = np.minimum(np.abs(truth - first).mean(0), np.abs(truth - truth.mean(0)).mean(0))
    moving = plain > 1e-6
    moving[: spec.observation_size] &= ~twin.replayed
    shares = np.abs(guess - truth).mean(0)[moving] / plain[moving]
    within, rewards = np.arange(steps) <= left[:, None], logged[:, :-1, -1]
    missed, plainly = (np.abs(((own - rewards) * within).sum(1)).mean() for own in (predicted, rewards[within].mean()))
    errors = shares.mean() if len(shares) else 0.0, missed / (plainly + 1e-12)
    state_error, reward_error = np.nan_to_num(errors, nan=1e9, posinf=1e9).tolist()
    return state_error, reward_error


def hidden_state(twin: Twin, dataset: Dataset, episodes: np.ndarray, chance_errors: float) -> float:
    """Return the part of the reward's one-step error that persists to the next step beyond chance, in its spreads.

    It is the mark of a state that the inputs lack. The twin then reads that state off the actions, predicts the log
    well, and takes for an action's effect what was only its cause.
    """
    spec = twin.inputs.spec
    rows = tested_rows(dataset, episodes)
    rows = rows[windows.steps_after(dataset, rows) > 0]
    if not len(rows):
        return 0.0

    def misses(some: np.ndarray) -> np.ndarray:
        values = windows.encoded_reader(dataset, spec)(some)
        actions = tf.constant(one_hot_choices(spec, values[:, spec.input_size : -1]))
        outputs = twin.outputs(twin.features(replay.state_at(dataset, twin.inputs, some), actions))
        errors = (values[:, -1] - twin.mean[-1]) / twin.spread[-1] - np.mean(outputs, 0)[:, -2]
        return np.asarray(errors - errors.mean())

    now, then = misses(rows), misses(rows + 1)
    by_chance = chance_errors * now.std() * then.std() / len(rows) ** 0.5
    return float(max(0, np.mean(now * then) - by_chance) ** 0.5)

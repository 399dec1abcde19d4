"""Rollouts of a policy that is not ours: a function of one observation, or a Keras model of a batch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.keras_files import cause_of
from coil_tf.evaluation.rollouts import MOST_AT_ONCE, Seen, Step, run_episodes
from coil_tf.policies.actor import Actor


def is_function(policy: Any) -> bool:
    """Return whether a policy is known only by calling it."""
    return callable(policy) and not isinstance(policy, Actor) and not hasattr(policy, "to_actor")


def roll_out_function(policy: Any, make: Callable[[], Any], episodes: int, seed: int) -> np.ndarray:
    """Return each episode's return. A function may have a memory, so its episodes run one after the other."""
    is_keras = hasattr(policy, "predict_on_batch")

    def start(env: Any) -> Step:
        if not is_keras and hasattr(policy, "reset"):
            policy.reset()

        def step(seen: Seen) -> list[Any]:
            observations = [observation for observation, _ in seen.values()]
            actions = _predict(policy, observations) if is_keras else map(policy, observations)
            return [_fit_to_space(action, env.action_space) for action in actions]

        return step

    return run_episodes(make, start, episodes, seed, MOST_AT_ONCE if is_keras else 1)


def _predict(model: Any, observations: Sequence[Any]) -> np.ndarray:
    try:
        actions = model.predict_on_batch(_stack(observations))
    except Exception as error:  # the user's layers may raise anything
        cure = "pass a function that prepares the observation and calls the model"
        raise CoilError(f"the model fails on the environment's observations: {cause_of(error)}; {cure}") from error
    if not isinstance(actions, np.ndarray):
        raise CoilError("the model gives several outputs; pass a function that calls it and returns the action")
    return actions


def _stack(observations: Sequence[Any]) -> Any:
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _stack([observation[key] for observation in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(_stack(parts) for parts in zip(*observations, strict=True))
    return np.stack(observations)


def _fit_to_space(action: Any, space: Any) -> Any:
    """Return the action as the environment takes it. For a discrete space, a score for each action will do."""
    from gymnasium import spaces

    if not isinstance(space, spaces.Box | spaces.Discrete):
        return action
    values = np.asarray(action)
    if values.dtype.kind in "biuf" and np.isfinite(values).all():
        if isinstance(space, spaces.Box):
            if values.size == space.low.size:
                return values.reshape(space.shape)
        elif values.size == 1 and values.item() in range(space.start, space.start + space.n):
            return int(values.item())
        elif values.size == space.n:
            return int(space.start + values.argmax())
    shown = np.array2string(values, precision=3, threshold=8)
    raise CoilError(f"the policy gave {shown}, which is no action of {space}; correct it, or pass its own env")

"""Episodes on a Gymnasium environment, a batch of them at a time."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coil_tf.base.trees import leaves
from coil_tf.data.spaces import check_fit, observation_keys
from coil_tf.data.spec import Spec
from coil_tf.logs.environments import Environment, contact_arguments, make_environment

MOST_AT_ONCE = 50
STEPS_WITHOUT_A_LIMIT = 10_000


@dataclass
class Simulator:
    """Makes environments that fit a spec."""

    spec: Spec
    make: Callable[..., Any]
    id: str
    notes: list[str] = field(default_factory=list)

    def vector(self, observation: Any) -> np.ndarray:
        if isinstance(observation, np.ndarray):
            return observation.ravel()
        parts = leaves(observation)
        return np.concatenate([np.ravel(parts[key]) for key in observation_keys(self.spec, list(parts)) or parts])

    def action(self, env: Any, action: np.ndarray) -> Any:
        return int(action) if self.spec.discrete else action.reshape(env.action_space.shape)


def simulator_for(spec: Spec, source: Environment | Callable[[], Any], trusted: bool) -> Simulator:
    """Refuses, before any rollout, an environment that does not fit."""
    if isinstance(source, Environment):
        wanted, extra = source, contact_arguments(source.id, spec.observation_size)
        made = make_environment(wanted, trusted=trusted, **extra)
        env, env_id, notes = made.env, made.id, made.notes

        def make(**more: Any) -> Any:
            return make_environment(wanted, trusted=trusted, **extra, **more).env

        simulator = Simulator(spec, make, env_id, notes)
    else:
        env = source()
        simulator = Simulator(spec, source, env.spec.id if env.spec else type(env.unwrapped).__name__)
    with env:
        check_fit(spec, env, simulator.id)
        if not (env.spec and env.spec.max_episode_steps):
            simulator.notes.append(
                f"{simulator.id} has no time limit, so episodes stop after {STEPS_WITHOUT_A_LIMIT:,} steps."
            )
    return simulator


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Unrelated for different `seed`s, and the same for the first episodes however many follow."""
    return [int(value) for value in np.random.SeedSequence(seed).generate_state(episodes)]


def step_limit(env: Any) -> int:
    return int((env.spec and env.spec.max_episode_steps) or STEPS_WITHOUT_A_LIMIT)


def roll_out(act: Callable[[np.ndarray], np.ndarray], simulator: Simulator, episodes: int, seed: int) -> np.ndarray:
    """The return of each episode. `act` maps a batch of observations to a batch of actions."""
    seeds, returns = episode_seeds(seed, episodes), np.zeros(episodes)
    with ExitStack() as stack:
        envs = [stack.enter_context(simulator.make()) for _ in range(min(episodes, MOST_AT_ONCE))]
        for first in range(0, episodes, len(envs)):
            running = dict(zip(range(first, episodes), envs, strict=False))
            seen = {episode: env.reset(seed=seeds[episode])[0] for episode, env in running.items()}
            for _ in range(step_limit(envs[0])):
                actions = act(np.array([simulator.vector(seen[episode]) for episode in running], np.float32))
                for (episode, env), action in zip(list(running.items()), actions, strict=True):
                    seen[episode], reward, terminated, truncated, _ = env.step(simulator.action(env, action))
                    returns[episode] += reward
                    if terminated or truncated:
                        del running[episode]
                if not running:
                    break
    return returns

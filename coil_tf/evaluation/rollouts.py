"""Episodes on a Gymnasium environment, a batch of them at a time."""

import collections
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coil_tf.base.trees import leaves
from coil_tf.data.joining import Member, joined
from coil_tf.data.spaces import action_columns, check_fit, column_places, observed_members, packed, pictures_in
from coil_tf.data.spec import Spec
from coil_tf.logs.environments import Environment, contact_arguments, make_environment
from coil_tf.logs.fields import with_starts
from coil_tf.policies.actor import Actor
from coil_tf.policies.controller import Controller, step_together
from coil_tf.policies.memory import state_size

MOST_AT_ONCE = 50
STEPS_WITHOUT_A_LIMIT = 10_000

Act = Callable[[np.ndarray], np.ndarray]
Seen = dict[int, tuple[Any, dict[str, Any]]]  # each running episode's observation and info
Step = Callable[[Seen], Sequence[Any]]  # their actions, as the environment takes them


@dataclass
class Simulator:
    """Makes environments that fit a spec."""

    spec: Spec
    make: Callable[..., Any]
    id: str
    notes: list[str] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)  # of the observation space, in the log's order
    _order: list[int] = field(default_factory=list)  # of our action's columns in the environment's

    def vector(self, observation: Any) -> np.ndarray:
        return joined(self.members, observation)

    def named(self, observation: Any, info: dict[str, Any]) -> Any:
        """What a policy takes: the vector, with the extras that the observation or the info holds."""
        vector = self.vector(observation)
        if not self.spec.extras.size and not self.spec.cameras:
            return vector
        offered = info | leaves(observation)
        extras = {field.name: offered[field.name] for field in self.spec.extras.fields if field.name in offered}
        if len(masks := self.spec.extras.masks) == 1 and "action_mask" in offered:
            extras[masks[0].name] = offered["action_mask"]
        extras |= pictures_in(self.spec, observation)
        return extras | {
            field.name: vector[start : start + field.size] for field, start in with_starts(self.spec.fields)
        }

    def action(self, env: Any, action: np.ndarray) -> Any:
        if hasattr(env.action_space, "low"):
            return action.reshape(env.action_space.shape)
        if not self._order:
            self._order = np.argsort(column_places(self.spec.action_names, action_columns(env.action_space))).tolist()
        return packed(env.action_space, iter(np.ravel(action)[self._order]))


class Task(NamedTuple):
    make: Callable[..., Any]
    id: str
    notes: list[str]


def open_task(source: Environment | Callable[[], Any], trusted: bool, **extra: Any) -> tuple[Any, Task]:
    """Return one environment, which the caller closes, and the way to make more."""
    if isinstance(source, Environment):
        made = make_environment(source, trusted=trusted, **extra)
        env = made.env
        task = Task(lambda **more: make_environment(source, trusted=trusted, **extra, **more).env, made.id, made.notes)
    else:
        env = source()
        task = Task(source, env.spec.id if env.spec else type(env.unwrapped).__name__, [])
    if not (env.spec and env.spec.max_episode_steps):
        task.notes.append(f"{task.id} has no time limit, so episodes stop after {STEPS_WITHOUT_A_LIMIT:,} steps.")
    return env, task


def simulator_for(spec: Spec, source: Environment | Callable[[], Any], trusted: bool) -> Simulator:
    """Refuses, before any rollout, an environment that does not fit."""
    extra = contact_arguments(source.id, spec.observation_size) if isinstance(source, Environment) else {}
    env, task = open_task(source, trusted, **extra)
    simulator = Simulator(spec, task.make, task.id, task.notes)
    with env:
        check_fit(spec, env, simulator.id)
        simulator.members = observed_members(spec, env.observation_space, simulator.id)
    return simulator


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Unrelated for different `seed`s, and the same for the first episodes however many follow."""
    return [int(value) for value in np.random.SeedSequence(seed).generate_state(episodes)]


def step_limit(env: Any) -> int:
    return int((env.spec and env.spec.max_episode_steps) or STEPS_WITHOUT_A_LIMIT)


def roll_out(policy: Actor | Act, simulator: Simulator, episodes: int, seed: int) -> np.ndarray:
    """The return of each episode. An `Actor` gets a controller for each; a function maps a batch to its actions."""

    def start(env: Any) -> Step:
        act = _side_by_side(policy, simulator)
        return lambda seen: [simulator.action(env, action) for action in act(seen)]

    return run_episodes(simulator.make, start, episodes, seed, MOST_AT_ONCE)


def run_episodes(
    make: Callable[[], Any], start: Callable[[Any], Step], episodes: int, seed: int, at_once: int
) -> np.ndarray:
    """Return each episode's return. `start` is given an environment before each batch of episodes."""
    seeds, returns = episode_seeds(seed, episodes), np.zeros(episodes)
    with ExitStack() as stack:
        envs = [stack.enter_context(make()) for _ in range(min(episodes, at_once))]
        for first in range(0, episodes, len(envs)):
            running = dict(zip(range(first, episodes), envs, strict=False))
            seen = {episode: env.reset(seed=seeds[episode]) for episode, env in running.items()}
            act = start(envs[0])
            for _ in range(step_limit(envs[0])):
                actions = act({episode: seen[episode] for episode in running})
                for (episode, env), action in zip(list(running.items()), actions, strict=True):
                    observation, reward, terminated, truncated, info = env.step(action)
                    seen[episode] = observation, info
                    returns[episode] += reward
                    if terminated or truncated:
                        del running[episode]
                if not running:
                    break
    return returns


def _side_by_side(policy: Actor | Act, simulator: Simulator) -> Callable[[Seen], np.ndarray]:
    """Acts for several episodes in one batch."""
    if not isinstance(policy, Actor) or not _needs_controllers(policy):
        return lambda seen: policy(np.array([simulator.vector(now) for now, _ in seen.values()], np.float32))
    controllers: dict[int, Controller] = collections.defaultdict(policy.controller)

    def act(seen: Seen) -> np.ndarray:
        named = {controllers[episode]: simulator.named(*now) for episode, now in seen.items()}
        rows = np.concatenate([controller.rows(observation)[0] for controller, observation in named.items()])
        pictures = zip(*(controller.pictures(observation) for controller, observation in named.items()), strict=True)
        return np.asarray(step_together(list(named), rows, [np.concatenate(own) for own in pictures]))

    return act


def _needs_controllers(actor: Actor) -> bool:
    """Otherwise they would only slow it down."""
    spec = actor.spec
    return bool(spec.habits or spec.extras.size or spec.cameras or state_size(actor.design))

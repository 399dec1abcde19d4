"""Simulators that others wrote, each behind a flat float32 observation and a time limit.

With this folder on PYTHONPATH, `gym.make("worlds:CartPole200-v0")` makes one. Heavy packages load on first use.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

Start = tuple[np.ndarray, dict[str, Any]]
Outcome = tuple[np.ndarray, float, bool, bool, dict[str, Any]]
DOOR_KEY_STEPS = 60


def unbounded(size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)


class Stock(gym.Env[np.ndarray, Any]):
    """One of Gymnasium's own simulators. A numbered state is shown one-hot."""

    def __init__(self, entry_point: str, **settings: Any) -> None:
        self.inner: Any = load_env_creator(f"gymnasium.envs.{entry_point}")(**settings)
        space = self.inner.observation_space
        self.one_hots = np.eye(space.n) if isinstance(space, gym.spaces.Discrete) else None
        self.observation_space, self.action_space = unbounded(gym.spaces.flatdim(space)), self.inner.action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        return self._flatten(self.inner.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> Outcome:
        space = self.inner.action_space
        action = int(action) if isinstance(space, gym.spaces.Discrete) else np.clip(action, space.low, space.high)
        state, reward, terminated, _, _ = self.inner.step(action)
        return self._flatten(state), float(reward), bool(terminated), False, {}

    def close(self) -> None:
        self.inner.close()

    def _flatten(self, state: Any) -> np.ndarray:
        return np.array(state if self.one_hots is None else self.one_hots[state], np.float32)


class MinAtar(gym.Env[np.ndarray, np.int64]):
    """A MinAtar game with sticky actions and its minimal action set. It shows the 10 x 10 screen's channels."""

    def __init__(self, game: str) -> None:
        from minatar import Environment

        self.game = Environment(game)
        self.buttons = self.game.minimal_action_set()
        self.observation_space = unbounded(self.game.state().size)
        self.action_space = gym.spaces.Discrete(len(self.buttons))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.game.seed(int(self.np_random.integers(2**31)))
        self.game.reset()
        self.game.last_action = 0  # or the last episode's final action could stick
        return self._observe(), {}

    def step(self, action: np.int64) -> Outcome:
        reward, terminated = self.game.act(self.buttons[int(action)])
        return self._observe(), float(reward), bool(terminated), False, {}

    def _observe(self) -> np.ndarray:
        return np.array(self.game.state().ravel(), np.float32)


class DcMotor(gym.Env[np.ndarray, np.int64]):
    """Current control of a DC motor by four switching states. It shows the current and its reference."""

    def __init__(self) -> None:
        import gym_electric_motor

        # Positive rewards, so that ending an episode by overcurrent is never a gain.
        settings = {"visualization": (), "reward_function": {"bias": "positive"}}
        self.drive = gym_electric_motor.make("Finite-CC-PermExDc-v0", **settings).unwrapped
        self.current = self.drive.state_names.index("i")
        self.observation_space, self.action_space = unbounded(2), gym.spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        return self._observe(*self.drive.reset(seed=int(self.np_random.integers(2**31)))[0]), {}

    def step(self, action: np.int64) -> Outcome:
        readings, reward, terminated, _, _ = self.drive.step(int(action))
        return self._observe(*readings), float(reward), bool(terminated), False, {}

    def _observe(self, state: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return np.array([state[self.current], reference[0]], np.float32)


class DoorKey(gym.Env[np.ndarray, np.int64]):
    """MiniGrid's 6 x 6 DoorKey, seen from above. The actions are left, right, forward, pick up and toggle.

    It shows five 4 x 4 planes [x, y] (agent, walls, key, shut door, open door), then the heading, one-hot.
    """

    def __init__(self) -> None:
        from minigrid.envs import DoorKeyEnv

        # The agent's own view is not used, and the smallest is the cheapest.
        self.maze: Any = DoorKeyEnv(size=6, max_steps=DOOR_KEY_STEPS, agent_view_size=3)
        self.observation_space, self.action_space = unbounded(84), gym.spaces.Discrete(5)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.maze.reset(seed=seed)
        return self._observe(), {}

    def step(self, action: np.int64) -> Outcome:
        _, reward, terminated, _, _ = self.maze.step((0, 1, 2, 3, 5)[int(action)])
        return self._observe(), float(reward), bool(terminated), False, {}

    def _observe(self) -> np.ndarray:
        observation = np.zeros(84, np.float32)
        planes = observation[:80].reshape(5, 4, 4)
        planes[0, self.maze.agent_pos[0] - 1, self.maze.agent_pos[1] - 1] = observation[80 + self.maze.agent_dir] = 1
        for x, y in np.ndindex(4, 4):
            thing = self.maze.grid.get(x + 1, y + 1)
            if thing is not None and thing.type != "goal":
                planes[3 + thing.is_open if thing.type == "door" else 1 + (thing.type == "key"), x, y] = 1
        return observation


class Bandit(gym.Env[np.ndarray, np.int64]):
    """A table bundled with scikit-learn as a contextual bandit: naming a row's class pays 1.

    Every third row is kept for evaluation and the others for `logging`, so that memorising a log earns nothing.
    """

    def __init__(self, table: str, logging: bool = False) -> None:
        from sklearn import datasets

        rows, labels = getattr(datasets, f"load_{table}")(return_X_y=True)
        used = (np.arange(len(rows)) % 3 > 0) == logging
        self.rows, self.labels = rows[used].astype(np.float32), labels[used]
        self.observation_space, self.action_space = unbounded(rows.shape[1]), gym.spaces.Discrete(labels.max() + 1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Start:
        super().reset(seed=seed)
        self.row = self.np_random.integers(len(self.rows))
        return self.rows[self.row].copy(), {}

    def step(self, action: np.int64) -> Outcome:
        return self.rows[self.row].copy(), float(int(action) == self.labels[self.row]), True, False, {}


class World(NamedTuple):
    make: Callable[..., gym.Env[np.ndarray, Any]]
    time_limit: int
    credit: str


LANDER = "box2d.lunar_lander:LunarLander"
# No name is one of Gymnasium's own, which registering would replace or call out of date.
WORLDS = {
    "CartPole200": World(
        partial(Stock, "classic_control.cartpole:CartPoleEnv"), 200, "CartPole (Barto, Sutton, Anderson; Gymnasium)"
    ),
    "Lake": World(partial(Stock, "toy_text.frozen_lake:FrozenLakeEnv"), 100, "FrozenLake, slippery (Gymnasium)"),
    "Digits": World(partial(Bandit, "digits"), 1, "Handwritten digits (Alpaydin, Kaynak; scikit-learn)"),
    "Invaders": World(partial(MinAtar, "space_invaders"), 150, "MinAtar Space Invaders (Young, Tian)"),
    "Lander": World(partial(Stock, LANDER), 350, "LunarLander (Klimov; Gymnasium)"),
    "Throttle": World(partial(Stock, LANDER, continuous=True), 350, "LunarLander, continuous (Klimov; Gymnasium)"),
    "Swimmer200": World(partial(Stock, "mujoco.swimmer_v5:SwimmerEnv"), 200, "Swimmer (Coulom; Gymnasium, MuJoCo)"),
    "Car": World(partial(Stock, "classic_control.mountain_car:MountainCarEnv"), 200, "MountainCar (Moore; Gymnasium)"),
    "Cliff": World(
        partial(Stock, "toy_text.cliffwalking:CliffWalkingEnv", is_slippery=True),
        150,
        "CliffWalking, slippery (Sutton, Barto; Gymnasium)",
    ),
    "Asterix": World(partial(MinAtar, "asterix"), 200, "MinAtar Asterix (Young, Tian)"),
    "DcMotor": World(DcMotor, 100, "DC motor, finite switching (Paderborn University; gym-electric-motor)"),
    "DoorKey": World(DoorKey, DOOR_KEY_STEPS, "MiniGrid DoorKey (Chevalier-Boisvert and others)"),
    "Biopsy": World(
        partial(Bandit, "breast_cancer"), 1, "Wisconsin breast cancer (Wolberg, Street, Mangasarian; scikit-learn)"
    ),
    "DoublePole": World(
        partial(Stock, "mujoco.inverted_double_pendulum_v5:InvertedDoublePendulumEnv"),
        100,
        "InvertedDoublePendulum (Gymnasium, MuJoCo)",
    ),
    "Pusher100": World(partial(Stock, "mujoco.pusher_v5:PusherEnv"), 100, "Pusher (Gymnasium, MuJoCo)"),
}

for _name, _world in WORLDS.items():
    if f"{_name}-v0" not in gym.registry:
        gym.register(f"{_name}-v0", _world.make, max_episode_steps=_world.time_limit, disable_env_checker=True)

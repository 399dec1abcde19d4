"""Two small tasks unlike the suite's others. `python benchmarks/own_tasks.py FOLDER` writes their logs.

shop   a buyer orders 0 to 3 crates a day, which come two days later and spoil; demand drifts, and is not theirs to move
ferry  a boat crosses a current, with an island in the way; two good pilots pass it on opposite sides
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import h5py
import numpy as np

Operator = Callable[[np.ndarray, np.random.Generator], Any]
Outcome = tuple[np.ndarray, float, bool, bool, dict[str, Any]]
CRATE, SHOP_DAYS, FERRY_STEPS = 5.0, 60, 80
ISLAND, ISLAND_RADIUS, FAR_BANK = np.array([0.0, 2.0]), 0.7, 4.0


class Shop(gym.Env[np.ndarray, np.int64]):
    """It shows the stock, the two deliveries to come, and the forecast of demand."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float32)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.usual = self.forecast = self.np_random.uniform(3, 11)
        self.stock, self.coming = self.np_random.uniform(0, 15), [CRATE, CRATE]
        return self._seen(), {}

    def step(self, action: np.int64) -> Outcome:
        sold = min(self.stock, max(0.0, self.forecast + self.np_random.normal(0, 1)))
        self.stock = 0.85 * (self.stock - sold) + self.coming[0]
        self.coming = [self.coming[1], CRATE * int(action)]
        self.forecast += 0.15 * (self.usual - self.forecast) + self.np_random.normal(0, 0.7)
        return self._seen(), float(2 * sold - self.coming[1] - 0.05 * self.stock), False, False, {}

    def _seen(self) -> np.ndarray:
        return np.array([self.stock, *self.coming, self.forecast], np.float32)


def buyer(days_of_cover: float, seen: np.ndarray, random: np.random.Generator) -> int:
    wanted = days_of_cover * seen[3] - seen[:3].sum() + random.normal(0, 2)
    return int(np.clip(round(wanted / CRATE), 0, 3))


class Ferry(gym.Env[np.ndarray, np.ndarray]):
    """It shows the boat's place and speed, and the current. Running aground, or reaching the far bank, is the end."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float32)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.place, self.speed = np.array([self.np_random.uniform(-0.2, 0.2), 0.0]), np.zeros(2)
        self.current = self.np_random.uniform(-0.2, 0.2)
        return self._seen(), {}

    def step(self, action: np.ndarray) -> Outcome:
        self.speed += 0.3 * (np.clip(action, -1, 1) - self.speed)
        self.place += 0.15 * (self.speed + np.array([self.current, 0]))
        aground, across = np.linalg.norm(self.place - ISLAND) < ISLAND_RADIUS, self.place[1] >= FAR_BANK
        reward = -1 - 100 * aground + across * (50 - 20 * abs(self.place[0]))
        return self._seen(), float(reward), bool(aground or across), False, {}

    def _seen(self) -> np.ndarray:
        return np.array([*self.place, *self.speed, self.current], np.float32)


def pilot(berth: float, pace: float, seen: np.ndarray, random: np.random.Generator) -> np.ndarray:
    course = berth if seen[1] < ISLAND[1] + 0.2 else 0.0
    steering = np.array([2 * (course - seen[0]) - 0.5 * seen[2] - seen[4], pace])
    return np.asarray(np.clip(steering + random.normal(0, 0.15, 2), -1, 1), np.float32)


OPERATORS: dict[str, list[Operator]] = {
    "Shop-v0": [partial(buyer, days) for days in (2.2, 3.4, 5.5)],
    "Ferry-v0": [partial(pilot, *way) for way in ((1.0, 0.9), (-1.0, 0.9), (1.8, 0.5), (-0.7, 0.4))],
}
gym.register("Shop-v0", f"{__name__}:Shop", max_episode_steps=SHOP_DAYS)
gym.register("Ferry-v0", f"{__name__}:Ferry", max_episode_steps=FERRY_STEPS)


def write_log(path: Path, env_id: str, episodes: int = 360) -> None:
    env, random, operators = gym.make(env_id), np.random.default_rng(0), OPERATORS[env_id]
    rows, returns = [], np.zeros(episodes)
    for episode in range(episodes):
        seen, over = env.reset(seed=50_000 + episode)[0], False
        while not over:
            action = operators[episode % len(operators)](seen, random)
            after, reward, terminated, truncated, _ = env.step(action)
            rows.append((seen, action, reward, terminated, truncated))
            seen, over = after, terminated or truncated
            returns[episode] += float(reward)
    with h5py.File(path, "w") as file:
        names = ("observations", "actions", "rewards", "terminals", "timeouts")
        for name, column in zip(names, zip(*rows, strict=True), strict=True):
            file[name] = np.array(column)
    print(f"{path}: the operators return {returns.reshape(-1, len(operators)).mean(0).round(1).tolist()}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_log(Path(sys.argv[1]) / "shop.hdf5", "Shop-v0")
    write_log(Path(sys.argv[1]) / "ferry.hdf5", "Ferry-v0")

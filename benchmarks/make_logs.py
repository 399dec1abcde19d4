"""Write the logs of the wide benchmark: scripted controllers of mixed quality on the simulators of worlds.py.

    pip install "gymnasium[box2d,mujoco]" h5py minatar gym-electric-motor minigrid scikit-learn
    python benchmarks/make_logs.py FOLDER [NAME ...] [--measure]

Each log is FOLDER/NAME.hdf5, seeded and in D4RL's layout; one that is already there is kept. `--measure` also rewrites
the logs' entries in scales.json. A score is 0 at `log_mean` and 100 at `ceiling`. Sealed logs are for checking a
finished recipe, never for choosing one.

noisy    one controller, with noise or mistakes
rare     a rare expert among flawed controllers
random   mostly random actions
luck     returns that owe more to starts and chance than to who acted
few      only 15 episodes
flawed   several flawed controllers, and no expert
bandit   one-step episodes
skewed   one-step episodes, by a policy that favours a few actions
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import controllers as c
import gymnasium as gym
import h5py
import numpy as np
from worlds import WORLDS

Controller = Callable[[np.ndarray], Any]
Row = tuple[np.ndarray, Any, np.float32, bool, bool]
COLUMNS = ("observations", "actions", "rewards", "terminals", "timeouts")
SCALES = Path(__file__).with_name("scales.json")
LOG_SEED, SCALE_SEED = 1_000_000, 5_000_000  # evaluations use seeds below 100,000
FEW_EPISODES = 15


class Actor(NamedTuple):
    controller: Controller
    mistakes: float = 0.0  # chance of a uniform random action
    noise: float = 0.0  # Gaussian, in half widths of the action's range
    turns: int = 1  # episodes in each round of the log's actors

    def act(self, observation: np.ndarray, space: Any, random: np.random.Generator) -> Any:
        slips = random.random() < self.mistakes
        if isinstance(space, gym.spaces.Discrete):
            return int(random.integers(space.n) if slips else self.controller(observation))
        if slips:
            return random.uniform(space.low, space.high).astype(np.float32)
        action = self.controller(observation) + random.normal(0, self.noise * (space.high - space.low) / 2)
        return np.clip(action, space.low, space.high).astype(np.float32)


class Task(NamedTuple):
    """A simulator and its logs, which are named by mixture."""

    world: str
    best: Controller | None  # None for a bandit, whose optimum is 1
    episodes: int  # to evaluate a policy on
    logs: dict[str, list[Actor]]
    steps: int = 30_000  # at most, in a log
    sealed: bool = False


def pole(*gains: float) -> Controller:
    return partial(c.balance_pole, gains=gains)


lake, cliff = partial(c.walk_grid, world="Lake"), partial(c.walk_grid, world="Cliff", discount=1.0)
throttle = partial(c.land, continuous=True)

TASKS = {
    "cartpole": Task(
        "CartPole200",
        c.balance_pole,
        100,
        {
            "noisy": [Actor(c.balance_pole, 0.7)],
            "rare": [
                Actor(c.balance_pole, 0.05),
                Actor(pole(0, 0, 1, 0), 0.1, turns=12),
                Actor(pole(-1, -1.5, 1, 0.5), 0.1, turns=7),
            ],
            "few": [Actor(c.balance_pole, 0.45), Actor(pole(0, 0, 1, 0), 0.1), Actor(pole(0, 0, 0, 1), 0.5)],
        },
        steps=20_000,
    ),
    "lake": Task(
        "Lake",
        lake,
        450,
        {
            "luck": [Actor(lake, 0.15), Actor(lake, 0.3), Actor(partial(lake, discount=0.8), 0.15)],
            "random": [Actor(lake, 1.0, turns=3), Actor(lake, 0.6)],
            "rare": [
                Actor(lake, 0.02),
                Actor(partial(lake, slips=False), 0.2, turns=12),
                Actor(partial(c.constant, action=1), 0.4, turns=7),
            ],
        },
    ),
    "digits": Task(
        "Digits",
        None,
        2000,
        {
            "bandit": [Actor(partial(c.nearest_mean, world="Digits", examples=1), 0.7)],
            "skewed": [
                Actor(partial(c.constant, action=3), 0.2, turns=6),
                Actor(partial(c.constant, action=8), 0.2, turns=3),
                Actor(partial(c.nearest_mean, world="Digits", examples=1), 0.2),
            ],
        },
        steps=10_000,
    ),
    "invaders": Task(
        "Invaders",
        c.shoot_invaders,
        130,
        {
            "noisy": [Actor(c.shoot_invaders, 0.5)],
            "flawed": [
                Actor(partial(c.shoot_invaders, caution=0), 0.15),
                Actor(partial(c.shoot_invaders, chases=False), 0.3),
                Actor(partial(c.shoot_invaders, lead=-3), 0.3),
            ],
        },
        steps=20_000,
    ),
    "lander": Task(
        "Lander",
        c.land,
        90,
        {
            "flawed": [
                Actor(partial(c.land, drift=0.45), 0.1),
                Actor(partial(c.land, sink=0.5), 0.1),
                Actor(partial(c.land, sink=-0.25), 0.1),
            ]
        },
    ),
    "throttle": Task("Throttle", throttle, 60, {"noisy": [Actor(throttle, 0.45, 0.3)]}),
    "swimmer": Task(
        "Swimmer200",
        c.swim,
        50,
        {
            "random": [Actor(c.swim, 1.0), Actor(c.swim, 0.7)],
            "few": [Actor(c.swim, noise=0.8), Actor(partial(c.swim, effort=0.4), noise=0.3), Actor(c.swim, 0.6)],
        },
    ),
    "car": Task(
        "Car",
        c.rock_car,
        100,
        {
            "rare": [
                Actor(c.rock_car, 0.05),
                Actor(partial(c.rock_car, coast=0.015), 0.2, turns=6),
                Actor(partial(c.constant, action=2), 0.3, turns=5),
            ],
            "few": [Actor(c.rock_car, 0.2), Actor(c.rock_car, 0.45), Actor(partial(c.rock_car, coast=0.025), 0.1)],
        },
        sealed=True,
    ),
    "cliff": Task(
        "Cliff",
        cliff,
        300,
        {
            "noisy": [Actor(cliff, 0.4)],
            "luck": [Actor(cliff, 0.1), Actor(cliff, 0.15), Actor(cliff, 0.2)],
        },
        sealed=True,
    ),
    "asterix": Task(
        "Asterix",
        c.collect_gold,
        110,
        {
            "random": [Actor(c.collect_gold, 1.0), Actor(c.collect_gold, 0.7)],
            "flawed": [
                Actor(partial(c.collect_gold, caution=0), 0.1),
                Actor(partial(c.collect_gold, sight=2), 0.1),
                Actor(c.collect_gold, 0.4),
            ],
        },
        sealed=True,
    ),
    "dcmotor": Task(
        "DcMotor",
        c.switch_motor,
        120,
        {
            "noisy": [Actor(c.switch_motor, 0.5)],
            "luck": [Actor(partial(c.switch_motor, gain=gain), 0.15) for gain in (0.4, 0.5, 0.6)],
        },
        steps=20_000,
        sealed=True,
    ),
    "doorkey": Task(
        "DoorKey", c.open_door, 120, {"random": [Actor(c.open_door, 1.0), Actor(c.open_door, 0.7)]}, sealed=True
    ),
    "biopsy": Task(
        "Biopsy",
        None,
        2000,
        {"bandit": [Actor(partial(c.threshold, column=1, limit=19.0), 0.3)]},
        steps=2000,
        sealed=True,
    ),
    "doublepole": Task(
        "DoublePole",
        c.balance_double_pole,
        110,
        {
            "rare": [
                Actor(c.balance_double_pole, noise=0.03),
                Actor(partial(c.balance_double_pole, gain=0.4), noise=0.1, turns=12),
                Actor(partial(c.balance_double_pole, damping=0.4), noise=0.1, turns=12),
            ],
            "few": [Actor(c.balance_double_pole, noise=noise) for noise in (0.15, 0.25, 0.35)],
        },
        steps=20_000,
        sealed=True,
    ),
    "pusher": Task(
        "Pusher100",
        c.push,
        100,
        {"luck": [Actor(partial(c.push, stiffness=stiffness), noise=0.15) for stiffness in (1.5, 2.0, 2.5)]},
        sealed=True,
    ),
}
LOGS = {f"{name}-{mixture}": (task, mixture) for name, task in TASKS.items() for mixture in task.logs}


def play(env: gym.Env[np.ndarray, Any], actor: Actor, seed: int) -> list[Row]:
    """Return one episode's rows, in the order of COLUMNS."""
    random = np.random.default_rng([seed, 7])  # a stream apart from the simulator's
    observation, over = env.reset(seed=seed)[0], False
    rows = []
    while not over:
        action = actor.act(observation, env.action_space, random)
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, np.float32(float(reward)), terminated, truncated and not terminated))
        observation, over = following, terminated or truncated
    return rows


def make_logging_env(task: Task) -> gym.Env[np.ndarray, Any]:
    env_id = f"{task.world}-v0"
    return gym.make(env_id) if task.best else gym.make(env_id, logging=True)


def write_log(path: Path, task: Task, mixture: str) -> None:
    """Write whole episodes, by actors who take turns in a shuffled order."""
    env, random = make_logging_env(task), np.random.default_rng(0)
    actors = [actor for actor in task.logs[mixture] for _ in range(actor.turns)]
    first_seed = LOG_SEED + 100_000 * list(task.logs).index(mixture)
    rows: list[Row] = []
    for number in range(FEW_EPISODES) if mixture == "few" else count():
        if number % len(actors) == 0:
            order = random.permutation(len(actors))
        episode = play(env, actors[order[number % len(actors)]], first_seed + number)
        if len(rows) + len(episode) > task.steps:
            break
        rows += episode
    unfinished = path.with_suffix(".partial")
    with h5py.File(unfinished, "w") as file:
        for name, column in zip(COLUMNS, zip(*rows, strict=True), strict=True):
            file.create_dataset(name, data=np.array(column), compression="gzip")
    unfinished.replace(path)


def mean_return(env: gym.Env[np.ndarray, Any], actor: Actor, episodes: int) -> float:
    return sum(float(row[2]) for number in range(episodes) for row in play(env, actor, SCALE_SEED + number)) / episodes


def measure_ceiling(task: Task) -> float:
    # Four evaluations' worth of episodes, since the ceiling's error enters every score.
    return mean_return(make_logging_env(task), Actor(task.best), 4 * task.episodes) if task.best else 1.0


def measure_scale(path: Path, task: Task, mixture: str, ceiling: float) -> dict[str, Any]:
    """Return a log's entry in scales.json."""
    env = make_logging_env(task)
    with h5py.File(path) as file:
        log_mean = file["rewards"][:].sum(dtype=float) / (file["terminals"][:] | file["timeouts"][:]).sum()
    return {
        "env": f"worlds:{task.world}-v0",
        "simulator": WORLDS[task.world].credit,
        "mixture": mixture,
        "discrete": isinstance(env.action_space, gym.spaces.Discrete),
        "sealed": task.sealed,
        "episodes": task.episodes,
        "log_mean": round(float(log_mean), 4),
        "ceiling": round(ceiling, 4),
        "best_controller": round(max(mean_return(env, actor, task.episodes) for actor in task.logs[mixture]), 4),
    }


def save_scale(name: str, entry: dict[str, Any]) -> None:
    scales = (json.loads(SCALES.read_text()) if SCALES.exists() else {}) | {name: entry}
    unfinished = SCALES.with_suffix(".partial")
    unfinished.write_text(json.dumps({log: scales[log] for log in LOGS if log in scales}, indent=1) + "\n")
    unfinished.replace(SCALES)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"all by default: {' '.join(LOGS)}")
    parser.add_argument("--measure", action="store_true", help="rewrite these logs' entries in scales.json")
    options = parser.parse_intermixed_args(argv)
    if unknown := sorted(set(options.names) - set(LOGS)):
        parser.error(f"no log is named {', '.join(unknown)}; the names are {' '.join(LOGS)}")
    options.folder.mkdir(parents=True, exist_ok=True)
    ceilings: dict[str, float] = {}
    for name in options.names or LOGS:
        (task, mixture), path = LOGS[name], options.folder / f"{name}.hdf5"
        if not path.exists():
            write_log(path, task, mixture)
        if options.measure:
            if task.world not in ceilings:
                ceilings[task.world] = measure_ceiling(task)
            save_scale(name, measure_scale(path, task, mixture, ceilings[task.world]))
        print(path, flush=True)


if __name__ == "__main__":
    main()

"""The benchmark logs, as files in one folder, and how a policy is scored on each.

The simulators that are neither Gymnasium's nor in this folder must be importable: as the modules `tasks` and `plant`,
and `suite` for the seven logs with capitals.
"""

import importlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path

import gymnasium
import numpy as np

import coil_tf
from coil_tf.base.files import Json
from coil_tf.data.dataset import renamed
from coil_tf.data.summary import best_return
from coil_tf.policies.memory import state_size

WORK = Path(__file__).parent / "work"
EVALUATION_SEED, FIRST_DAY = 900, 10_000


@dataclass(frozen=True)
class Task:
    """A score is 0 at `floor`, by default the log's mean, and 100 at `ceiling`, by default the mean of its best 1%."""

    env: str
    episodes: int = 20
    ceiling: float | None = None
    floor: float | None = None
    reading: Json = field(default_factory=dict)
    sealed: bool = False


LOCOMOTION = {
    "hopper-final": Task("Hopper-v5"),
    "walker2d-final": Task("Walker2d-v5"),
    "halfcheetah-final": Task("HalfCheetah-v5", 5),
    "hopper-replay": Task("Hopper-v5"),
    "walker2d-replay": Task("Walker2d-v5"),
    "hopper-medium": Task("Hopper-v4"),
    "walker2d-medium": Task("Walker2d-v4"),
    "hopper-medium-expert": Task("Hopper-v4"),
    "walker2d-few-experts": Task("Walker2d-v5"),
}
ROOM = Task("plant:Room-v0", 200, -10.37, -17.66, {"action": "Valve,Boost"})  # the floor is its operators' mean
OTHER_KINDS = {
    "pendulum": Task("Pendulum-v1", 200, -140),
    "dmsd": Task("tasks:DMSD-v0", 200, 849.5),
    "maze": Task("tasks:Maze-v0", 100, 142.2),
    "clean": ROOM,
    "fronts": replace(ROOM, reading={}),
    "month": ROOM,
    "cart": Task("plant:Cart-v0", 200, -1.88),
    "shop": Task("own_tasks:Shop-v0", 200, 300),
    "ferry": Task("own_tasks:Ferry-v0", 200, 16.4),
    "pusht-human": Task("tasks:PushT-v0", 100, 1, 0),
    "pusht-pixels": Task("tasks:PushTPixels-v0", 100, 1, 0, {"pictures": True}),
}
SEVEN = {
    "Cab": Task("suite:Cab-v0", 200, 7.93),
    "Cards": Task("suite:Cards-v0", 6000, -0.0505),
    "Swing": Task("suite:Swing-v0", 100, -82.655),
    "Hill": Task("suite:Hill-v0", 150, 98.384),
    "Arm": Task("suite:Arm-v0", 100, -3.9809),
    "Breakout": Task("suite:Breakout-v0", 100, 24.2),
    "Motor": Task("suite:Motor-v0", 120, 198.0917),
}
SCRIPTED = {
    name: Task(own["env"], own["episodes"], own["ceiling"], sealed=own["sealed"])
    for name, own in json.loads(Path(__file__).with_name("scales.json").read_text()).items()
}
TASKS = LOCOMOTION | OTHER_KINDS | SEVEN | SCRIPTED


def source(folder: Path, name: str) -> Path | None:
    """`NAME.hdf5`, `NAME.csv`, or the folder `NAME` that `coil-tf collect` wrote."""
    return next((path for suffix in ("", ".hdf5", ".csv") if (path := folder / f"{name}{suffix}").exists()), None)


def load(folder: Path, name: str) -> coil_tf.Dataset:
    """Under the suite's name, even if the cache has given it to other data.

    Only Gymnasium's own environments are named, so the other logs train as they would for a user without a simulator.
    """
    task = TASKS[name]
    env = None if ":" in task.env else task.env
    return renamed(coil_tf.load_dataset(source(folder, name) or folder / name, env=env, **task.reading), name)


def true_returns(actor: coil_tf.Actor, name: str) -> np.ndarray:
    """Every policy meets the same episodes."""
    task = TASKS[name]
    if task.env == ROOM.env:
        return _days_in_the_room(actor, task.episodes)
    return np.array(coil_tf.evaluate(actor, task.env, episodes=task.episodes, seed=EVALUATION_SEED).returns)


def _days_in_the_room(actor: coil_tf.Actor, days: int) -> np.ndarray:
    """On the days that its operators' costs are known for."""
    rooms = [gymnasium.make(ROOM.env).unwrapped for _ in range(days)]
    seen, returns = [room.reset(seed=FIRST_DAY + day)[0] for day, room in enumerate(rooms)], np.zeros(days)
    controllers = [actor.controller() for _ in rooms] if state_size(actor.design) else []
    for _ in range(importlib.import_module("plant").STEPS):
        actions = [act(own) for act, own in zip(controllers, seen, strict=False)] or actor(np.array(seen))
        steps = [room.step(action) for room, action in zip(rooms, actions, strict=True)]
        seen, returns = [step[0] for step in steps], returns + [float(step[1]) for step in steps]
    return returns


def scale(dataset: coil_tf.Dataset, name: str) -> tuple[float, float]:
    """Return the returns that score 0 and 100."""
    task = TASKS[name]
    assert dataset.returns is not None
    floor = float(dataset.returns.mean()) if task.floor is None else task.floor
    return floor, best_return(dataset) if task.ceiling is None else task.ceiling

"""The benchmark logs, as files in one folder, and how a policy is scored on each.

The simulators of the logs that are not Gymnasium's must be importable, as the modules `tasks` and `plant`.
"""

import dataclasses
import importlib
from dataclasses import dataclass, field
from pathlib import Path

import coil_tf
from coil_tf.base.files import Json
from coil_tf.data.dataset import renamed

WORK = Path(__file__).parent / "work"


@dataclass(frozen=True)
class Task:
    env: str
    episodes: int = 20
    scale: tuple[float, float] | None = None  # the returns that score 0 and 100; without, a score is a return
    reading: Json = field(default_factory=dict)
    log_return: float | None = None  # the log's mean on the simulator's scale, where its rewards have another


LOCOMOTION = {
    "hopper-final": Task("Hopper-v5"),
    "walker2d-final": Task("Walker2d-v5"),
    "hopper-replay": Task("Hopper-v5"),
    "walker2d-replay": Task("Walker2d-v5"),
    "hopper-medium": Task("Hopper-v4"),
    "walker2d-medium": Task("Walker2d-v4"),
    "hopper-medium-expert": Task("Hopper-v4"),
    "walker2d-few-experts": Task("Walker2d-v5"),
}
ROOM = Task("plant:Room-v0", 200, reading={"action": "Valve,Boost"})
TASKS = LOCOMOTION | {
    "pendulum": Task("Pendulum-v1", 200),
    "dmsd": Task("tasks:DMSD-v0", 200, (30.6, 849.5)),
    "maze": Task("tasks:Maze-v0", 200, (1.7, 142.2)),
    "clean": ROOM,
    "fronts": dataclasses.replace(ROOM, reading={}),
    "month": ROOM,
    "cart": Task("plant:Cart-v0", 200),
    "pusht-human": Task("tasks:PushT-v0", 100, (0, 1), log_return=0.94),
    "pusht-pixels": Task("tasks:PushTPixels-v0", 100, (0, 1), {"pictures": True}, 0.94),
    "shop": Task("own_tasks:Shop-v0", 200),
    "ferry": Task("own_tasks:Ferry-v0", 200),
    "reacher": Task("Reacher-v5", 200),
    "halfcheetah-final": Task("HalfCheetah-v5"),
}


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


def true_return(run: coil_tf.Run, name: str) -> float:
    task = TASKS[name]
    if task.env == ROOM.env:  # on the days that its operators' costs are known for
        return -float(importlib.import_module("plant").score(run.actor.controller())[0])
    returns = coil_tf.evaluate(run, task.env, episodes=task.episodes, seed=run.settings["seed"]).mean_return
    assert returns is not None
    return returns


def score(run: coil_tf.Run, name: str, mean_return: float) -> float:
    """A body's runs from a random policy (0) to the mean return of the log's best 1% of episodes (100)."""
    scale = TASKS[name].scale or (run.reference_scores and (run.reference_scores[0], run.data["best_return"]))
    return 100 * (mean_return - scale[0]) / (scale[1] - scale[0]) if scale else mean_return

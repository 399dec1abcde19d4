"""Three tasks of a Panda arm in one LeRobot log: one policy, against three separate ones and plain cloning.

It needs `pip install panda-gym`, whose PandaPickAndPlace-v3 is the simulator. All tasks start alike, so only their text
tells them apart. A script demonstrates them, with noise and with pauses. Finished runs are kept under --out.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import panda_gym  # noqa: F401
import pandas as pd
from catalogue import WORK

import coil_tf
from coil_tf.base.files import Json, write_json
from coil_tf.experiments.tables import markdown_table

TASKS = ("touch the target", "bring the cube to the target", "lift the cube")
STATE = "observation.state"
DEMONSTRATIONS, TRIALS, STEPS = 60, 30, 50  # the first two for each task
NEAR, LIFTED = 0.05, 0.15  # metres; the first is the simulator's own
NOISE, PAUSE_CHANCE = 0.1, 0.02
FIRST_TRIAL_SEED = 10_000

Act = Callable[[np.ndarray], np.ndarray]


def state_of(observation: Json) -> np.ndarray:
    """Return the places of the hand, the cube and the target, and the fingers' width."""
    hand, width = observation["observation"][:3], observation["observation"][6:7]
    return np.concatenate([hand, observation["achieved_goal"], observation["desired_goal"], width])


def is_done(task: int, state: np.ndarray) -> bool:
    hand, cube, target = state[:9].reshape(3, 3)
    return bool([np.linalg.norm(hand - target) < NEAR, np.linalg.norm(cube - target) < NEAR, cube[2] > LIFTED][task])


def script(task: int, state: np.ndarray) -> np.ndarray:
    hand, cube, target = state[:9].reshape(3, 3)
    if task == 0:
        goal, fingers = target, 0.0
    elif np.linalg.norm(hand - cube) > 0.02:  # come down on it from above
        goal, fingers = cube + [0, 0, min(0.08, 2 * np.linalg.norm((hand - cube)[:2]))], 0.5
    elif state[9] > 0.05:
        goal, fingers = cube, -0.5
    else:
        goal, fingers = target if task == 1 else np.array([*hand[:2], LIFTED + 0.05]), -0.5
    return np.append(np.clip(10 * (goal - hand), -0.6, 0.6), fingers)


def demonstrator(task: int, random: np.random.Generator) -> Act:
    """It hesitates at the start, and now and then on the way. Meanwhile the fingers keep their grip."""
    waiting, fingers = int(random.integers(10, 30)), 0.0

    def act(state: np.ndarray) -> np.ndarray:
        nonlocal waiting, fingers
        waiting = waiting or int(random.integers(8, 16)) * (random.random() < PAUSE_CHANCE)
        if waiting:
            waiting -= 1
            return np.array([0, 0, 0, fingers])
        action = script(task, state) + np.append(random.normal(0, NOISE, 3), 0)
        fingers = action[3]
        return action

    return act


def run_episode(
    env: Any, task: int, act: Act, seed: int, steps: int
) -> tuple[list[np.ndarray], list[np.ndarray], bool]:
    """Return the states, the actions, and whether the task was done within so many steps."""
    state, states, actions = state_of(env.reset(seed=seed)[0]), list[np.ndarray](), []
    while len(states) < steps and not (states and is_done(task, state)):
        states.append(state)
        actions.append(np.asarray(act(state), np.float32))
        state = state_of(env.step(actions[-1])[0])
    return states, actions, is_done(task, state)


def write_log(folder: Path, tables: list[pd.DataFrame]) -> None:
    for part in ("data", "meta"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    pd.concat(tables, ignore_index=True).to_parquet(folder / "data/file-000.parquet")
    lines = (json.dumps({"task_index": index, "task": text}) + "\n" for index, text in enumerate(TASKS))
    (folder / "meta/tasks.jsonl").write_text("".join(lines))
    write_json(folder / "meta/info.json", {"fps": 25, "features": {STATE: {"dtype": "float32"}}})


def record(env: Any, out: Path) -> None:
    """Write the log of all tasks, and one of each. As a person would, it records a failed attempt again."""
    random, tables = np.random.default_rng(0), list[pd.DataFrame]()
    while len(tables) < DEMONSTRATIONS * len(TASKS):
        task, seed = len(tables) % len(TASKS), int(random.integers(FIRST_TRIAL_SEED))
        states, actions, done = run_episode(env, task, demonstrator(task, random), seed, 3 * STEPS)
        columns = {STATE: states, "action": actions, "frame_index": range(len(states)), "task_index": task}
        tables += [pd.DataFrame(columns).assign(episode_index=len(tables))] if done else []
    for task in range(len(TASKS)):
        write_log(out / f"log-{task}", tables[task :: len(TASKS)])
    write_log(out / "log-all", tables)


def success_rate(env: Any, task: int, actor: coil_tf.Actor | None) -> float:
    """Without an actor, that of the script, with neither noise nor pauses."""

    def trial(seed: int) -> bool:
        control = actor.controller() if actor else None

        def act(state: np.ndarray) -> np.ndarray:
            return control({STATE: state, "task": TASKS[task]}) if control else script(task, state)

        return run_episode(env, task, act, seed, STEPS)[2]

    return 100 * float(np.mean([trial(FIRST_TRIAL_SEED + seed) for seed in range(TRIALS)]))


def measure(env: Any, out: Path, name: str, log: str, tasks: list[int], options: Json | None) -> Json:
    if not (file := out / f"{name}.json").exists():
        started, run = time.process_time(), None
        if options is not None:
            run = coil_tf.train(out / f"log-{log}", out=out / name, resume=True, **options)
        rates = [success_rate(env, task, run.actor if run else None) for task in tasks]
        level = run.verdict["level"] if run and run.verdict else ""
        write_json(file, {"rates": rates, "verdict": level, "seconds": time.process_time() - started})
    return dict(json.loads(file.read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=WORK / "manipulation")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    out, seed, every = arguments.out, {"seed": arguments.seed}, list(range(len(TASKS)))
    env = gymnasium.make("PandaPickAndPlace-v3").unwrapped
    if not (out / "log-all/meta/info.json").exists():
        record(env, out)
    plain = seed | {"method": "bc", "recipe": "curriculum"}
    rows: dict[str, list[tuple[str, str, list[int], Json | None]]] = {
        "the script": [("script", "", every, None)],
        "one policy": [(f"one-{arguments.seed}", "all", every, seed)],
        "plain cloning, told the task": [(f"plain-{arguments.seed}", "all", every, plain)],
        "three policies": [(f"task-{task}-{arguments.seed}", str(task), [task], seed) for task in every],
    }
    print(markdown_table(["success, %", *TASKS, "mean", "verdict", "CPU seconds"], []), end="", flush=True)
    for label, runs in rows.items():
        results = [measure(env, out, *own) for own in runs]
        rates = [rate for result in results for rate in result["rates"]]
        cells = [label, *(f"{rate:.0f}" for rate in (*rates, np.mean(rates)))]
        cells += [", ".join(own["verdict"] for own in results), f"{sum(own['seconds'] for own in results):.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

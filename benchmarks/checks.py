"""How often the verdict and the estimate are right, with the truth from the simulators.

The sound runs are those that wide.py has left in --sound. The spoiled ones are trained here, and kept under --out.
Every run is judged anew, so a change to the verdict needs no training.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path
from typing import Any

import catalogue
import gymnasium
import numpy as np
from spoils import spoiled
from workers import Work, finished, run_missing

import coil_tf
from coil_tf.base.files import Json
from coil_tf.evaluation.checks import constant_action
from coil_tf.experiments.tables import markdown_table
from coil_tf.hyperparameters import DEFAULT
from coil_tf.recipe.ranking import rank_episodes
from coil_tf.training import fit
from coil_tf.verdict.estimate import estimated
from coil_tf.verdict.evidence import evidence
from coil_tf.verdict.judging import judged

TUNING = (
    "hopper-final", "hopper-replay", "hopper-medium", "hopper-medium-expert", "dmsd", "clean", "month", "cart", "ferry",
)  # fmt: skip
NEEDED_COLUMN = {"hopper-replay": 9, "walker2d-replay": 1, "dmsd": 4, "pendulum": 2, "ferry": 0, "shop": 3}
SPOILED = {
    "clean": ("missing-column", "actions-late", "shuffled-rewards", "inverted-rewards", "little-data"),
    "cart": ("no-memory", "actions-early", "shuffled-rewards"),
    "ferry": ("missing-column", "actions-late", "shuffled-rewards", "little-data"),
    "dmsd": ("missing-column", "actions-early", "little-data"),
    "hopper-replay": ("actions-late",),
    "fronts": ("missing-column", "actions-early", "shuffled-rewards", "inverted-rewards", "little-data"),
    "shop": ("missing-column", "actions-late", "shuffled-rewards", "little-data"),
    "pendulum": ("missing-column", "actions-late", "little-data"),
    "maze": ("shuffled-rewards", "little-data"),
    "walker2d-replay": ("actions-early", "little-data"),
}
CONSTANT_EPISODES = 50


def dataset_of(folder: Path, name: str, variant: str) -> coil_tf.Dataset:
    dataset = catalogue.load(folder, name)
    is_spoiled = variant in SPOILED.get(name, ()) and variant != "no-memory"
    return spoiled(dataset, variant, NEEDED_COLUMN.get(name, 0)) if is_spoiled else dataset


def train_spoiled(folder: Path, name: str, variant: str, out: Path) -> Json:
    dataset, started = dataset_of(folder, name, variant), time.process_time()
    run = coil_tf.Run(fit(dataset, {"history": 1} if variant == "no-memory" else {}, out, overwrite=True))
    return {"seconds": time.process_time() - started, "return": catalogue.true_returns(run.actor, name).mean()}


def baselines(folder: Path, name: str, out: Path) -> Json:
    """The log's mean return, and that of its mean action."""
    dataset, returns = catalogue.load(folder, name), np.zeros(CONSTANT_EPISODES)
    constant, env = constant_action(dataset, np.arange(len(dataset))), gymnasium.make(catalogue.TASKS[name].env)
    action: Any = int(constant[0]) if dataset.spec.discrete else constant
    for episode in range(CONSTANT_EPISODES):
        env.reset(seed=episode)
        over = False
        while not over:
            _, reward, terminated, truncated, _ = env.step(action)
            returns[episode], over = returns[episode] + float(reward), terminated or truncated
    return {"log": catalogue.scale(dataset, name)[0], "constant": float(returns.mean())}


def judge_again(folder: Path, name: str, variant: str, path: Path) -> Json:
    run, dataset = coil_tf.Run(path), dataset_of(folder, name, variant)
    episodes, cloned = np.setdiff1d(np.arange(len(dataset)), run.episodes["held_out"]), run.episodes.get("finalists")
    ranking, findings = None, (run.result or {})["findings"]
    if run.settings["method"] == "coil":  # training has paid for this one
        ranking = rank_episodes(dataset, episodes, DEFAULT, None)
    started, actor = time.process_time(), run.actor
    found = evidence(actor, dataset, episodes, cloned, ranking, findings)
    trust = judged(found, findings, estimated(path, actor, findings, dataset), run.outcome)
    return trust | {"verdict_seconds": time.process_time() - started}


def summary(cases: list[Json]) -> list[str]:
    def blessed(some: list[Json]) -> str:
        return f"{sum(case['verdict']['level'] == 'promising' for case in some)} of {len(some)}"

    seen = [case for case in cases if case["variant"] != "inverted-rewards"]
    estimates = [case for case in seen if case["estimate"]]
    held = sum(case["estimate"]["low"] <= case["return"] <= case["estimate"]["high"] for case in estimates)
    return [
        f"{len(cases)} ({sum(case['spoiled'] for case in cases)})",
        blessed([case for case in seen if case["return"] < case["log"]]),
        blessed([case for case in seen if case["return"] <= case["constant"]]),
        blessed([case for case in seen if case["return"] > max(case["log"], case["constant"]) and not case["spoiled"]]),
        blessed([case for case in seen if case["return"] > max(case["log"], case["constant"]) and case["spoiled"]]),
        f"{held} of {len(estimates)}",
        blessed([case for case in cases if case["variant"] == "inverted-rewards"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 or NAME.csv for each log")
    parser.add_argument("--sound", type=Path, default=catalogue.WORK / "wide")
    parser.add_argument("--out", type=Path, default=catalogue.WORK / "checks")
    parser.add_argument("--half", choices=("tuning", "other"), help="default: both")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    folder, out = arguments.folder, arguments.out
    names = [
        name
        for name in catalogue.TASKS
        if catalogue.source(folder, name) and arguments.half != ("other" if name in TUNING else "tuning")
    ]
    spoils: dict[str, Work] = {
        f"{name}.{how}.0": partial(train_spoiled, folder, name, how) for name in names for how in SPOILED.get(name, ())
    }
    bases: dict[str, Work] = {name: partial(baselines, folder, name) for name in names}
    for cell, _ in run_missing(bases | spoils, out, arguments.workers):
        print(f"{cell}: done", flush=True)

    runs = {cell: Path(out, cell) for cell in spoils}
    runs |= {file.stem: file.with_suffix("") for name in names for file in arguments.sound.glob(f"{name}.*.json")}
    cases: list[Json] = []
    for cell, path in sorted(runs.items()):
        name, variant, _ = cell.split(".")
        case = (finished(path.parent, cell) or {}) | (finished(out, name) or {})
        case |= judge_again(folder, name, variant, path)
        cases.append(case | {"cell": cell, "task": name, "variant": variant, "spoiled": cell in spoils})
        print(f"{cell}: {case['verdict']['level']}; {case['return']:.4g} against the log's {case['log']:.4g}")
    (out / "cases.json").write_text(json.dumps(cases))
    heads = ["tasks", "runs (spoiled)", "promising: worse than the log", "no better than a constant", "good"]
    heads += ["spoiled, yet good", "intervals that hold", "inverted rewards, promising"]
    halves = {"thresholds set on": True, "the others": False}
    rows = [[half, *summary([c for c in cases if (c["task"] in TUNING) == tuned])] for half, tuned in halves.items()]
    print(markdown_table(heads, rows))
    shares = [case["verdict_seconds"] / case["seconds"] for case in cases if case["variant"] == "default"]
    if shares:
        print(f"The verdict takes {np.median(shares):.1%} of a default run's time, and {max(shares):.1%} at most.")


if __name__ == "__main__":
    main()

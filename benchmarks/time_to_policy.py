"""Time to a good policy: `coil-tf train` with no options, beside d3rlpy's BC, IQL and TD3+BC.

Each of the three gets five times our seconds. Seconds are those of one core, for a whole process from its imports on;
ours include converting, the export and the report. Both sides are scored on the same episodes, off the clock. Finished
cells are kept under --out and skipped, so empty it on another machine.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import catalogue
import gymnasium
import numpy as np
from matplotlib.figure import Figure
from workers import finished, run_missing

import coil_tf
from coil_tf.base.files import Json
from coil_tf.experiments.tables import markdown_table

LOGS = ("pusht-human", "walker2d-replay", "dmsd", "maze")
RIVALS = ("IQL", "TD3+BC", "BC")
MULTIPLES = (1, 2.5, 5)  # of our seconds, where a rival is scored
FIRST_SEED = 1000
RANDOM_RETURNS = {"dmsd": 30.6, "maze": 1.7, "pusht-human": 0.0}

Act = Callable[[list[int], np.ndarray], list[np.ndarray]]  # the numbers of some episodes, and an observation of each


def score_of(run: coil_tf.Run, name: str, achieved: float) -> float:
    """From a random policy's return (0) to the best known, or else to the mean of the log's best 1% (100)."""
    floor = run.reference_scores[0] if run.reference_scores else RANDOM_RETURNS[name]
    return float(100 * (achieved - floor) / ((catalogue.TASKS[name].ceiling or run.data["best_return"]) - floor))


def mean_return(name: str, act: Act) -> float:
    task = catalogue.TASKS[name]
    envs = [gymnasium.make(task.env) for _ in range(task.episodes)]
    running = {number: env.reset(seed=FIRST_SEED + number)[0] for number, env in enumerate(envs)}
    total = 0.0
    while numbers := list(running):
        for number, action in zip(numbers, act(numbers, np.array(list(running.values()))), strict=True):
            running[number], reward, ended, timed_out, _ = envs[number].step(np.asarray(action, np.float32))
            total += float(reward)
            if ended or timed_out:
                del running[number]
    return total / task.episodes


def ours(folder: Path, name: str, seed: int, out: Path) -> Json:
    def childrens_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    shutil.rmtree(out, ignore_errors=True)
    env, before = catalogue.TASKS[name].env, childrens_seconds()
    words = ["train", folder / f"{name}.hdf5", "--out", out / "run", "--seed", seed, "--no-eval"]
    words += [] if ":" in env else ["--env", env]
    variables = os.environ | {"COIL_TF_HOME": str(out / "home")}
    subprocess.run(
        [sys.executable, "-m", "coil_tf_cli", *map(str, words)], env=variables, check=True, capture_output=True
    )
    seconds, run = childrens_seconds() - before, coil_tf.load_run(out / "run")
    controllers = [run.actor.controller() for _ in range(catalogue.TASKS[name].episodes)]
    achieved = mean_return(name, lambda numbers, seen: [controllers[n](o) for n, o in zip(numbers, seen, strict=True)])
    return {"seconds": seconds, "score": score_of(run, name, achieved)}


def rival(python: str, log: Path, method: str, seed: int, seconds: float, our_run: Path, out: Path) -> Json:
    marks = [str(multiple * seconds) for multiple in MULTIPLES]
    command = [python, str(Path(__file__).with_name("d3rlpy_side.py")), str(log), method, str(seed), *marks]
    with (
        Path(f"{out}.log").open("w") as errors,
        subprocess.Popen(command, 1, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True) as side,
    ):
        assert side.stdin and side.stdout
        questions, answers, points = side.stdin, side.stdout, []

        def act(numbers: list[int], observations: np.ndarray) -> list[np.ndarray]:
            print(json.dumps(observations.tolist()), file=questions)
            return list(json.loads(answers.readline()))

        for line in answers:
            score = score_of(coil_tf.load_run(our_run), log.stem, mean_return(log.stem, act))
            points.append(json.loads(line) | {"score": score})
            print(file=questions)
    if side.returncode:
        raise RuntimeError(f"d3rlpy failed; see {out}.log")
    return {"points": points}


def table(results: dict[str, dict[str, Json]]) -> str:
    rows = []
    for name, own in results.items():
        us, curves = own["coil-tf"], [own[method]["points"] for method in RIVALS]
        best = max(point["score"] for curve in curves for point in curve)
        entries = [" / ".join(f"{point['score']:z.0f}" for point in curve) for curve in curves]
        seconds = min(curve[-1]["seconds"] for curve in curves)
        rows.append([name, f"{us['score']:.0f}", f"{us['seconds']:.0f}", f"{best:.0f}", f"{seconds:.0f}", *entries])
    return markdown_table(["log", "coil-tf", "seconds", "d3rlpy's best", "seconds for each", *RIVALS], rows)


def plot(results: dict[str, dict[str, Json]]) -> Figure:
    figure = Figure(figsize=(2.6 * len(results), 2.9), layout="constrained")
    (panels,) = figure.subplots(1, len(results), sharey=True, squeeze=False)
    for axes, (name, own) in zip(panels, results.items(), strict=True):
        axes.plot(own["coil-tf"]["seconds"], own["coil-tf"]["score"], "k*", markersize=13, label="coil-tf")
        for method in RIVALS:
            seconds, scores = ([point[key] for point in own[method]["points"]] for key in ("seconds", "score"))
            axes.plot(seconds, scores, "o-", markersize=4, label=f"d3rlpy {method}")
        axes.set(title=name, xlabel="seconds of one core", xlim=(0, None))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("score")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 for each log")
    parser.add_argument("--d3rlpy-python", required=True, help="the interpreter of an environment that has d3rlpy")
    parser.add_argument("--datasets", nargs="+", choices=LOGS, default=LOGS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=catalogue.WORK / "time-to-policy")
    arguments = parser.parse_args()
    folder, names, seed, out = arguments.folder, arguments.datasets, arguments.seed, arguments.out / f"{arguments.seed}"

    def run(cells: dict[str, Callable[[Path], Json]]) -> None:
        for cell, result in run_missing(cells, out, arguments.workers):
            print(cell, json.dumps(result), flush=True)

    def result(name: str, method: str) -> Json:
        return finished(out, f"{name}.{method}") or {}

    run({f"{name}.coil-tf": partial(ours, folder, name, seed) for name in names})
    run(
        {
            f"{name}.{method}": partial(
                rival,
                arguments.d3rlpy_python,
                folder / f"{name}.hdf5",
                method,
                seed,
                result(name, "coil-tf")["seconds"],
                out / f"{name}.coil-tf" / "run",
            )
            for name in names
            for method in RIVALS
        }
    )
    results = {name: {method: result(name, method) for method in ("coil-tf", *RIVALS)} for name in names}
    plot(results).savefig(out / "time-to-policy.png", dpi=100)
    print(f"{table(results)}\nThe plot is {out / 'time-to-policy.png'}.")


if __name__ == "__main__":
    main()

"""Methods × logs × seeds, as one table of scores. Finished cells are kept under --out and skipped.

--quick is the default recipe with one seed, on all but the pictures. In full it has three seeds, and beside it stand
cloning everything under either loss, and itself without the twin.
"""

import argparse
import itertools
import time
from functools import partial
from pathlib import Path

import numpy as np
import suite
from workers import finished, run_missing

import coil_tf
from coil_tf.base.files import Json
from coil_tf.experiments.tables import markdown_table
from coil_tf.training import fit

METHODS: dict[str, Json] = {
    "default": {},
    "no-twin": {"twin": False},
    "bc": {"method": "bc", "loss": "action"},
    "bc-likelihood": {"method": "bc", "loss": "likelihood"},
    "bc-10%": {"method": "bc", "top": 0.1},
    "bc-25%": {"method": "bc", "top": 0.25},
    "no-curriculum": {"max_stages": 0, "focus": False, "twin": False},
    "no-critic": {"advantage": False, "twin": False},
    "no-luck": {"by_start": False, "twin": False},
    "paper": {"recipe": "paper"},
    "mopo": {"method": "mopo"},
}
FULL = list(METHODS)[:4]
SEVEN = [name for name in suite.LOCOMOTION if name != "walker2d-few-experts"]
CURRICULUM_PHASES = ("curriculum", "focus", "blend")


def measure(folder: Path, name: str, options: Json, out: Path) -> Json:
    """Seconds are the processor's, for all of training, with its appraisal of the log."""
    dataset, started, moments = suite.load(folder, name), time.process_time(), []

    def note(now: coil_tf.Progress) -> None:
        moments.append((now.phase, time.process_time()))

    run = coil_tf.Run(fit(dataset, options, out, overwrite=True, callbacks=[note]))
    seconds, phases = time.process_time() - started, {phase: 0.0 for phase, _ in moments}
    for (_, before), (phase, after) in itertools.pairwise(moments):
        phases[phase] += after - before
    mean_return = suite.true_return(run, name)
    return {
        "score": suite.score(run, name, mean_return),
        "return": mean_return,
        "seconds": seconds,
        "phases": phases,
        "findings": (run.result or {})["findings"],
    }


def table(results: dict[tuple[str, str], list[Json]], names: list[str], methods: list[str]) -> str:
    def shown(value: float) -> str:
        return f"{value:.0f}" if abs(value) >= 30 else f"{value:.2f}"

    def entry(cells: list[Json]) -> str:
        scores = [cell["score"] for cell in cells]
        return shown(float(np.mean(scores))) + (f" ({'; '.join(map(shown, scores))})" if len(scores) > 1 else "")

    def mean_of_seven(method: str) -> str:
        groups = [[cell["score"] for cell in results.get((name, method), [])] for name in SEVEN]
        return f"{np.mean([np.mean(group) for group in groups]):.1f}" if all(groups) else ""

    def times(cells: list[Json]) -> list[str]:
        shares = [sum(cell["phases"].get(phase, 0) for phase in CURRICULUM_PHASES) / cell["seconds"] for cell in cells]
        return [f"{max(cell['seconds'] for cell in cells):.0f}", f"{np.mean(shares):.0%}"] if cells else ["", ""]

    rows = [
        [name, *(entry(own) if (own := results[name, m]) else "" for m in methods), *times(results[name, methods[0]])]
        for name in names
    ]
    rows.append(["the bodies but `few-experts`", *map(mean_of_seven, methods), "", ""])
    return markdown_table(["log", *methods, "seconds", "in the curriculum"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 or NAME.csv for each log")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--datasets", nargs="+", choices=suite.TASKS, help="default: all that the folder holds")
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=suite.WORK / "quality")
    parser.add_argument("--table-only", action="store_true", help="print what is finished, and run nothing")
    arguments = parser.parse_args()
    folder, out, quick = arguments.folder, arguments.out, arguments.quick
    present = [name for name in suite.TASKS if suite.source(folder, name) and not (quick and name == "pusht-pixels")]
    names, methods = arguments.datasets or present, arguments.methods or (FULL[:1] if quick else FULL)
    seeds = arguments.seeds or ([0] if quick else [0, 1, 2])
    cells = {
        f"{name}.{method}.{seed}": partial(measure, folder, name, METHODS[method] | {"seed": seed})
        for method in methods
        for seed in seeds
        for name in names
    }
    if not arguments.table_only:
        for name in names:  # converted once, before the workers want them
            suite.load(folder, name)
        for cell, result in run_missing(cells, out, arguments.workers):
            print(f"{cell}: {result['score']:.2f} in {result['seconds']:.0f} s", flush=True)
    results = {
        (name, method): [own for seed in seeds if (own := finished(out, f"{name}.{method}.{seed}"))]
        for name in names
        for method in methods
    }
    print(table(results, names, methods))


if __name__ == "__main__":
    main()

"""Methods × datasets × seeds, as one table of scores with 95% bootstrap intervals over seeds.

Finished cells are kept under --out and skipped. A score runs from a random policy (0) to the mean return of the
dataset's best 1% of episodes (100). Pendulum and Reacher, whose returns depend on the start, are given as returns.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from suite import ENVIRONMENTS, LOCOMOTION, START_DEPENDENT, WORK, load, source

from coil_tf.base.files import Json
from coil_tf.experiments.cells import Cell
from coil_tf.experiments.results import Result, bootstrap, results_of
from coil_tf.experiments.sweep import run_cells
from coil_tf.experiments.tables import markdown_table

METHODS: dict[str, Json] = {
    "default": {},
    "bc-10%": {"method": "bc", "top": 0.1},
    "bc-25%": {"method": "bc", "top": 0.25},
    "bc-100%": {"method": "bc"},
    "paper": {"recipe": "paper"},
    "paper-every-stage": {"recipe": "paper", "filter_every": 1},
    "no-curriculum": {"max_stages": 0},
    "no-finish": {"finish_steps": 0},
    "no-advantage": {"advantage": False},
    "no-average": {"average": 0.0},
    "no-normalize": {"normalize": False},
    "no-pretraining": {"pretrain_steps": 0},
    "no-by-start": {"by_start": False},
    "likelihood-loss": {"loss": "likelihood"},
    "action-loss": {"loss": "action"},
    "float32": {"precision": "float32"},
}


def table(results: list[Result], datasets: list[str], methods: list[str]) -> str:
    def values(dataset: str, method: str) -> list[float]:
        own = [result for result in results if (result.dataset, result.label) == (dataset, method)]
        return [result.mean_return if result.score is None else result.score for result in own]

    def entry(groups: list[list[float]]) -> str:
        if not all(groups):
            return ""
        low, high = bootstrap(groups, lambda drawn: drawn.mean(1))
        mean = np.mean([np.mean(group) for group in groups])
        digits = 0 if abs(mean) > 9 or mean > 0 else 2
        return f"{mean:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"

    rows = [[dataset, *(entry([values(dataset, method)]) for method in methods)] for dataset in datasets]
    if scored := [dataset for dataset in datasets if dataset in LOCOMOTION]:
        mean = [f"mean of these {len(scored)}", *(entry([values(d, method) for d in scored]) for method in methods)]
        worst = [min((min(v) / np.mean(v) for d in scored if (v := values(d, m))), default=np.nan) for m in methods]
        rows[len(scored) : len(scored)] = [mean, ["worst seed / its dataset's mean", *(f"{w:.2f}" for w in worst)]]
    seconds = [max(((r.run.result or {})["seconds"] for r in results if r.label == m), default=0) for m in methods]
    return markdown_table(["dataset", *methods], [*rows, ["longest training, s", *(f"{s:.0f}" for s in seconds)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 for each dataset")
    parser.add_argument("--datasets", nargs="+", choices=ENVIRONMENTS, help="default: all that the folder holds")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:4])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=WORK / "quality")
    parser.add_argument("--table-only", action="store_true", help="print what is finished, and run nothing")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    present = [name for name in ENVIRONMENTS if source(arguments.folder, name).exists()]
    datasets = {name: load(arguments.folder, name) for name in ENVIRONMENTS if name in (arguments.datasets or present)}
    cells = [
        Cell(dataset, method, {"method": "coil"} | METHODS[method], seed, 200 if name in START_DEPENDENT else 20)
        for method in arguments.methods
        for seed in arguments.seeds
        for name, dataset in datasets.items()
    ]
    failures = [] if arguments.table_only else run_cells(cells, arguments.out, arguments.workers)
    print(table(results_of(cells, arguments.out), list(datasets), arguments.methods))
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()

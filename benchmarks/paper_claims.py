"""The paper's claims under --recipe curriculum or paper: each seed's return, a table a claim.

Finished runs are kept under --out and skipped. Each recipe takes up to an hour on one core.
"""

import argparse
import logging
import sys
from pathlib import Path

import numpy as np
from catalogue import WORK, load

from coil_tf.base.files import Json
from coil_tf.experiments.cells import Cell
from coil_tf.experiments.results import Result, results_of
from coil_tf.experiments.studies.comparisons import pick_orders
from coil_tf.experiments.sweep import run_cells
from coil_tf.experiments.tables import markdown_table

HOPPER, WALKER, REPLAY = ({"preset": name} for name in ("hopper-final", "walker2d-final", "hopper-medium-replay"))
STEPS_AN_EPISODE = 50  # the paper's L, in the preset for a replay buffer
SHARES: dict[str, Json] = {f"BC, best {top:.0%}": {"method": "bc", "top": top} for top in (0.1, 0.25, 0.5, 1.0)}
NAIVE: dict[str, Json] = {name: {"method": f"{name}-bc"} for name in ("return-ordered", "buffer-shrinking")}
Claims = dict[str, tuple[str, dict[str, Json]]]
PAPER: Claims = {
    "quantity-quality": ("walker2d-final", {"COIL": WALKER} | SHARES),
    "naive": ("hopper-final", {"COIL": HOPPER, "BC": {"method": "bc"}} | NAIVE),
    "alpha": ("hopper-final", {"α = 0.85": HOPPER} | {f"α = {a:g}": HOPPER | {"alpha": a} for a in (0.0, 0.5, 1.0)}),
    "n": ("hopper-replay", {f"N = {n}": REPLAY | {"n": n, "stage_steps": STEPS_AN_EPISODE * n} for n in (1, 2, 5, 10)}),
}
TABLE_1 = {"n": 2, "alpha": 0.85}
CURRICULUM: Claims = {
    "table-1": ("hopper-final", {"COIL": TABLE_1}),
    "table-1-walker": ("walker2d-final", {"COIL": TABLE_1}),
    "table-1-cheetah": ("halfcheetah-final", {"COIL": TABLE_1}),
    "quantity-quality": ("hopper-final", {"COIL": TABLE_1} | SHARES),
    "naive": ("hopper-final", NAIVE | {"return-ordered": NAIVE["return-ordered"] | {"stage_steps": 50}}),
    "alpha": ("hopper-final", {f"α = {a:g}": TABLE_1 | {"alpha": a} for a in (0.0, 0.5, 1.0)}),
    "n": ("hopper-final", {f"N = {n}": TABLE_1 | {"n": n} for n in (1, 5, 10)}),
}


def row(label: str, results: list[Result]) -> list[str]:
    returns = [result.mean_return for result in results]
    steps = np.mean([(result.run.result or {})["gradient_steps"] for result in results])
    orders = "; ".join(f"{line['order']:.2f}" for line in pick_orders(results))
    return [label, f"{np.mean(returns):,.0f}", "; ".join(f"{value:,.0f}" for value in returns), f"{steps:,.0f}", orders]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 for each dataset")
    parser.add_argument("--only", nargs="+", choices=CURRICULUM, help="default: all")
    parser.add_argument("--recipe", choices=("curriculum", "paper"), default="curriculum")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=WORK / "paper-claims")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    failures = []
    claims = PAPER if arguments.recipe == "paper" else CURRICULUM
    for claim in [claim for claim in arguments.only or claims if claim in claims]:
        name, methods = claims[claim]
        dataset = load(arguments.folder, name)
        cells = [
            Cell(dataset, label, {"recipe": arguments.recipe} | options, seed, 20)
            for label, options in methods.items()
            for seed in range(arguments.seeds)
        ]
        failures += run_cells(cells, arguments.out, arguments.workers)
        results = results_of(cells, arguments.out)
        rows = [row(label, own) for label in methods if (own := [r for r in results if r.label == label])]
        headings = [f"{claim} on {name}", "mean return", "its seeds", "steps", "order of picks against the log's"]
        print(markdown_table(headings, rows), flush=True)
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()

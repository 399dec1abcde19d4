"""The wide benchmark: methods × logs × seeds, as scores from a log's mean (0) to the best policy known (100).

Finished cells are kept under --out and skipped. A default run keeps all of its candidates, and its cell has the true
return of each, so `--judge-again` compares judges without training, and the last table says what each candidate is
worth. Sealed logs run only with --sealed: leave them alone until a change is settled.
"""

import argparse
import ast
import dataclasses
import json
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import catalogue
import numpy as np
from wide_tables import tables
from workers import Work, finished, run_missing

import coil_tf
from coil_tf.base.files import Json
from coil_tf.training import fit

METHODS: dict[str, Json] = {
    "default": {},
    "bc": {"method": "bc"},
    "bc-10%": {"method": "bc", "top": 0.1},
    "curriculum": {"recipe": "curriculum"},
    "no-context": {"by_start": False},
    "no-fine-tuning": {"finish_steps": 0},
}


def train(dataset: coil_tf.Dataset, options: Json, changes: Json, out: Path) -> coil_tf.Run:
    if not changes:  # earlier releases, which have no such module, can be measured too
        return coil_tf.Run(fit(dataset, options, out, overwrite=True))
    from coil_tf import hyperparameters

    with mock.patch.object(hyperparameters, "DEFAULT", dataclasses.replace(hyperparameters.DEFAULT, **changes)):
        return coil_tf.Run(fit(dataset, options, out, overwrite=True))


def load_and_measure(folder: Path, name: str, options: Json, changes: Json, out: Path) -> Json:
    return measure(catalogue.load(folder, name), name, options, changes, out)


def measure(dataset: coil_tf.Dataset, name: str, options: Json, changes: Json, out: Path) -> Json:
    """Seconds are the processor's, for all of training, with the diagnostics and the verdict."""
    started = time.process_time()
    run = train(dataset, options, changes, out)
    seconds, result = time.process_time() - started, run.result or {}
    returns, candidates = catalogue.true_returns(run.actor, name), []
    for own in result.get("candidates", []):
        actor = coil_tf.load_policy(out / "candidates" / f"{own['name']}.npz")
        its = returns if own["kept"] else catalogue.true_returns(actor, name)
        candidates.append(own | {"return": its.mean(), "standard_error": its.std() / len(its) ** 0.5})
    return {
        "return": returns.mean(),
        "standard_error": returns.std() / len(returns) ** 0.5,
        "scale": catalogue.scale(dataset, name),
        "seconds": seconds,
        "candidates": candidates,
        "findings": result["findings"],
    }


def judge_again(folder: Path, name: str, changes: Json, stored: Path, out: Path) -> Json:
    """Return the `stored` cell with the choice that today's judge makes among its candidates."""
    from coil_tf.recipe import default
    from coil_tf.twin.storage import load_twin

    cell, run = json.loads(Path(f"{stored}.json").read_text()), coil_tf.Run(stored)
    actors = {
        own["name"]: coil_tf.load_policy(stored / "candidates" / f"{own['name']}.npz") for own in cell["candidates"]
    }
    results = default.Results(actors)
    if saved := load_twin(stored, run.actor.spec):  # it holds only the members that judge, which stand in for all
        twin = saved[0].with_weights([np.concatenate([own, own]) for own in saved[0].weights])
        results = default.Results(actors, twin=default.TwinTest(twin))
    phases = [default.PHASES[0]._replace(run=lambda *_: results)]
    phases += [phase for phase in default.PHASES if phase.run is default.judging]
    with (
        mock.patch.object(default, "PHASES", phases),
        tempfile.TemporaryDirectory() as new,
    ):
        result = train(catalogue.load(folder, name), run.record["given"], changes, Path(new)).result or {}
    candidates = [old | now for old, now in zip(cell["candidates"], result["candidates"], strict=True)]
    kept = next(own["return"] for own in candidates if own["kept"])
    return dict(cell | {"return": kept, "candidates": candidates, "findings": result["findings"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 or NAME.csv for each log")
    parser.add_argument("--logs", nargs="+", choices=catalogue.TASKS, help="default: all that the folder holds")
    parser.add_argument("--sealed", action="store_true", help="with the sealed logs")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="hyperparameters; use another --out")
    parser.add_argument("--judge-again", type=Path, metavar="OUT", help="judge the default runs that are stored there")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--out", type=Path, default=catalogue.WORK / "wide")
    parser.add_argument("--table-only", action="store_true", help="print what is finished, and run nothing")
    arguments = parser.parse_args()
    folder, out, methods, seeds = arguments.folder, arguments.out, arguments.methods, arguments.seeds
    changes = {name: ast.literal_eval(value) for name, value in (word.split("=") for word in arguments.set)}
    names = arguments.logs or [
        name
        for name, task in catalogue.TASKS.items()
        if catalogue.source(folder, name) and (arguments.sealed or not task.sealed) and "pictures" not in task.reading
    ]
    cells: dict[str, Work] = {}
    for seed, method, name in ((seed, method, name) for seed in seeds for method in methods for name in names):
        cell = f"{name}.{method}.{seed}"
        if not arguments.judge_again:
            cells[cell] = partial(load_and_measure, folder, name, METHODS[method] | {"seed": seed}, changes)
        elif method == "default" and finished(arguments.judge_again, cell):
            cells[cell] = partial(judge_again, folder, name, changes, arguments.judge_again / cell)
    if not arguments.table_only:
        for name in names:  # converted once, before the workers want them
            catalogue.load(folder, name)
        for cell, result in run_missing(cells, out, arguments.workers):
            score = 100 * (result["return"] - result["scale"][0]) / np.ptp(result["scale"])
            print(f"{cell}: {score:.0f} in {result['seconds']:.0f} s", flush=True)
    results = {
        name: {
            method: [own for seed in seeds if (own := finished(out, f"{name}.{method}.{seed}"))] for method in methods
        }
        for name in names
    }
    print(tables(results))


if __name__ == "__main__":
    main()

"""How often the verdict and the estimate are right, over every candidate, with the truth from the simulators.

The sound runs are the default ones that wide.py has left in --sound. The spoiled ones are trained here. Each candidate
then gets the verdict that it would have had if it had been kept, so a change to the verdict needs no training: delete
OUT/verdicts, and run this again.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path

import catalogue
import numpy as np
import wide
from spoils import spoiled
from workers import Work, finished, run_missing

import coil_tf
from coil_tf.base.files import Json, write_json
from coil_tf.engine.planning import Plan
from coil_tf.experiments.tables import markdown_table
from coil_tf.hyperparameters import DEFAULT
from coil_tf.methods import method_for
from coil_tf.recipe.ranking import rank_episodes
from coil_tf.runs.settings import Settings
from coil_tf.validation.log_checks import current_episodes
from coil_tf.verdict.evidence import gather_evidence
from coil_tf.verdict.rules import decide

GOOD_SCORE = 25
NEEDED_COLUMN = {"cartpole-noisy": 2, "month": 0}
SPOILED = {
    "cartpole-noisy": ("missing-column", "actions-late", "shuffled-rewards"),
    "month": ("missing-column", "actuator-was-other"),
}


def dataset_of(folder: Path, name: str, variant: str) -> coil_tf.Dataset:
    dataset = catalogue.load(folder, name)
    return dataset if variant == "default" else spoiled(dataset, variant, NEEDED_COLUMN.get(name, 0))


def spoiled_verdicts(folder: Path, path: Path, out: Path) -> Json:
    name, variant, _ = path.name.split(".")
    if not finished(path.parent, path.name):
        cell = wide.measure(dataset_of(folder, name, variant), name, {}, {}, path)
        write_json(Path(f"{path}.json"), cell | {"scale": catalogue.scale(catalogue.load(folder, name), name)})
    return verdicts(folder, path, out)


def findings_if_kept(findings: Json, name: str, kept: str) -> Json:
    """The judge's leads are in proportion to its values. Only the kept candidate was checked for loops."""
    judge, changed = findings["judge"], dict(findings)
    if judge["values"] and name != kept:
        lead = judge["lead_over_log"] * min(judge["values"][name]) / min(judge["values"][kept])
        changed |= {"judge": judge | {"lead_over_log": lead}, "loops": {}}
        changed |= {"twin": findings["twin"] | {"kept": False}} if "twin" in findings else {}
    return changed


def verdicts(folder: Path, path: Path, out: Path) -> Json:
    name, variant, _ = path.name.split(".")
    cell, run, dataset = (
        json.loads(Path(f"{path}.json").read_text()),
        coil_tf.Run(path),
        dataset_of(folder, name, variant),
    )
    current, held_out = current_episodes(dataset), run.episodes["held_out"]
    learned_from = current if run.settings.get("learn_from") == "recent" else np.arange(len(dataset))
    episodes = np.setdiff1d(learned_from, held_out)
    plan = Plan(method_for({}), dataset, Settings(), episodes, held_out, [], learned_from)
    ranking, cases = rank_episodes(dataset, episodes, DEFAULT, None), []
    kept = next(own["name"] for own in cell["candidates"] if own["kept"])
    for own in cell["candidates"]:
        actor, started = coil_tf.load_policy(path / "candidates" / f"{own['name']}.npz"), time.process_time()
        findings = findings_if_kept(cell["findings"], own["name"], kept)
        trust = decide(gather_evidence(path, actor, plan, None, ranking, findings), run.outcome)
        floor, ceiling = cell["scale"]
        score, share = (
            100 * (own["return"] - floor) / (ceiling - floor),
            (time.process_time() - started) / cell["seconds"],
        )
        cases.append(own | trust | {"log": name, "variant": variant, "score": score, "time_share": share})
    return {"cases": cases}


def summary(cases: list[Json]) -> list[str]:
    def share(some: list[Json], key: str) -> str:
        return f"{sum(case[key] for case in some)} of {len(some)}"

    for case in cases:
        estimate = case["estimate"]
        case["promising"], case["estimated"] = case["verdict"]["level"] == "promising", bool(estimate)
        case["holds"] = bool(estimate and estimate["low"] <= case["return"] <= estimate["high"])
        case["excludes"] = bool(estimate and estimate["low"] > estimate["log_return"])
    good = [case for case in cases if case["score"] >= GOOD_SCORE]
    return [
        share(good, "promising"),
        share([case for case in cases if case["score"] <= 0], "promising"),
        share(cases, "estimated"),
        share([case for case in cases if case["estimated"]], "holds"),
        share(good, "excludes"),
    ]


def table(cases: list[Json]) -> str:
    sound = [case for case in cases if case["variant"] == "default"]
    groups = {
        "open logs": [case for case in sound if not catalogue.TASKS[case["log"]].sealed],
        "sealed logs": [case for case in sound if catalogue.TASKS[case["log"]].sealed],
        "spoiled logs": [case for case in cases if case["variant"] != "default"],
        "all": cases,
        "all, the kept ones only": [case for case in cases if case["kept"]],
    }
    heads = ["candidates of", "good, and promising", "no better than the log, yet promising", "have an estimate"]
    heads += ["intervals that hold", "good, with an interval above the log's mean"]
    return markdown_table(heads, [[group, *summary(own)] for group, own in groups.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 or NAME.csv for each log")
    parser.add_argument("--sound", type=Path, default=catalogue.WORK / "wide")
    parser.add_argument("--out", type=Path, default=catalogue.WORK / "checks")
    parser.add_argument("--sealed", action="store_true", help="with the sealed logs")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    folder, out = arguments.folder, arguments.out
    spoils = [f"{name}.{how}.0" for name, ways in SPOILED.items() for how in ways]
    runs = [file.with_suffix("") for file in sorted(arguments.sound.glob("*.default.*.json"))]
    runs = [run for run in runs if arguments.sealed or not catalogue.TASKS[run.name.split(".")[0]].sealed]
    cells: dict[str, Work] = {run.name: partial(verdicts, folder, run) for run in runs}
    cells |= {name: partial(spoiled_verdicts, folder, out / name) for name in spoils}
    for cell, result in run_missing(cells, out / "verdicts", arguments.workers):
        print(cell, *(f"{own['score']:.0f} {own['verdict']['level']};" for own in result["cases"]), flush=True)
    cases = [case for cell in cells for case in (finished(out / "verdicts", cell) or {})["cases"]]
    shares = [case["time_share"] for case in cases if case["kept"]]
    print(table(cases), f"The verdict takes {np.median(shares):.1%} of a run's time, and {max(shares):.1%} at most.")


if __name__ == "__main__":
    main()

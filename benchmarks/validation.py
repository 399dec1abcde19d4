"""How often the checks of a log, and of a newer log's drift, are right: on the benchmark logs, sound and spoiled.

    python benchmarks/validation.py FOLDER [NAME ...] [--sealed] [--only checks|drift]

Nothing is trained. Each log's result is kept under --out, so a stopped run goes on where it was. The sealed logs are
for checking finished thresholds, and are left out without --sealed.
"""

import argparse
import dataclasses
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import catalogue
import numpy as np
from spoils import CHANGE_AT, spoiled
from workers import Work, finished, run_missing

import coil_tf
from coil_tf.base.files import Json
from coil_tf.diagnostics.features import plain_inputs, standardised, tested_rows
from coil_tf.experiments.tables import markdown_table
from coil_tf.validation.drift import find_drift
from coil_tf.validation.log_checks import Kind, check_log, current_episodes
from coil_tf.validation.reference import make_reference

MOST_ROWS, SHORT_ROWS = 30_000, 200  # of a spoiled log, and of a short newer one
FAULTS = {
    "actuator-changes": Kind.PLANT_CHANGE,
    "rewards-change": Kind.PLANT_CHANGE,
    "actions-late": Kind.SHIFTED_ACTIONS,
    "actions-early": Kind.SHIFTED_ACTIONS,
    "shuffled-rewards": Kind.UNRELATED_REWARDS,
    "echo": Kind.ECHO,
    "missing-column": Kind.HIDDEN_INPUT,
}
NEED_SEQUENCES = ("actions-late", "actions-early", "echo", "missing-column", "sensor-frozen")
DRIFTS = ("other-actuator", "other-rewards", "sensor-offset", "sensor-frozen", "sensor-crossed")
TRUE_CAUSES = {"cart": [Kind.HIDDEN_INPUT.value]}  # its speed is not logged


def needed_column(dataset: coil_tf.Dataset) -> int:
    """Return the observed column that goes most with an action."""
    inputs, actions = standardised(dataset, tested_rows(dataset, np.arange(len(dataset))))
    inputs = inputs[:, : dataset.spec.observation_size]
    scaled = [(own - own.mean(0)) / (own.std(0) + 1e-9) for own in (inputs, actions)]
    return int(np.abs(scaled[0].T @ scaled[1]).max(1).argmax())


def spread_episodes(dataset: coil_tf.Dataset) -> np.ndarray:
    return np.arange(0, len(dataset), 1 + dataset.steps // (MOST_ROWS + 1))


def applies(dataset: coil_tf.Dataset, how: str) -> bool:
    """A spoil that needs a step before and after does nothing to a bandit's log, nor one of two inputs to one."""
    if how == "sensor-crossed":
        return dataset.spec.observation_size > 1
    return how not in NEED_SEQUENCES or bool(dataset.lengths.mean() > 3)


def measure_checks(dataset: coil_tf.Dataset, name: str) -> Json:
    episodes, column, results = spread_episodes(dataset), needed_column(dataset), {}
    assert dataset.returns is not None
    # The poorer half and then the better: who acts changes, and the states visited, but not the plant.
    by_skill = episodes[np.argsort(dataset.returns[episodes] > np.median(dataset.returns[episodes]), kind="stable")]
    cases: dict[str, Callable[[], coil_tf.Dataset]] = {"sound": lambda: dataset}
    if dataset.lengths.mean() > 3:
        cases["sound, better operators later"] = partial(spoiled, dataset, "none", column, by_skill)
    cases |= {how: partial(spoiled, dataset, how, column, episodes) for how in FAULTS if applies(dataset, how)}
    for case, make in cases.items():
        log, started = make(), time.process_time()
        findings, seconds = check_log(log), time.process_time() - started
        kinds = [finding.kind.value for finding in findings if finding.kind.value not in TRUE_CAUSES.get(name, ())]
        hit = FAULTS[case].value in kinds if case in FAULTS else bool(kinds)
        if hit and FAULTS.get(case) is Kind.PLANT_CHANGE:  # within an episode, or a fiftieth of the log
            miss = abs(log.offsets[current_episodes(log)[0]] - CHANGE_AT * log.steps)
            hit = bool(miss <= max(log.lengths.max(), log.steps / 50))
        others = [kind for kind in kinds if case in FAULTS and kind != FAULTS[case].value]
        results[case] = {"hit": hit, "said": kinds, "other_cause": bool(others), "seconds": seconds}
    return results


def measure_drift(dataset: coil_tf.Dataset, name: str) -> Json:
    """The newer log is the last quarter; of a learning agent's buffer, whose states do drift, every fourth episode."""
    episodes, column = spread_episodes(dataset), needed_column(dataset)
    later = episodes[3::4] if name in catalogue.LOCOMOTION else episodes[3 * len(episodes) // 4 :]
    old = spoiled(dataset, "none", column, np.setdiff1d(episodes, later))
    seen = np.array([old.columns[figure][: old.spec.observation_size] for figure in ("min", "mean", "max")])
    inputs = dataclasses.replace(plain_inputs(old), seen=seen)
    reference = make_reference(old, np.arange(len(old)), old.spec)
    short = later[: np.searchsorted(dataset.lengths[later].cumsum(), SHORT_ROWS) + 1]
    cases = {"unchanged": ("none", later), "unchanged, 200 rows": ("none", short)}
    cases |= {how: (how, later) for how in DRIFTS if applies(dataset, how)}
    cases["other-actuator, 200 rows"] = ("other-actuator", short)
    results = {}
    for case, (how, own) in cases.items():
        log, started = spoiled(dataset, how, column, own), time.process_time()
        said = [reason.sentence for reason in find_drift(inputs, reference, log)]
        results[case] = {"hit": bool(said), "said": said, "seconds": time.process_time() - started}
    return results


MEASURES = {"checks": measure_checks, "drift": measure_drift}


def measure(folder: Path, name: str, part: str, _: Path) -> Json:
    return MEASURES[part](catalogue.load(folder, name), name)


def table(results: dict[str, Json]) -> str:
    groups = {
        heading: [result for name, result in results.items() if catalogue.TASKS[name].sealed == sealed]
        for heading, sealed in (("thresholds set on", False), ("sealed", True))
    }

    def count(group: list[Json], case: str) -> str:
        return f"{sum(own[case]['hit'] for own in group if case in own)} of {sum(case in own for own in group)}"

    cases = dict.fromkeys(case for result in results.values() for case in result)
    rows = [[case, *(count(group, case) for group in groups.values())] for case in cases]
    return markdown_table(["reported, for", *groups], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds NAME.hdf5 or NAME.csv for each log")
    parser.add_argument("names", nargs="*", help="default: all that the folder has")
    parser.add_argument("--sealed", action="store_true")
    parser.add_argument("--only", choices=MEASURES)
    parser.add_argument("--out", type=Path, default=catalogue.WORK / "validation")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_intermixed_args()
    names = arguments.names or [
        name
        for name, task in catalogue.TASKS.items()
        if catalogue.source(arguments.folder, name) and (arguments.sealed or not task.sealed) and name != "pusht-pixels"
    ]
    for part in [arguments.only] if arguments.only else MEASURES:
        cells: dict[str, Work] = {f"{name}.{part}": partial(measure, arguments.folder, name, part) for name in names}
        for cell, _ in run_missing(cells, arguments.out, arguments.workers):
            print(f"{cell}: done", flush=True)
        results = {name: finished(arguments.out, f"{name}.{part}") or {} for name in names}
        cases = [case for result in results.values() for case in result.values()]
        seconds = [case["seconds"] for case in cases]
        print(f"{table(results)}CPU seconds: median {np.median(seconds):.2f}, most {max(seconds):.2f}.")
        if spoils := [own[how] for own in results.values() for how in FAULTS if how in own]:
            print(
                f"Spoiled logs with another cause named: {sum(own['other_cause'] for own in spoils)} of {len(spoils)}."
            )


if __name__ == "__main__":
    main()

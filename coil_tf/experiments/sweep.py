"""`sweep`: datasets × methods × settings × seeds, into one table."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath, locked
from coil_tf.base.options import as_typed, checked, flag
from coil_tf.base.text import counted
from coil_tf.data.convert import load_dataset
from coil_tf.data.dataset import Dataset, renamed
from coil_tf.evaluation.rollouts import simulator_for
from coil_tf.experiments.cells import Cell, is_finished
from coil_tf.experiments.local_workers import run_locally, useful_workers
from coil_tf.experiments.ray_workers import run_on_ray
from coil_tf.experiments.report import write_report
from coil_tf.experiments.results import Result, results_of
from coil_tf.experiments.tables import as_text, write_tables
from coil_tf.logs.environments import left_out, typed_environment
from coil_tf.methods import applicable, method_for
from coil_tf.runs.settings import Request

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sweep:
    """The results of `sweep` or `study`.

    `path` is the folder with `report.html` and `results.csv`, whose table is `rows`. `failures` has a line for each
    run that failed.

    Example:
        >>> results = coil_tf.sweep(["demo"], ["bc"], {"steps": [10]}, seeds=1, episodes=1)
        >>> results.failures, (results.path / "results.csv").exists()
        ([], True)
    """

    path: Path
    rows: list[Json]
    failures: list[str]

    def __str__(self) -> str:
        return "\n".join(as_text(self.rows))


def sweep(
    datasets: Iterable[Any],
    methods: Iterable[str | Mapping[str, Any]] = ("coil", "bc"),
    settings: Mapping[str, Any] | None = None,
    seeds: int | Iterable[int] = 3,
    *,
    env: str | None = None,
    episodes: int = 20,
    out: StrPath = "sweep",
    workers: int | None = None,
    ray: str | None = None,
    gpu_share: float = 0.0,
) -> Sweep:
    """Train and evaluate every combination, skipping those that `out` already holds.

    Args:
        datasets: Each is anything that `load_dataset` takes, or a dict of its arguments.
        methods: Each is a name, or a dict of `train` options with an optional `label`.
        settings: Lists of values by option. Each method takes those that apply to it.
        seeds: A count or a list.
        env: The Gymnasium id to evaluate in (default: each dataset's).
        episodes: Rollouts of each run.
        out: The folder for the runs and the results.
        workers: How many local processes train at once.
        ray: A Ray cluster's address, in the place of local workers.
        gpu_share: The share of a GPU that each run on Ray gets.

    Returns:
        A `Sweep`, which lists any runs that failed.

    Raises:
        CoilError: Before training, if an option is wrong or a dataset has no environment to evaluate in.

    Example:
        >>> len(coil_tf.sweep(["demo"], ["bc"], {"steps": [10]}, seeds=1, episodes=1).rows)
        1
    """
    variants = _variants(methods, settings or {})
    seed_list = range(checked("seeds", seeds, int, within="[1, 1e6]")) if isinstance(seeds, int) else seeds
    chosen_seeds = list(dict.fromkeys(Request.checked({"seed": seed}).given["seed"] for seed in seed_list))
    checked("episodes", episodes, int, within="[1, 1e6]")
    loaded = with_simulators([datasets] if isinstance(datasets, str | Path | Dataset) else datasets, env)
    cells = [
        Cell(d, label, options, seed, episodes)
        for d in loaded
        for label, options in variants.items()
        for seed in chosen_seeds
    ]
    if not cells:
        raise CoilError("there is nothing to run; name at least one dataset, method and seed")
    folder = Path(out).expanduser()
    failures = run_cells(cells, folder, workers, ray, gpu_share)
    varied = [name.replace("-", "_") for name in settings or {}]
    return write_results(folder, results_of(cells, folder), failures, varied)


def write_results(folder: Path, results: Sequence[Result], failures: list[str], varied: Sequence[str] = ()) -> Sweep:
    """Write the tables and the report."""
    rows = write_tables(results, folder)
    write_report(folder, results, rows, failures, varied)
    return Sweep(folder, rows, failures)


def run_cells(
    cells: Sequence[Cell], out: Path, workers: int | None = None, ray: str | None = None, gpu_share: float = 0.0
) -> list[str]:
    """Run the cells that are not finished, and return a line for each that failed."""
    workers = checked("workers", useful_workers(cells) if workers is None else workers, int, within="[1, 4096]")
    if checked("gpu_share", gpu_share, float, within="[0, 1]") and not ray:
        raise CoilError("--gpu-share is for Ray's workers; pass --ray too, or leave it out")
    failures = []
    with locked(out / ".lock", out):
        todo = list({cell.key: cell for cell in cells if not is_finished(cell.folder(out))}.values())
        logger.info("%s, with %d still to run.", counted(len(cells), "cell"), len(todo))
        outcomes = run_on_ray(todo, out, ray, gpu_share) if ray and todo else run_locally(todo, out, workers)
        with closing(outcomes):
            for done, (cell, failure) in enumerate(outcomes, 1):
                name = f"{cell.dataset.name}, {cell.label}, seed {cell.seed}"
                logger.info("[%d/%d] %s: %s", done, len(todo), name, "failed" if failure else "done")
                failures += [f"{name}: {failure}"] if failure else []
    return failures


def with_simulators(sources: Iterable[Any], env: str | None) -> list[Dataset]:
    """Load the datasets under distinct names, and refuse them unless each can be evaluated.

    Only an `env` that the user gave may name a module. Cells rely on this check, and import what passed it.
    """
    datasets: list[Dataset] = []
    for source in sources:
        arguments = {"env": env, **source} if isinstance(source, Mapping) else {"source": source, "env": env}
        dataset = load_dataset(**arguments)
        if dataset.environment is None:
            raise CoilError(
                "names no environment, and methods are compared by their returns; pass --env", dataset.origin
            )
        typed = arguments["env"]
        environment = typed_environment(dataset.environment, typed) if typed else dataset.environment
        simulator_for(dataset.spec, environment, trusted=bool(typed))
        for note in left_out(dataset.environment, environment):
            logger.warning("%s", note)
        taken = any(other.name == dataset.name for other in datasets)
        datasets.append(renamed(dataset, f"{dataset.name} ({len(datasets) + 1})" if taken else dataset.name))
        datasets[-1].environment = environment  # on a copy
    return datasets


def _variants(methods: Iterable[str | Mapping[str, Any]], settings: Mapping[str, Any]) -> dict[str, Json]:
    """Return the options of each method and combination of settings, by label."""
    grid = {name.replace("-", "_"): list(v) if isinstance(v, list | tuple) else [v] for name, v in settings.items()}
    if taken := {"seed", "method"} & set(grid):
        raise CoilError(f"{min(taken)} is not a setting of a sweep; pass --{min(taken)}s")
    variants, used = {}, set()
    for method in [methods] if isinstance(methods, str) else methods:
        own = {"method": method} if isinstance(method, str) else {k.replace("-", "_"): v for k, v in method.items()}
        label = own.pop("label", None)
        chosen = method_for(own)
        names = [name for name in grid if name in applicable(chosen) and name not in own]
        used |= {*names, *own}
        for values in itertools.product(*(grid[name] for name in names)):
            varied = dict(zip(names, values, strict=True))
            shown = varied if label else {name: value for name, value in (own | varied).items() if name != "method"}
            words = [
                str(label or chosen.request.method),
                *(f"{name}={as_typed(value)}" for name, value in shown.items()),
            ]
            variants[" ".join(words)] = method_for({"method": chosen.request.method} | own | varied).request.given
    if unused := [name for name in grid if name not in used]:
        raise CoilError(f"{flag(unused[0])} is an option of none of these methods; check its spelling, or leave it out")
    return variants

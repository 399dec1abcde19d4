"""`sweep`: datasets × methods × settings × seeds, into one table."""

import itertools
import logging
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coil_tf.data.convert import load_dataset
from coil_tf.data.dataset import Dataset
from coil_tf.errors import CoilError
from coil_tf.evaluation.rollouts import simulator_for
from coil_tf.experiments import results as tables
from coil_tf.experiments.cells import Cell, is_finished
from coil_tf.experiments.local_workers import run_locally
from coil_tf.experiments.ray_workers import run_on_ray
from coil_tf.files import Json, StrPath, locked, write_bytes
from coil_tf.machine import cores
from coil_tf.methods import recipes
from coil_tf.options import Option, flag

logger = logging.getLogger(__name__)

FILE_KEYS = ("datasets", "methods", "settings", "seeds", "env", "episodes")


@dataclass(frozen=True)
class Sweep:
    """`rows` is the table, as `results.csv` in `path` has it. `failures` has a line for each cell that failed."""

    path: Path
    rows: list[Json]
    failures: list[str]

    def __str__(self) -> str:
        return "\n".join(tables.as_text(self.rows))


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

    A dataset is anything that `load_dataset` takes, or a dict of its arguments. A method is a name, or a dict of
    `train` options with an optional `label`. `settings` maps options to lists of values; each method takes those that
    apply to it. `seeds` is a count or a list. `ray` is a cluster's address, in place of local `workers`.
    """
    variants = _variants(methods, settings or {})
    seed_list = range(Option(int, "", within="[1, 1e6]").checked("seeds", seeds)) if isinstance(seeds, int) else seeds
    chosen_seeds = list(dict.fromkeys(recipes.checked({"seed": seed})["seed"] for seed in seed_list))
    Option(int, "", within="[1, 1e6]").checked("episodes", episodes)
    loaded = with_simulators([datasets] if isinstance(datasets, str | Path | Dataset) else datasets, env)
    cells = [
        Cell(d, label, options, seed, episodes)
        for d in loaded
        for label, options in variants.items()
        for seed in chosen_seeds
    ]
    if not cells:
        raise CoilError("there is nothing to run; name at least one dataset, method and seed")
    failures = run_cells(cells, Path(out), workers, ray, gpu_share)
    return Sweep(Path(out), write_tables(tables.results_of(cells, Path(out)), Path(out)), failures)


def write_tables(results: Sequence[tables.Result], folder: Path) -> list[Json]:
    rows = tables.summary_rows(results)
    write_bytes(folder / "results.csv", tables.as_csv(rows).encode())
    write_bytes(folder / "results.md", tables.as_markdown(rows).encode())
    return rows


def run_cells(
    cells: Sequence[Cell], out: Path, workers: int | None = None, ray: str | None = None, gpu_share: float = 0.0
) -> list[str]:
    """Run the cells that are not finished, and return a line for each that failed."""
    workers = Option(int, "", within="[1, 4096]").checked("workers", cores() if workers is None else workers)
    if Option(float, "", within="[0, 1]").checked("gpu_share", gpu_share) and not ray:
        raise CoilError("--gpu-share is for Ray's workers; pass --ray too, or leave it out")
    failures = []
    with locked(out / ".lock", out):
        todo = list({cell.key: cell for cell in cells if not is_finished(cell.folder(out))}.values())
        logger.info("%d cells, of which %d are still to run.", len(cells), len(todo))
        outcomes = run_on_ray(todo, out, ray, gpu_share) if ray and todo else run_locally(todo, out, workers)
        with closing(outcomes):
            for done, (cell, failure) in enumerate(outcomes, 1):
                name = f"{cell.dataset.name}, {cell.label}, seed {cell.seed}"
                logger.info("[%d/%d] %s: %s", done, len(todo), name, "failed" if failure else "done")
                failures += [f"{name}: {failure}"] if failure else []
    return failures


def with_simulators(sources: Iterable[Any], env: str | None) -> list[Dataset]:
    """The datasets under distinct names, refused unless each can be evaluated."""
    datasets: list[Dataset] = []
    for source in sources:
        arguments = {"env": env, **source} if isinstance(source, Mapping) else {"source": source, "env": env}
        dataset = load_dataset(**arguments)
        if dataset.environment is None:
            raise CoilError("names no environment, and methods are compared by their returns; pass --env", dataset.path)
        simulator_for(dataset.spec, dataset.environment, trusted=False)
        if any(other.name == dataset.name for other in datasets):
            dataset = dataset.copy()
            dataset.name = f"{dataset.name} ({len(datasets) + 1})"
        datasets.append(dataset)
    return datasets


def _variants(methods: Iterable[str | Mapping[str, Any]], settings: Mapping[str, Any]) -> dict[str, Json]:
    """Options by label."""
    grid = {name.replace("-", "_"): list(v) if isinstance(v, list | tuple) else [v] for name, v in settings.items()}
    if taken := {"seed", "method"} & set(grid):
        raise CoilError(f"{min(taken)} is not a setting of a sweep; pass --{min(taken)}s")
    variants, used = {}, set()
    for method in [methods] if isinstance(methods, str) else methods:
        own = {"method": method} if isinstance(method, str) else {k.replace("-", "_"): v for k, v in method.items()}
        label = own.pop("label", None)
        applicable = recipes.applicable(recipes.checked(own).get("method", "coil"))
        names = [name for name in grid if name in applicable and name not in own]
        used |= {*names, *own}
        for values in itertools.product(*(grid[name] for name in names)):
            varied = dict(zip(names, values, strict=True))
            shown = varied if label else {name: value for name, value in (own | varied).items() if name != "method"}
            words = [str(label or own.get("method", "coil")), *(f"{name}={value}" for name, value in shown.items())]
            variants[" ".join(words)] = recipes.checked({"method": "coil"} | own | varied)
    if unused := [name for name in grid if name not in used]:
        raise CoilError(f"{flag(unused[0])} is an option of none of these methods; check its spelling, or leave it out")
    return variants


def read_sweep_file(path: StrPath) -> Json:
    """The arguments of `sweep` from a TOML file. Paths in it start from its own folder."""
    try:
        content = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise CoilError(f"cannot be read as TOML in UTF-8 ({error}); correct it", path) from error
    if unknown := [key for key in content if key not in FILE_KEYS]:
        raise CoilError(f"has the key {unknown[0]!r}; use only {', '.join(FILE_KEYS)}", path)
    for key in ("datasets", "methods"):
        entries = [content[key]] if isinstance(content.get(key), str) else content.get(key, [])
        if not isinstance(entries, list) or not all(isinstance(entry, str | dict) for entry in entries):
            raise CoilError(f"{key} must be a list of names or tables; correct it", path)
        content |= {key: entries} if key in content else {}
    if not isinstance(content.get("settings", {}), dict) or not isinstance(content.get("seeds", 1), int | list):
        raise CoilError("settings must be a table, and seeds a count or a list; correct it", path)

    def placed(entry: str | Json) -> Json:
        arguments = {"source": entry} if isinstance(entry, str) else entry
        beside = Path(path).parent / str(arguments.get("source"))
        return arguments | {"source": beside} if beside.exists() else arguments

    return content | {"datasets": [placed(entry) for entry in content.get("datasets", [])]}

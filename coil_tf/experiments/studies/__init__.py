"""`study`: the paper's figures and tables, a command each."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.files import StrPath, write_bytes
from coil_tf.base.options import checked
from coil_tf.data.dataset import Dataset
from coil_tf.experiments.cells import Cell
from coil_tf.experiments.collect import collect
from coil_tf.experiments.results import Result, results_of
from coil_tf.experiments.studies import initialization
from coil_tf.experiments.studies.comparisons import COMPARISONS, PUBLISHED, pick_orders, published_table
from coil_tf.experiments.studies.sizes import SIZES
from coil_tf.experiments.sweep import Sweep, run_cells, with_simulators, write_results
from coil_tf.experiments.tables import as_csv
from coil_tf.reports.plots import picks, png
from coil_tf.runs.collection import SNAPSHOTS


def study(
    name: str,
    datasets: Iterable[Any] = (),
    *,
    size: str = "quick",
    env: str | None = None,
    seeds: int | None = None,
    out: StrPath = "studies",
    workers: int | None = None,
    ray: str | None = None,
) -> Sweep:
    """Run one of the paper's studies, and write its table and plots in `out/name/`.

    Args:
        name: The study, as `coil-tf study --help` lists them.
        datasets: By default `demo`, and for `d4rl` the paper's twelve. `initialization` takes the folder of a SAC
            collection, or makes one.
        size: `quick`, `small` or `paper`.
        env: The Gymnasium id to evaluate or collect in (default: each dataset's, or Hopper-v5).
        seeds: How many (default: by the size).
        out: Studies with one `out` share their runs.
        workers: How many local processes train at once.
        ray: A Ray cluster's address, in the place of local workers.

    Returns:
        A `Sweep`.

    Raises:
        CoilError: Before training, if an argument is wrong or a dataset has no environment to evaluate in.

    Example:
        >>> coil_tf.study("naive", seeds=1).path.name
        'naive'
    """
    checked("name", name, str, choices=(*COMPARISONS, "initialization"))
    scale = SIZES[checked("size", size, str, choices=tuple(SIZES))]
    seeds = checked("seeds", scale.seeds if seeds is None else seeds, int, within="[1, 1e6]")
    sources = [datasets] if isinstance(datasets, str | Path | Dataset) else list(datasets)
    root = Path(out).expanduser()
    folder = root / name
    if name == "initialization":
        if ray or len(sources) > 1:
            raise CoilError("initialization takes one collection, and runs on this machine; leave out the rest")
        import_extra("umap", "studies")
        collection = _collection_of(sources[0]) if sources else root / f"sac-{size}"
        if not sources:
            collect(env or "Hopper-v5", steps=scale.sac_steps, snapshots=30, out=collection, resume=True)
        example = initialization.Initialization(collection, scale, folder, env)
        cells = example.cells(seeds)
    else:
        loaded = with_simulators(sources or ([f"{d}-v0" for d in PUBLISHED] if name == "d4rl" else ["demo"]), env)
        cells = [
            Cell(dataset, label, options, seed, scale.episodes)
            for dataset in loaded
            for label, options in COMPARISONS[name].methods(scale, dataset).items()
            for seed in range(seeds)
        ]
    failures = run_cells(cells, root, workers, ray)
    results = results_of(cells, root)
    if name == "initialization":
        discrepancies = example.discrepancies(results)
        write_bytes(folder / "discrepancy.csv", as_csv(discrepancies).encode())
        figures = initialization.plots(results, discrepancies)
    else:
        figures = _figures(name, results)
    if name == "final":
        write_bytes(folder / "order.csv", as_csv(pick_orders(results)).encode())
    if name == "d4rl":
        write_bytes(folder / "published.md", published_table(loaded, results).encode())
    for title, figure in figures.items():
        write_bytes(folder / (re.sub(r"[^\w-]+", "-", title) + ".png"), png(figure))
    return write_results(folder, results, failures)


def _collection_of(source: StrPath | Dataset) -> Path:
    """`collect` returns the dataset inside the collection's folder."""
    path = source.path if isinstance(source, Dataset) else Path(source).expanduser()
    return path.parent if path.name == "dataset" and (path.parent / SNAPSHOTS).is_dir() else path


def _figures(name: str, results: Sequence[Result]) -> dict[str, Figure]:
    figures = {}
    for dataset in dict.fromkeys(result.dataset for result in results):
        own = [result for result in results if result.dataset == dataset]
        figures[dataset] = COMPARISONS[name].plot(own)
        for result in own if name == "final" else ():
            if result.seed == 0 and result.run.stages and (figure := picks(result.run)):
                figures[f"{dataset} picks {result.label}"] = figure
    return figures

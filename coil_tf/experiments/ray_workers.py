"""Cells on a Ray cluster. Workers share no folder with the driver: data goes out, and runs come back, as objects."""

import logging
import os
import tempfile
from collections.abc import Generator, Iterable, Sequence
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.files import in_turn, staged_folder
from coil_tf.base.home import home
from coil_tf.data.dataset import Dataset, files_of, is_dataset
from coil_tf.experiments.cells import Cell, Outcome, failure_of, run_cell, thread_variables

RETRIES = 3


def run_on_ray(cells: Sequence[Cell], out: Path, address: str, gpu_share: float) -> Generator[Outcome, None, None]:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = import_extra("ray", "ray")
    if address == "local":
        raise CoilError("--ray joins a running cluster; leave it out to use this machine's processes")
    ours = not ray.is_initialized()
    try:
        if ours:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise CoilError(f"there is no Ray cluster at {address}; start one with `ray start --head`") from error
    try:
        if gpu_share > ray.cluster_resources().get("GPU", 0):
            raise CoilError(f"the cluster at {address} has no GPU to share; leave out --gpu-share")
        datasets = {cell.dataset.checksum: cell.dataset for cell in cells}
        # Inside a dict, Ray passes references on as they are, so only a machine that lacks the files fetches them.
        files = {
            checksum: {f.name: ray.put(f.read_bytes()) for f in files_of(data)} for checksum, data in datasets.items()
        }
        task = ray.remote(
            num_cpus=1, num_gpus=gpu_share, max_retries=RETRIES, runtime_env={"env_vars": thread_variables(1)}
        )(_work)
        pending = {task.remote(cell, files[cell.dataset.checksum]): cell for cell in cells}
        while pending:
            done = ray.wait(list(pending))[0][0]
            cell = pending.pop(done)
            try:
                result = ray.get(done)
            except ray.exceptions.RayError as error:
                result = failure_of(error)
            if isinstance(result, dict):
                _write(result.items(), cell.folder(out), replace=True)
            yield cell, result if isinstance(result, str) else None
    finally:
        if ours:
            ray.shutdown()


def _write(files: Iterable[tuple[str, bytes]], target: Path, replace: bool) -> None:
    with staged_folder(target, replace) as folder:
        for name, content in files:
            (folder / Path(name).name).write_bytes(content)


def _work(cell: Cell, files: dict[str, Any]) -> dict[str, bytes] | str:
    """The run's files, or what went wrong."""
    import ray

    try:
        cached = home() / "sweep-datasets" / cell.dataset.checksum
        with in_turn(cached):
            if not is_dataset(cached):
                _write(((name, ray.get(content)) for name, content in files.items()), cached, replace=False)
        dataset = Dataset(cached)
        dataset.environment, dataset.reference_scores = cell.dataset.environment, cell.dataset.reference_scores
        with tempfile.TemporaryDirectory() as scratch:
            run_cell(Cell(dataset, cell.label, cell.options, cell.seed, cell.episodes), Path(scratch))
            return {file.name: file.read_bytes() for file in Path(scratch).iterdir() if file.is_file()}
    except Exception as error:
        return failure_of(error)

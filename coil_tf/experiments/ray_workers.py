"""Cells on a Ray cluster. Workers share no folder with the driver: data goes out, and runs come back, as objects.

So do checkpoints on the way, so that a cell resumes when its worker dies, and when the sweep is started again.
"""

import logging
import os
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.files import in_turn, staged_folder, stays_inside
from coil_tf.base.home import home
from coil_tf.base.machine import thread_variables
from coil_tf.data.dataset import Dataset, files_of, is_dataset
from coil_tf.engine import checkpoints
from coil_tf.engine.session import Progress
from coil_tf.experiments.cells import Cell, Outcome, failure_of, run_cell
from coil_tf.experiments.ray_mailbox import Files, Mailbox

RETRIES = 3
SECONDS_BETWEEN_SENDINGS, SECONDS_BETWEEN_LOOKS, SECONDS_FOR_MAIL = 30.0, 1.0, 30.0


def run_on_ray(cells: Sequence[Cell], out: Path, address: str, gpu_share: float) -> Generator[Outcome, None, None]:
    if address == "local":
        raise CoilError("--ray joins a running cluster; leave it out to use this machine's processes")
    if not gpu_share and any(cell.options.get("device") == "gpu" for cell in cells):
        raise CoilError("on Ray, a cell has a GPU only with --gpu-share; pass it, or leave out device=gpu")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    ray = import_extra("ray", "ray")
    ours = not ray.is_initialized()
    try:
        if ours:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise CoilError(f"there is no Ray cluster at {address}; start one with `ray start --head`") from error
    try:
        if gpu_share > ray.cluster_resources().get("GPU", 0):
            raise CoilError(f"the cluster at {address} has no GPU to share; leave out --gpu-share")
        yield from _outcomes(ray, cells, out, gpu_share)
    finally:
        if ours:
            ray.shutdown()


def worker_variables(gpu_share: float) -> dict[str, str]:
    """Ray shows every GPU to a task that asks for none. Windows would drop an empty value, hence -1."""
    return thread_variables(1) | ({} if gpu_share else {"CUDA_VISIBLE_DEVICES": "-1"})


def _outcomes(ray: Any, cells: Sequence[Cell], out: Path, gpu_share: float) -> Generator[Outcome, None, None]:
    mailbox = ray.remote(num_cpus=0, max_restarts=-1)(Mailbox).remote()
    datasets = {cell.dataset.checksum: cell.dataset for cell in cells}
    # Inside a dict, Ray passes references on as they are, so only a machine that lacks the files fetches them.
    files = {checksum: {f.name: ray.put(f.read_bytes()) for f in files_of(data)} for checksum, data in datasets.items()}
    task = ray.remote(
        num_cpus=1, num_gpus=gpu_share, max_retries=RETRIES, runtime_env={"env_vars": worker_variables(gpu_share)}
    )(_work)
    pending = {
        task.remote(cell, files[cell.dataset.checksum], _files_in(cell.folder(out)), mailbox): cell for cell in cells
    }

    def keep_checkpoints() -> None:
        if news := _answer(mailbox.news.remote()):
            for cell in (cell for cell in pending.values() if cell.key in news):
                _keep(news[cell.key].items(), cell.folder(out))

    try:
        while pending:
            finished = ray.wait(list(pending), timeout=SECONDS_BETWEEN_LOOKS)[0]
            keep_checkpoints()
            for done in finished:
                cell = pending.pop(done)
                mailbox.forget.remote(cell.key)
                try:
                    result = ray.get(done)
                except ray.exceptions.RayError as error:
                    result = failure_of(error)
                if isinstance(result, dict):
                    _keep(result.items(), cell.folder(out))
                yield cell, result if isinstance(result, str) else None
    finally:
        for unfinished in pending:  # the caller's own session of Ray would go on with them
            ray.cancel(unfinished, force=True)


def _answer(reference: Any) -> Any:
    """The mailbox's. Trouble with it costs a checkpoint, and never a cell."""
    import ray

    with suppress(ray.exceptions.RayError):
        return ray.get(reference, timeout=SECONDS_FOR_MAIL)
    return None


def _files_in(run: Path) -> Files:
    """With only the newest checkpoint."""
    newest = checkpoints.newest_file(run)
    files = (file for file in run.rglob("[!.]*") if file.is_file())
    wanted = (file for file in files if file.parent != run / checkpoints.FOLDER or file == newest)
    return {file.relative_to(run).as_posix(): file.read_bytes() for file in wanted}


def _keep(files: Iterable[tuple[str, bytes]], target: Path) -> None:
    with staged_folder(target, replace=True) as folder:
        for name, content in files:
            file = stays_inside(folder / name, folder)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)


def _work(cell: Cell, files: dict[str, Any], begun: Files, mailbox: Any) -> Files | str:
    """The run's files, or what went wrong. `begun` is what an earlier sweep left of the run."""
    import ray

    try:
        cached = home() / "sweep-datasets" / cell.dataset.checksum
        with in_turn(cached):
            if not is_dataset(cached):
                _keep(((name, ray.get(content)) for name, content in files.items()), cached)
        dataset = Dataset(cached)
        dataset.environment, dataset.reference_scores = cell.dataset.environment, cell.dataset.reference_scores
        with tempfile.TemporaryDirectory() as scratch:
            run = Path(scratch) / "run"
            _keep((_answer(mailbox.latest.remote(cell.key)) or begun).items(), run)
            sending = _sending(run, lambda saved: _answer(mailbox.put.remote(cell.key, saved)))
            run_cell(Cell(dataset, cell.label, cell.options, cell.seed, cell.episodes), run, [sending])
            return _files_in(run)
    except Exception as error:
        return failure_of(error)


def _sending(run: Path, send: Callable[[Files], None]) -> Callable[[Progress], None]:
    """A callback that sends the first new checkpoint, and then one now and again."""
    sent, due = checkpoints.newest_file(run), time.monotonic()

    def watch(_: Progress) -> None:
        nonlocal sent, due
        if time.monotonic() >= due and (newest := checkpoints.newest_file(run)) != sent:
            send(_files_in(run))
            sent, due = newest, time.monotonic() + SECONDS_BETWEEN_SENDINGS

    return watch

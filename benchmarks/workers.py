"""Running a benchmark's cells in processes of one core each, and keeping each result as it comes."""

import json
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from coil_tf.base.files import Json, write_json
from coil_tf.base.machine import cores, thread_variables

Work = Callable[[Path], Json]  # takes a folder of its own


def finished(out: Path, name: str) -> Json | None:
    file = out / f"{name}.json"
    return dict(json.loads(file.read_text())) if file.exists() else None


def run_missing(cells: Mapping[str, Work], out: Path, workers: int | None) -> Iterator[tuple[str, Json]]:
    out.mkdir(parents=True, exist_ok=True)
    os.environ.update(thread_variables(1))
    missing = [cell for cell in cells.items() if not finished(out, cell[0])]
    with multiprocessing.get_context("spawn").Pool(workers or cores(), maxtasksperchild=8) as pool:
        yield from pool.imap_unordered(partial(_run, out), missing)


def _run(out: Path, cell: tuple[str, Work]) -> tuple[str, Json]:
    name, work = cell
    result = work(out / name)
    write_json(out / f"{name}.json", result)
    return name, result

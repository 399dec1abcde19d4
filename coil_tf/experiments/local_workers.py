"""Cells on processes of this machine.

Each worker is a fresh interpreter that takes cells on its standard input, so TensorFlow is imported once a worker,
a crash costs one cell, and the caller's script is not imported again as `multiprocessing` would.
"""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from pathlib import Path

from coil_tf.base.machine import cores, free_memory, thread_variables
from coil_tf.data.dataset import Dataset, files_of, with_environment
from coil_tf.experiments.cells import Cell, Outcome, failure_of, run_cell
from coil_tf.logs.environments import Environment

WORKER_BYTES = 2**30  # TensorFlow and a run, without its data


def useful_workers(cells: Sequence[Cell]) -> int:
    """One a core, as far as the memory goes. Each holds its dataset, or streams it within half of what is free."""
    free, datasets = free_memory(), {cell.dataset.checksum: cell.dataset for cell in cells}.values()
    largest = max((sum(file.stat().st_size for file in files_of(dataset)) for dataset in datasets), default=0)
    return max(1, min(cores(), free // (WORKER_BYTES + min(largest, free // 2))))


def run_locally(cells: Sequence[Cell], out: Path, workers: int) -> Generator[Outcome, None, None]:
    workers = min(workers, len(cells))
    variables = os.environ | thread_variables(max(1, cores() // max(1, workers)))
    waiting, outcomes, processes = list(reversed(cells)), queue.SimpleQueue[Outcome](), list[subprocess.Popen[str]]()

    def serve() -> None:
        process = None
        while True:
            try:
                cell = waiting.pop()
            except IndexError:
                return
            try:
                if process is None or process.poll() is not None:
                    pipe = subprocess.PIPE
                    process = subprocess.Popen(
                        [sys.executable, "-P", "-m", __name__], stdin=pipe, stdout=pipe, text=True, env=variables
                    )
                    processes.append(process)
                outcomes.put((cell, _ask(process, cell, out)))
            except Exception as error:  # the driver waits for an outcome of every cell
                outcomes.put((cell, failure_of(error)))

    for _ in range(workers):
        threading.Thread(target=serve, daemon=True).start()
    try:
        for _ in cells:
            yield outcomes.get()
    finally:
        waiting.clear()
        for process in processes:
            process.terminate()  # a cell in training saves a checkpoint first
            process.wait()


def _ask(process: "subprocess.Popen[str]", cell: Cell, out: Path) -> str | None:
    assert process.stdin and process.stdout
    environment = cell.dataset.environment.to_json() if cell.dataset.environment else None
    request = [
        str(cell.dataset.path),
        environment,
        str(cell.folder(out)),
        cell.label,
        cell.options,
        cell.seed,
        cell.episodes,
    ]
    print(json.dumps(request), file=process.stdin, flush=True)
    answer = process.stdout.readline()
    return json.loads(answer) if answer else f"its worker died with status {process.wait()}"


def _work() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what an environment prints must not pass for an answer
    for line in sys.stdin:
        path, environment, folder, *rest = json.loads(line)
        try:
            dataset = Dataset(path)
            dataset = with_environment(dataset, environment["id"]) if environment else dataset
            dataset.environment = Environment.from_json(environment)
            run_cell(Cell(dataset, *rest), Path(folder))
            failure = None
        except Exception as error:
            failure = failure_of(error)
        print(json.dumps(failure), file=answers, flush=True)


if __name__ == "__main__":
    try:
        _work()
    except KeyboardInterrupt:
        sys.exit(130)

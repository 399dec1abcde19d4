"""Cells on processes of this machine.

Each worker is a fresh interpreter that takes cells on its standard input, so TensorFlow is imported once a worker,
a crash costs one cell, and the caller's script is not imported again as `multiprocessing` would. It saves its run and
stops when that input closes: on Windows, a signal would end it without a checkpoint.
"""

import _thread
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from coil_tf.base.backend import tf
from coil_tf.base.errors import Interrupted
from coil_tf.base.machine import cores, free_memory, thread_variables
from coil_tf.data.dataset import Dataset, files_of, with_environment
from coil_tf.experiments.cells import Cell, Outcome, failure_of, run_cell
from coil_tf.logs.environments import Environment

WORKER_BYTES = 2**30  # TensorFlow and a run, without its data
WORKERS_A_GPU = 2  # each may cache data in half of the memory that it finds free
SECONDS_TO_STOP = 60


def useful_workers(cells: Sequence[Cell]) -> int:
    """Return one a core, as far as the memory and any GPUs go. Each holds its dataset, or streams it."""
    free, datasets = free_memory(), {cell.dataset.checksum: cell.dataset for cell in cells}.values()
    largest = max((sum(file.stat().st_size for file in files_of(dataset)) for dataset in datasets), default=0)
    fitting = max(1, min(cores(), free // (WORKER_BYTES + min(largest, free // 2))))
    return min(fitting, WORKERS_A_GPU * len(gpus_for(cells)) or fitting)


def gpus_for(cells: Sequence[Cell]) -> list[str]:
    """Return the GPUs that the cells may use, as `CUDA_VISIBLE_DEVICES` names them."""
    has_driver = shutil.which("nvidia-smi") or Path("/proc/driver/nvidia").exists()  # spares TensorFlow's import
    if not has_driver or all(cell.options.get("device") == "cpu" for cell in cells):
        return []
    numbers = [int(gpu.name.rpartition(":")[2]) for gpu in tf.config.get_visible_devices("GPU")]
    allowed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [allowed.split(",")[number].strip() if allowed else str(number) for number in numbers]


def run_locally(cells: Sequence[Cell], out: Path, workers: int) -> Generator[Outcome, None, None]:
    """Yield each cell's outcome as it ends. The workers share out the cores, and take the GPUs in turn."""
    workers, gpus = min(workers, len(cells)), gpus_for(cells)
    variables = os.environ | thread_variables(max(1, cores() // max(1, workers)))
    waiting, outcomes, processes = list(reversed(cells)), queue.SimpleQueue[Outcome](), list[subprocess.Popen[str]]()

    def serve(own_variables: dict[str, str]) -> None:
        process = None
        while True:
            try:
                cell = waiting.pop()
            except IndexError:
                return
            try:
                if process is None or process.poll() is not None:
                    process = _start(variables | own_variables)
                    processes.append(process)
                outcomes.put((cell, _ask(process, cell, out)))
            except Exception as error:  # the driver waits for an outcome of every cell
                outcomes.put((cell, failure_of(error)))

    for index in range(workers):
        gpu = {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}
        threading.Thread(target=serve, args=[gpu], daemon=True).start()
    try:
        for _ in cells:
            yield outcomes.get()
    finally:
        waiting.clear()
        _stop(processes)


def _start(variables: dict[str, str]) -> "subprocess.Popen[str]":
    """Start a worker outside our process group: Ctrl-C would be its second signal, which does not wait to save."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=variables,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _stop(processes: Sequence["subprocess.Popen[str]"]) -> None:
    """Let every worker save its run, and kill those that do not end in time."""
    try:
        for process in processes:
            assert process.stdin
            with suppress(OSError):  # it has died already
                process.stdin.close()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(SECONDS_TO_STOP)
    finally:
        for process in processes:
            process.kill()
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


def _requests() -> Iterator[str]:
    """Yield the lines of standard input. Its end interrupts the main thread, as SIGTERM would."""
    lines, source = queue.SimpleQueue[str](), os.fdopen(os.dup(0))
    with open(os.devnull) as nothing:  # on Windows, a thread that waits on standard input can block an import
        os.dup2(nothing.fileno(), 0)

    def read() -> None:
        for line in source:
            lines.put(line)
        _thread.interrupt_main(signal.SIGTERM)
        lines.put("")

    threading.Thread(target=read, daemon=True).start()
    return iter(lines.get, "")


def _interrupt(number: int, _: object) -> None:
    raise Interrupted("Stopped.", number)


def _work() -> None:
    signal.signal(signal.SIGTERM, _interrupt)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what an environment prints must not pass for an answer
    for line in _requests():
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

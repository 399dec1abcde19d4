"""What the machine has, within any limits on this process. Nothing here imports TensorFlow."""

import functools
import math
import os
import sys
from pathlib import Path

from coil_tf.base import cgroups

LIBRARY_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")  # of Arrow and NumPy
_set_by_us: set[str] = set()


@functools.cache
def processor_flags() -> frozenset[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line.split() for line in lines if line.startswith("flags")), ()))


def how_to_get_a_gpu() -> str:
    """Return the advice for this system. TensorFlow's CUDA libraries exist only for Linux."""
    if sys.platform == "win32":
        return "run in WSL2, since TensorFlow has no GPU support on Windows itself"
    return 'pip install "tensorflow[and-cuda]"' if sys.platform == "linux" else "run on Linux with an NVIDIA GPU"


def cores() -> int:
    """A container sees all of its host's, whatever its quota."""
    return math.ceil(min(_visible_cores(), cgroups.cpu_quota()))


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_libraries_to_quota() -> None:
    """They start a thread for each visible core when they are imported. The user's own variables are left alone."""
    if (allowed := cores()) < _visible_cores() and not any(name in os.environ for name in LIBRARY_THREADS):
        os.environ.update(dict.fromkeys(LIBRARY_THREADS, str(allowed)))
        _set_by_us.update(LIBRARY_THREADS)


def thread_variables(share: int) -> dict[str, str]:
    """Environment variables that keep a worker to its share of the cores. The user's own are left alone."""
    names = ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS", *LIBRARY_THREADS)
    own = {name: os.environ[name] for name in names if name in os.environ and name not in _set_by_us}
    return dict.fromkeys(names, str(useful_threads(share))) | own


def useful_threads(available: int) -> int:
    """The matrices are small, so threads mostly wait for each other: on two cores, one product is best not shared."""
    return max(1, min(available // 2, 4))


def free_memory() -> int:
    """Bytes, within a container's limit if there is one."""
    import psutil

    return int(min(psutil.virtual_memory().available, cgroups.memory_left()))

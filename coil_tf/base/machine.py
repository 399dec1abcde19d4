"""What the processor has. Nothing here imports TensorFlow."""

import functools
import os
from pathlib import Path


@functools.cache
def processor_flags() -> frozenset[str]:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return frozenset()
    return frozenset(next((line.split() for line in lines if line.startswith("flags")), ()))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def useful_threads(available: int) -> int:
    """The matrices are small, so threads mostly wait for each other: on two cores, a second one gains nothing."""
    return max(1, min(available // 2, 4))


def free_memory() -> int:
    """Bytes, within a container's limit if there is one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free

"""The limits that a container or a service manager sets on Linux, under either version of control groups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# A limit, its use, and the prefix in `memory.stat` of figures that include the groups below: version 2, then 1.
MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


def cpu_quota() -> float:
    """In cores. Infinite without one."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        with suppress(ValueError, ZeroDivisionError):  # version 2 writes "max" for none
            quota, period = map(int, words)
            if quota > 0:  # and version 1 writes -1
                quotas.append(quota / period)
    return min(quotas)


def memory_left() -> float:
    """Bytes under the limit. Cached files count as free, since the kernel drops them before it kills anything."""
    left = [math.inf]
    for group in _groups("memory"):
        words = _words(group / "memory.stat")
        figures = dict(zip(words[::2], words[1::2], strict=False))
        for limit_file, use_file, prefix in MEMORY_FILES:
            with suppress(ValueError):
                (limit,) = map(int, _words(group / limit_file))
                cached = sum(int(figures.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                used = sum(map(int, _words(group / use_file))) - cached
                left.append(max(0, limit - max(0, used)))
    return min(left)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and all above it, as each may set a limit.

    A container often has its own group mounted as the root, under the host's name for it. Only the root then exists.
    """
    yield from (ROOT, ROOT / controller)
    for line in _text(MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        own = PurePosixPath(name.lstrip("/"))
        if (not controllers or controller in controllers.split(",")) and ".." not in own.parts:
            yield from (ROOT / controllers / part for part in (own, *own.parents))


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""

"""A container's limits, from made-up control groups on a host with 64 cores and 256 GiB."""

import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from helpers import linear_dataset

from coil_tf.base import cgroups, machine
from coil_tf.experiments import sweep
from coil_tf.experiments.cells import Cell

GIB = 2**30
V1 = "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/\n"


@pytest.fixture
def container(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=256 * GIB))
    monkeypatch.setattr(cgroups, "ROOT", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")

    def write(membership, files):
        cgroups.MEMBERSHIP.write_text(membership)
        for name, content in files.items():
            (cgroups.ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (cgroups.ROOT / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize("membership, files, cores", [
    ("", {}, 64),
    ("0::/\n", {"cpu.max": "200000 100000"}, 2),
    ("0::/\n", {"cpu.max": "50000 100000"}, 1),
    ("0::/\n", {"cpu.max": "max 100000"}, 64),
    ("0::/\n", {"cpu.max": "9900000 100000"}, 64),
    ("0::/job/step\n", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
    (V1, {"cpu,cpuacct/cpu.cfs_quota_us": 200000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, 2),
    (V1, {"cpu,cpuacct/docker/abc/cpu.cfs_quota_us": 4000, "cpu,cpuacct/docker/abc/cpu.cfs_period_us": 1000}, 4),
    (V1, {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
])  # fmt: skip
def test_cores_are_counted_within_the_quota(container, membership, files, cores):
    container(membership, files)
    assert machine.cores() == cores


@pytest.mark.parametrize("membership, files, free", [
    ("0::/\n", {"memory.max": "max", "memory.current": GIB}, 256),
    ("0::/\n", {"memory.max": 8 * GIB, "memory.current": 7 * GIB, "memory.stat": f"inactive_file {4 * GIB}"}, 5),
    (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096}, 256),
    (V1, {
        "memory/memory.limit_in_bytes": 4 * GIB, "memory/memory.usage_in_bytes": 3 * GIB,
        "memory/memory.stat": f"active_file 0\ntotal_active_file {GIB}",
    }, 2),
])  # fmt: skip
def test_free_memory_is_what_the_limit_leaves(container, membership, files, free):
    container(membership, files)
    assert machine.free_memory() == free * GIB


@pytest.mark.parametrize("files, workers", [({"cpu.max": "200000 100000"}, 2), ({"memory.max": 7 * GIB // 2}, 3)])
def test_a_sweep_starts_as_many_workers_as_fit(container, monkeypatch, files, workers):
    container("0::/\n", files)
    started = []
    monkeypatch.setattr(sweep, "run_locally", lambda cells, out, count: started.append(count) or (_ for _ in ()))
    sweep.run_cells([Cell(linear_dataset(), "bc", {"method": "bc"}, 0, 1)], Path("sweep"))
    assert started == [workers]


def test_threads_keep_to_the_quota_and_a_worker_to_its_share_unless_the_user_says(container, monkeypatch):
    container("0::/\n", {"cpu.max": "800000 100000"})
    monkeypatch.setattr(os, "environ", {"TF_NUM_INTEROP_THREADS": "5"})
    monkeypatch.setattr(machine, "_set_by_us", set())
    machine.keep_libraries_to_quota()
    assert os.environ["OPENBLAS_NUM_THREADS"] == os.environ["OMP_NUM_THREADS"] == "8"
    shared = machine.thread_variables(1)
    assert shared.pop("TF_NUM_INTEROP_THREADS") == "5" and set(shared.values()) == {"1"}

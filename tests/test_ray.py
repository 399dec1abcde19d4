import importlib.util
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import linear_dataset, same_weights

from coil_tf import Run
from coil_tf.experiments.cells import Cell, run_cell
from coil_tf.experiments.ray_workers import worker_variables

ISOLATED = ["unshare", "--map-root-user", "--net"]


class Crash(Exception):
    pass


def crash_in_the_second_update(now):
    if now.gradient_steps > 250:
        raise Crash


@pytest.fixture
def data():
    return linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="Ray is not installed")
def test_cells_on_a_cluster_see_no_gpu_and_resume_after_a_dead_worker_or_a_stopped_sweep(data):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("Ray is only started in a network namespace of its own, and none can be made here")
    dying, stopped = (Cell(data, "bc", {"method": "bc", "steps": 600, "hidden": (8,)}, seed, 1) for seed in (0, 1))
    with pytest.raises(Crash):
        run_cell(stopped, stopped.folder(Path("on-ray")), [crash_in_the_second_update])
    words = shlex.split("sweep data --method bc --set steps=600 --set hidden=8 --seeds 2 --episodes 1 --out on-ray")
    script = Path(__file__).with_name("ray_cluster.py")
    done = subprocess.run([*ISOLATED, sys.executable, script, *words], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr

    seeds, updates, gpus = zip(*map(json.loads, Path("updates.jsonl").read_text().splitlines()), strict=True)
    taken = list(zip(seeds, updates, strict=True))
    assert sorted(taken) == [(0, 0), (0, 1), (0, 1), (0, 2), (1, 1), (1, 2)] and set(gpus) == {"-1"}
    for cell in (dying, stopped):
        run_cell(cell, cell.folder(Path("local")))
        on_ray, local = (Run(cell.folder(Path(out))) for out in ("on-ray", "local"))
        assert same_weights(on_ray, local) and on_ray.evaluation == local.evaluation
    assert len(list(Path("node").glob("sweep-datasets/*/manifest.json"))) == 1


def test_a_cell_has_a_gpu_only_with_a_share(cli, data):
    assert "CUDA_VISIBLE_DEVICES" not in worker_variables(0.25)  # Ray then names the GPU
    assert "only with --gpu-share" in cli.refuses("sweep", "data", "--set", "device=gpu", "--ray", "127.0.0.1:1")

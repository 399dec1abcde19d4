import importlib.util
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import linear_dataset

import coil_tf

ISOLATED = ["unshare", "--map-root-user", "--net"]


@pytest.mark.skipif(not importlib.util.find_spec("ray"), reason="Ray is not installed")
def test_a_cluster_gives_the_local_table_even_if_a_worker_is_killed():
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("Ray is only started in a network namespace of its own, and none can be made here")
    data = linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")
    words = shlex.split("sweep data --method bc --set steps=300 --seeds 4 --episodes 2 --out on-ray")
    script = Path(__file__).with_name("ray_cluster.py")
    done = subprocess.run([*ISOLATED, sys.executable, script, *words], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    coil_tf.sweep(data, ["bc"], {"steps": 300}, 4, episodes=2, out="local", workers=1)
    on_ray, local = (
        [line.rsplit(",", 1)[0] for line in Path(out, "results.csv").read_text().splitlines()]
        for out in ("on-ray", "local")
    )
    assert on_ray == local and len(local) == 2  # all but the seconds
    assert [len(list(Path(node).glob("sweep-datasets/*/manifest.json"))) for node in ("head", "second")] == [1, 1]

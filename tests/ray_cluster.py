"""Runs `coil-tf ARGUMENTS --ray ...` on a two-node cluster on 127.0.0.1, and kills a worker midway.

Ray looks up host names and cloud metadata, so this runs in a network namespace that has nothing but loopback.
"""

import fcntl
import os
import socket
import struct
import subprocess
import sys
import time
from pathlib import Path

import psutil

SET_INTERFACE_FLAGS, UP = 0x8914, 1

assert "lo" in [name for _, name in socket.if_nameindex()] and not psutil.net_if_stats()["lo"].isup
fcntl.ioctl(socket.socket(), SET_INTERFACE_FLAGS, struct.pack("16sH14x", b"lo", UP))
# Without this file, Ray's head asks the metadata addresses where it runs, even with usage statistics off.
Path("ray_bootstrap_config.yaml").write_text("{}")
os.environ.update(HOME=os.getcwd(), RAY_USAGE_STATS_ENABLED="0", RAY_AUTH_MODE="disabled")
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this keeps Ray to the loopback address

from ray.cluster_utils import Cluster  # noqa: E402

cluster = Cluster()
try:
    for name in ("head", "second"):
        os.environ["COIL_TF_HOME"] = os.path.abspath(name)
        node = cluster.add_node(
            num_cpus=1, node_ip_address="127.0.0.1", include_dashboard=False, object_store_memory=10**8
        )
    os.environ["COIL_TF_HOME"] = os.path.abspath("driver")
    driver = subprocess.Popen([sys.executable, "-m", "coil_tf_cli", *sys.argv[1:], "--ray", cluster.address])
    while driver.poll() is None and not list(Path("second").glob("sweep-datasets/*/manifest.json")):
        time.sleep(0.05)
    workers = psutil.Process(node.all_processes["raylet"][0].process.pid).children(recursive=True)
    next(worker for worker in workers if "ray::_work" in " ".join(worker.cmdline())).kill()
    sys.exit(driver.wait(300))
finally:
    cluster.shutdown()

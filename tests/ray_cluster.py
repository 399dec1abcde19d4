"""Runs `coil-tf ARGUMENTS --ray ...` on a cluster on 127.0.0.1, whose first worker dies midway.

Ray looks up host names and cloud metadata, so this runs in a network namespace that has nothing but loopback.
`updates.jsonl` gets a line for each update that a worker takes.
"""

import fcntl
import json
import os
import socket
import struct
import sys
import time
from pathlib import Path

import psutil

SET_INTERFACE_FLAGS, UP = 0x8914, 1
HERE = Path.cwd()

assert "lo" in [name for _, name in socket.if_nameindex()] and not psutil.net_if_stats()["lo"].isup
fcntl.ioctl(socket.socket(), SET_INTERFACE_FLAGS, struct.pack("16sH14x", b"lo", UP))
# Without this file, Ray's head asks the metadata addresses where it runs, even with usage statistics off.
Path("ray_bootstrap_config.yaml").write_text("{}")
os.environ.update(HOME=os.getcwd(), RAY_USAGE_STATS_ENABLED="0", RAY_AUTH_MODE="disabled")
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this keeps Ray to the loopback address
os.environ["CUDA_VISIBLE_DEVICES"] = "0"
os.environ.update(RAY_worker_niceness="0")  # at the usual 15, a busy machine starves them

from ray.cluster_utils import Cluster  # noqa: E402

from coil_tf.experiments import ray_workers  # noqa: E402
from coil_tf_cli.main import run  # noqa: E402


def watched_work(cell, *arguments):
    """In a worker. The cell of seed 0 dies once, as soon as its checkpoint has reached the driver."""
    from coil_tf.engine.session import Session
    from coil_tf.experiments.ray_workers import _work

    update = Session.update

    def watched(session, *details):
        if (cell.seed, session.counters.updates) == (0, 2) and not (HERE / "died").exists():
            (HERE / "died").touch()
            for _ in range(600):
                if list(cell.folder(HERE / "on-ray").glob("checkpoints/*.npz")):
                    os._exit(1)
                time.sleep(0.1)
        with (HERE / "updates.jsonl").open("a") as file:
            print(json.dumps([cell.seed, session.counters.updates, os.environ["CUDA_VISIBLE_DEVICES"]]), file=file)
        update(session, *details)

    Session.update = watched
    try:
        return _work(cell, *arguments)
    finally:
        Session.update = update


ray_workers._work = watched_work
cluster = Cluster()
try:
    os.environ["COIL_TF_HOME"] = os.path.abspath("node")
    cluster.add_node(
        num_cpus=1, num_gpus=1, node_ip_address="127.0.0.1", include_dashboard=False, object_store_memory=10**8
    )
    os.environ["COIL_TF_HOME"] = os.path.abspath("driver")
    sys.exit(run([*sys.argv[1:], "--ray", cluster.address]))
finally:
    cluster.shutdown()

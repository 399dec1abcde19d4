"""TensorFlow, imported quietly and set up for this processor. The user's own variables always win.

Only `backend` imports this file.
"""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from coil_tf.base.machine import cores, processor_flags, useful_threads
from coil_tf.base.process import USER_WANTS_LOGS, hastily, quietly, variable_set

SIDE_BY_SIDE = 4  # graph calls and independent ops; no ensemble has more members
_OURS_TO_SET_UP = "tensorflow" not in sys.modules
if _OURS_TO_SET_UP:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "avx2" in processor_flags():  # TensorFlow leaves oneDNN off on AMD, where it is a third faster too
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")

with quietly(), hastily():
    import tensorflow as tf

    _GPUS = tf.config.list_physical_devices("GPU")

if _OURS_TO_SET_UP:
    if not USER_WANTS_LOGS:
        tf.get_logger().setLevel("ERROR")
    with suppress(RuntimeError):  # raised once TensorFlow has run anything
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(useful_threads(cores()))
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(1 if cores() == 1 else SIDE_BY_SIDE)
for _gpu in _GPUS if "TF_FORCE_GPU_ALLOW_GROWTH" not in os.environ else ():
    with suppress(RuntimeError):
        tf.config.experimental.set_memory_growth(_gpu, True)


@contextmanager
def own_keras() -> Iterator[None]:
    """Where the user's Keras runs on JAX or PyTorch, a second copy on TensorFlow takes its place for a while."""
    if _THEIR_KERAS_SERVES:
        yield
        return
    theirs = _take_keras_modules()
    sys.modules.update(_second_copy)
    try:
        with variable_set("KERAS_BACKEND", "tensorflow"):
            yield
    finally:
        _second_copy.update(_take_keras_modules())
        sys.modules.update(theirs)


def _take_keras_modules() -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "keras"}


_second_copy: dict[str, ModuleType] = {}
with quietly():
    _THEIR_KERAS_SERVES = importlib.import_module("keras").backend.backend() == "tensorflow"
    with own_keras():
        keras = importlib.import_module("keras")

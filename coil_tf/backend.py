"""TensorFlow, imported quietly and set up for this processor. The user's own variables always win."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from coil_tf.errors import CoilError
from coil_tf.machine import cores, processor_flags, useful_threads

__all__ = ["choose_device", "choose_precision", "quietly", "tf"]


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back what C++ code writes to standard error, unless the block fails or the user set a log level."""
    if _USER_WANTS_LOGS or sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    with tempfile.TemporaryFile() as held, os.fdopen(os.dup(2), "wb") as original:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            original.write(held.read())
            raise
        finally:
            sys.stderr.flush()
            os.dup2(original.fileno(), 2)


_USER_WANTS_LOGS = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") != "3" and "tensorflow" not in sys.modules
_OURS_TO_SET_UP = "tensorflow" not in sys.modules
if _OURS_TO_SET_UP:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if "avx2" in processor_flags():  # TensorFlow leaves oneDNN off on AMD, where it is a third faster too
        os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")

with quietly():
    import tensorflow as tf

    _GPUS = tf.config.list_physical_devices("GPU")

if _OURS_TO_SET_UP:
    if not _USER_WANTS_LOGS:
        tf.get_logger().setLevel("ERROR")
    with suppress(RuntimeError):  # raised once TensorFlow has run anything
        if "TF_NUM_INTRAOP_THREADS" not in os.environ:
            tf.config.threading.set_intra_op_parallelism_threads(useful_threads(cores()))
        if "TF_NUM_INTEROP_THREADS" not in os.environ:
            tf.config.threading.set_inter_op_parallelism_threads(useful_threads(cores()))
for _gpu in _GPUS if "TF_FORCE_GPU_ALLOW_GROWTH" not in os.environ else ():
    with suppress(RuntimeError):
        tf.config.experimental.set_memory_growth(_gpu, True)


def choose_device(wanted: str) -> str:
    """Either CPU or GPU."""
    available = wanted != "cpu" and bool(tf.config.get_visible_devices("GPU"))
    if wanted == "gpu" and not available:
        raise CoilError('TensorFlow finds no GPU; pass --device cpu, or pip install "tensorflow[and-cuda]"')
    return "GPU" if available else "CPU"


def choose_precision(wanted: str, device: str) -> str:
    """bfloat16 only where the processor multiplies it natively: elsewhere it is slower than float32."""
    native = bool({"amx_bf16", "avx512_bf16"} & processor_flags()) and os.environ.get("TF_ENABLE_ONEDNN_OPTS") == "1"
    return wanted if wanted != "auto" else "bfloat16" if native and device == "CPU" else "float32"

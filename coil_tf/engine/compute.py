"""Where training runs, and in what precision."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from coil_tf.base.backend import own_keras, tf
from coil_tf.base.errors import CoilError
from coil_tf.base.machine import cores, free_memory, how_to_get_a_gpu, processor_flags

T = TypeVar("T")


@dataclass(frozen=True)
class Compute:
    device: str = "CPU"
    precision: str = "float32"
    xla: bool = False

    @property
    def plain_cpu(self) -> bool:
        return self.device == "CPU" and not self.xla

    def side_by_side(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        """Graph calls that share no variable, with a thread each where there is a second core.

        A small network's step is too short to be shared out, but a whole call is not. Results are the same either way.
        """
        if not self.plain_cpu or cores() == 1 or os.environ.get("TF_NUM_INTEROP_THREADS") == "1":
            return [call() for call in calls]

        def on_the_device(call: Callable[[], T]) -> T:
            with tf.device(self.device):  # each thread has its own
                return call()

        with ThreadPoolExecutor(len(calls)) as threads:
            return list(threads.map(on_the_device, calls))

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Recent GPUs round float32 products to 10 bits (TF32) unless told not to. float32 must mean float32."""
        settings = tf.config.experimental
        before = settings.tensor_float_32_execution_enabled()
        settings.enable_tensor_float_32_execution(False)
        try:
            with tf.device(self.device), own_keras():
                yield
        finally:
            settings.enable_tensor_float_32_execution(before)

    def memory(self) -> int:
        """Bytes that are free on the device."""
        return free_memory() if self.device == "CPU" else gpu_memory()


def gpu_memory() -> int:
    with tf.compat.v1.Session(graph=tf.Graph()) as session:
        limit = next(device.memory_limit_bytes for device in session.list_devices() if device.device_type == "GPU")
    return int(limit - tf.config.experimental.get_memory_info("GPU:0")["current"])


def choose_compute(device: str = "auto", precision: str = "auto", xla: bool | None = None) -> Compute:
    """bfloat16 only where the processor multiplies it natively, and XLA only on a GPU: elsewhere each is slower."""
    has_gpu = bool(tf.config.get_visible_devices("GPU"))
    if device == "gpu" and not has_gpu:
        raise CoilError(f"TensorFlow finds no GPU; pass --device cpu, or {how_to_get_a_gpu()}")
    on_gpu = has_gpu and device != "cpu"
    if precision == "auto":
        native = {"amx_bf16", "avx512_bf16"} & processor_flags() and os.environ.get("TF_ENABLE_ONEDNN_OPTS") == "1"
        precision = "bfloat16" if native and not on_gpu else "float32"
    return Compute("GPU" if on_gpu else "CPU", precision, on_gpu if xla is None else xla)

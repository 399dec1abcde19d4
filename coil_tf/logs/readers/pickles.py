"""Pickled lists of trajectories, as CS 285 and Decision Transformer save them."""

from contextlib import ExitStack
from pathlib import Path

from coil_tf.logs import unpickle
from coil_tf.logs.log import Log
from coil_tf.logs.named import log_from_object
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import unpacked, unpacked_head

FORMATS = ("pickle",)
TURN = 90
REVISION = 3
UNUSED_OPTIONS = ("encoding", "split")
NPY_MAGIC = b"\x93NUMPY"


def recognises(path: Path) -> bool:
    start = unpacked_head(path, 128)
    return start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05") or (
        start[:6] == NPY_MAGIC and b"|O" in start
    )


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    with unpacked(path, stack).open("rb") as file:
        if file.peek(6)[:6] == NPY_MAGIC:  # `numpy.save` of a list: a line of header, then a pickle
            file.seek(10)
            file.readline()
        return log_from_object(unpickle.load(file), options)

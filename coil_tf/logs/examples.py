"""`tf.train.Example` records as arrays, for the formats that are made of them."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.records import read_records


def read_examples(path: Path) -> Iterator[Any]:
    """Each record's features, by name."""
    from google.protobuf.message import DecodeError

    from coil_tf.base.backend import tf

    for record in read_records(path):
        try:
            yield tf.train.Example.FromString(record).features.feature
        except DecodeError as error:
            raise CoilError("holds records that are not tf.train.Example; export the log again", path) from error


def values(feature: Any, dtype: str, compressed: bool = False) -> np.ndarray:
    """A feature's numbers or texts, flat. Bytes hold raw values of `dtype`."""
    kind = feature.WhichOneof("kind")
    if dtype == "string":
        return np.array(list(feature.bytes_list.value), object)
    if kind != "bytes_list":
        return np.array(getattr(feature, kind).value if kind else [], np.int64 if kind == "int64_list" else np.float32)
    parts = list(feature.bytes_list.value)
    if compressed:
        parts = [zlib.decompressobj().decompress(part, limits.CELL_BYTES) for part in parts]
    return np.frombuffer(b"".join(parts), np.dtype(dtype))

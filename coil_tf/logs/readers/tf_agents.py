"""What TF-Agents' `TFRecordObserver` writes: a Trajectory a record, and their spec in a file beside it."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.records import is_tfrecord, read_records
from coil_tf.logs import keys
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.examples import read_examples, values
from coil_tf.logs.log import End, Log
from coil_tf.logs.members import NOT_NUMBERS, is_image
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in

FORMATS = ("tf-agents",)
TURN = 100
REVISION = 1
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, *keys.FOR_RETURNS, "encoding", "split")
FIRST, LAST = 0, 2
USED = ("step_type", "next_step_type", "observation", "action", "reward", "discount")


def recognises(path: Path) -> bool:
    return is_tfrecord(path) if path.is_file() else bool(_files(path))


def _files(path: Path) -> list[Path]:
    return [file for file in files_in(path) if _spec_of(file).is_file()] if path.is_dir() else [path]


def _spec_of(file: Path) -> Path:
    return file.with_name(file.name + ".spec")


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    files = _files(path)
    if not _spec_of(files[0]).is_file():
        raise CoilError(f"has no {_spec_of(files[0]).name} beside it; add that, or pass the RLDS folder it belongs to")
    from coil_tf.base.backend import tf

    # isort: split
    from google.protobuf.message import DecodeError
    from tensorflow.core.protobuf.struct_pb2 import StructuredValue

    try:
        structure = StructuredValue.FromString(next(read_records(_spec_of(files[0])), b""))
    except DecodeError as error:
        raise CoilError("is not a TF-Agents spec; record the log again", _spec_of(files[0])) from error
    specs = {name: spec for name, spec in _specs(structure).items() if name.split("/")[0] in USED}
    declared = {
        name.removeprefix("action").removeprefix("/"): _choices(spec)
        for name, spec in specs.items()
        if name.split("/")[0] == "action" and hasattr(spec, "minimum")
    }
    log = episodic_log(lambda: (episode for file in files for episode in _episodes(file, specs)), options, declared)
    if hasattr(action := specs.get("action"), "minimum"):
        low, high = (tf.make_ndarray(getattr(action, end)) for end in ("minimum", "maximum"))
        if log.discrete:
            log.choices = range(int(low.min()), int(high.max()) + 1)
        elif not log.choices_by_name:
            log.discrete, size = False, len(log.action_names)
            log.bounds = np.resize(low, size).astype(float), np.resize(high, size).astype(float)
    return log


def _choices(spec: Any) -> list[range]:
    """Those of each column of a bounded spec; none for amounts."""
    from coil_tf.base.backend import tf

    if not tf.as_dtype(spec.dtype).is_integer:
        return []
    shape = tuple(side.size for side in spec.shape.dim)
    limits.check_width(math.prod(shape))
    low, high = (np.broadcast_to(tf.make_ndarray(end), shape).ravel() for end in (spec.minimum, spec.maximum))
    return [range(int(first), int(last) + 1) for first, last in zip(low, high, strict=True)]


def _specs(value: Any, name: str = "") -> dict[str, Any]:
    kind = value.WhichOneof("kind") or "none_value"
    content = getattr(value, kind)
    if kind.endswith("tensor_spec_value"):
        return {name: content}
    members = {
        "named_tuple_value": lambda: [(pair.key, pair.value) for pair in content.values],
        "dict_value": lambda: content.fields.items(),
        "tuple_value": lambda: enumerate(content.values),
        "list_value": lambda: enumerate(content.values),
    }.get(kind, list)()
    return {k: v for key, member in members for k, v in _specs(member, f"{name}/{key}" if name else key).items()}


def _episodes(file: Path, specs: dict[str, Any]) -> Iterator[Episode]:
    from coil_tf.base.backend import tf

    shapes = {name: tuple(side.size for side in spec.shape.dim) for name, spec in specs.items()}
    types = {name: tf.as_dtype(spec.dtype).name for name, spec in specs.items()}
    used = [name for name in specs if not is_image(shapes[name]) and not (types[name] == "string" and shapes[name])]
    steps: list[dict[str, np.ndarray]] = []

    def episode(end: End) -> Episode:
        columns = {name: np.stack([step[name] for step in steps]) if name in used else NOT_NUMBERS for name in specs}
        observations, actions = (
            {name[len(root) + 1 :]: column for name, column in columns.items() if name.split("/")[0] == root}
            for root in ("observation", "action")
        )
        steps.clear()
        return Episode(observations, actions, columns["reward"], end)

    for record in read_examples(file):
        step = {name: values(record[name], types[name]).reshape(shapes[name]) for name in used}
        if step["step_type"].item() == FIRST and steps:
            yield episode(End.CUT_SHORT)
        if step["step_type"].item() != LAST:  # a boundary between episodes, whose action is not taken
            steps.append(step)
            if step["next_step_type"].item() == LAST:
                yield episode(End.TRUNCATED if step["discount"].item() else End.TERMINATED)
    if steps:
        yield episode(End.CUT_SHORT)

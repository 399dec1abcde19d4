"""RLDS: a TensorFlow Datasets folder with a record an episode, read from local files without that package."""

import dataclasses
import json
import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, stays_inside
from coil_tf.base.text import listed
from coil_tf.logs import frames, keys, tasks
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.examples import read_examples, values
from coil_tf.logs.layout import length_of
from coil_tf.logs.log import End, Log
from coil_tf.logs.members import NOT_NUMBERS, is_image
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in
from coil_tf.schema import names

FORMATS = ("rlds",)
TURN = 20
REVISION = 3
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, "score", "encoding")
Tensor = tuple[tuple[int, ...], str, str] | None  # shape, type and encoding; None for what cannot be read
INSTRUCTIONS = ("language_instruction", "natural_language_instruction", "instruction", "task", "task_name")
TASK_NUMBERS = ("task_index", "task_id")
FILE = "file"  # the encoding of an image: a PNG or JPEG file a step


def recognises(path: Path) -> bool:
    return bool(_versions(path))


def _versions(path: Path) -> list[Path]:
    found = (
        [file for depth in range(4) for file in files_in(path, "*/" * depth + "features.json")] if path.is_dir() else []
    )
    return [file.parent for file in found if file.with_name("dataset_info.json").is_file()]


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    versions = _versions(path)
    if len({version.parent for version in versions}) != 1:
        raise CoilError(f"must hold one RLDS dataset; pass its folder (found: {listed(versions) or 'none'})")
    folder = versions[-1]
    info, features = (
        json.loads(stays_inside(folder / f"{n}.json", path).read_bytes()) for n in ("dataset_info", "features")
    )
    if info.get("fileFormat", "tfrecord") != "tfrecord":
        raise CoilError(f"is stored as {info['fileFormat']}; rebuild it with file_format='tfrecord'")
    splits = {split["name"]: split for split in info["splits"]}
    split = options.split or ("train" if "train" in splits else next(iter(splits), "train"))
    if split not in splits:
        raise CoilError(f"has no split {split!r}; give --split one of {listed(splits)}")
    shards = [shard for shard in files_in(folder, "*.tfrecord-*") if f"-{split}.tfrecord-" in shard.name]
    if len(shards) != len(splits[split].get("shardLengths", shards)):
        raise CoilError(
            f"has {len(shards)} of the {len(splits[split]['shardLengths'])} shards of {split}; get the rest"
        )
    tensors = _tensors(features)
    schema = {name.removeprefix("/steps/"): t for name, t in tensors.items() if name.startswith("/steps/")}
    if not schema:
        raise CoilError("is a TensorFlow Datasets folder without `steps`; only RLDS episodes can be read")

    def records() -> Iterator[Any]:
        return (record for shard in shards for record in read_examples(shard))

    if key := _task_key(tensors):
        log = _log_with_tasks(records, schema, key, options)
    else:
        log = episodic_log(lambda: (_episode(record, schema, options) for record in records()), options)
    if len(splits) > 1 or len(versions) > 1:
        log.notes.append(f"Read the split {split} of version {folder.name}; --split chooses another.")
    return log


def _task_key(tensors: dict[str, Tensor]) -> str | None:
    """Return the feature that says the task, a step or an episode: a text, or else a number that is not observed."""
    single = {name[1:]: tensor[1] for name, tensor in tensors.items() if tensor and tensor[0] in ((), (1,))}
    texts = [name for name, dtype in single.items() if dtype == "string"]
    numbers = [name for name, dtype in single.items() if "int" in dtype and not name.startswith("steps/observation")]
    for usual, offered in ((INSTRUCTIONS, texts), (TASK_NUMBERS, numbers)):
        if found := [name for last in usual for name in offered if name.rsplit("/", 1)[-1] == last]:
            return found[0]
    return None


def _log_with_tasks(
    records: Callable[[], Iterator[Any]], schema: dict[str, Tensor], key: str, options: ReadOptions
) -> Log:
    """Texts have no index in RLDS, so they are numbered in alphabetical order."""
    seen: dict[str | int, int] = {}  # in the order of appearance
    codes = []
    for record in records():
        if steps := length_of(_episode(record, schema, options)):
            is_text = record[key].WhichOneof("kind") != "int64_list"
            cells = values(record[key], "string" if is_text else "int64").tolist() or [b""]
            cells = [cell.decode(errors="replace").strip("\0 \t\r\n") if is_text else cell for cell in cells]
            codes.append(np.resize([seen.setdefault(cell, len(seen)) for cell in cells], steps))
    in_order = sorted(seen, key=lambda cell: (cell == "", str(cell)))
    index_of = {cell: cell if isinstance(cell, int) else place for place, cell in enumerate(in_order)}
    indices = np.array([index_of[cell] for cell in seen])
    name = key.removeprefix("steps/observation/") if key.startswith("steps/observation/") else tasks.NAME
    texts = {index: str(cell) for cell, index in index_of.items()}
    task, remarks = tasks.choose_task(name, texts, [set(indices[own].tolist()) for own in codes], options)

    others = {own: tensor for own, tensor in schema.items() if f"steps/{own}" != key}
    chosen = dataclasses.replace(options, observation=tuple(own for own in options.observation if own != name))
    log = episodic_log(lambda: (_episode(record, others, chosen) for record in records()), chosen)
    if task:
        tasks.add_task(log, task, tasks.places_of(task, indices.tolist())[np.concatenate(codes)])
    log.notes += remarks.notes
    log.warnings += remarks.warnings
    return log


def _tensors(node: Json, name: str = "") -> dict[str, Tensor]:
    """The leaves of a schema by path. Older files nest `type` and `content`."""
    limits.check_nesting(name.count("/"))
    kind, body = str(node.get("type", "")).rsplit(".", 1)[-1], node.get("content", node)
    members = node["featuresDict"]["features"] if "featuresDict" in node else None
    if kind == "FeaturesDict":
        members = body["features"] if "features" in body and "type" not in body["features"] else body
    if members is not None:
        return {k: v for key, member in members.items() for k, v in _tensors(member, f"{name}/{key}").items()}
    if inner := (node.get("sequence") or body).get("feature"):
        return _tensors(inner, name) if name == "/steps" else {name: None}
    if "classLabel" in node or kind == "ClassLabel":
        return {name: ((), "int64", "none")}
    if "text" in node or kind == "Text":
        return {name: ((), "string", "none")}
    image = node.get("image") or (body if kind == "Image" else None)
    tensor = image or node.get("tensor") or (body if kind in ("Tensor", "Scalar") else None)
    if tensor is None:
        return {name: None}
    dimensions = tensor.get("shape") or []
    shape = tuple(
        int(side or -1) for side in (dimensions.get("dimensions", []) if isinstance(dimensions, dict) else dimensions)
    )
    if image:
        return {name: (shape, image.get("dtype", "uint8"), FILE)}
    if tensor["dtype"] in ("string", "str", "object"):
        return {name: None if shape else ((), "string", "none")}
    usable = min(shape, default=1) > 0
    return {name: (shape, tensor["dtype"], str(tensor.get("encoding", "none")).lower()) if usable else None}


def _pictures(feature: Any, name: str, shape: tuple[int, ...], dtype: str, encoding: str) -> Any:
    """Left in the record until they are taken."""
    kind, size = feature.WhichOneof("kind"), math.prod(shape)
    if kind is None:
        return NOT_NUMBERS
    cells = getattr(feature, kind).value
    if encoding == FILE and dtype != "float32":
        return values(feature, "string")

    def picture(row: int) -> np.ndarray:
        if encoding == FILE:  # each float is written as the four channels of a PNG
            return frames.decoded(cells[row], name, (*shape[:2], 4)).view("<f4")
        if kind != "bytes_list":
            return np.array(cells[row * size : (row + 1) * size], dtype).reshape(shape)
        content = cells[row]
        if encoding == "zlib":
            content = zlib.decompressobj().decompress(content, size * np.dtype(dtype).itemsize)
        return np.frombuffer(content, dtype).reshape(shape)

    if min(shape, default=0) < 1:
        return NOT_NUMBERS
    return frames.Frames((len(cells) if kind == "bytes_list" else len(cells) // size, *shape), picture)


def _episode(record: Any, schema: dict[str, Tensor], options: ReadOptions) -> Episode:
    def column(name: str) -> Any:
        if (tensor := schema[name]) is None:
            return NOT_NUMBERS
        if tensor[2] == FILE or is_image(tensor[0]):
            return _pictures(record[f"steps/{name}"], name, *tensor) if name.startswith("observation") else NOT_NUMBERS
        return values(record[f"steps/{name}"], tensor[1], tensor[2] == "zlib").reshape(-1, *tensor[0])

    def tree(root: str, rows: int | None) -> dict[str, np.ndarray]:
        found = (name for name in schema if name.split("/")[0] == root)
        return {name[len(root) + 1 :]: column(name) if rows is None else column(name)[:rows] for name in found}

    last, terminal = (name in schema and column(name)[-1:].any() for name in ("is_last", "is_terminal"))
    count = max(map(len, tree("action", None).values()), default=0)
    steps = count - bool(last)  # the last step has an observation, and a dummy action
    key, costs = keys.rewards_or_costs({name: [name] for name in schema}, options)
    rewards = column(key[0]).astype(np.float64) if key else None
    if rewards is not None and last and steps:
        rewards[-2] += rewards[-1]  # robot datasets put their one reward there
    end = End.TERMINATED if terminal else End.TRUNCATED
    wanted = keys.picked(list(schema), options.mask, "--mask") if options.mask else []
    beside = {name: column(name) for name in wanted or names.called(schema, keys.MASK)}
    rewards = None if rewards is None else rewards[:steps]
    return Episode(tree("observation", None), tree("action", steps), rewards, end, costs, beside)

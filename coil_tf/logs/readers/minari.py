"""Minari datasets, in HDF5, Arrow or Parquet storage, read without the `minari` package."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, stays_inside
from coil_tf.base.trees import leaves, natural
from coil_tf.logs import frames, keys
from coil_tf.logs.arrays import Episode, episodic_log
from coil_tf.logs.environments import REBUILT_WRAPPERS, Environment, make_environment, unversioned
from coil_tf.logs.hdf5 import Group, open_hdf5
from coil_tf.logs.layout import Declared
from coil_tf.logs.log import End, Log
from coil_tf.logs.members import NOT_NUMBERS, is_image
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.sources import files_in

FORMATS = ("minari",)
TURN = 10
REVISION = 3
UNUSED_OPTIONS = (*keys.FOR_MARKING_EPISODES, "score", "encoding", "split")
HDF5, METADATA = "main_data.hdf5", "metadata.json"


def local_folder(dataset_id: str) -> Path | None:
    folder = Path(os.environ.get("MINARI_DATASETS_PATH") or "~/.minari/datasets").expanduser() / dataset_id
    return folder if dataset_id and ".." not in Path(dataset_id).parts and recognises(folder) else None


def recognises(path: Path) -> bool:
    data = _data_folder(path)
    return (data / HDF5).is_file() or ((data / METADATA).is_file() and any(data.glob("[0-9]*/part-*")))


def _data_folder(path: Path) -> Path:
    return path.parent if path.name == HDF5 else path / "data" if (path / "data").is_dir() else path


def read(path: Path, options: ReadOptions, stack: ExitStack) -> Log:
    data = _data_folder(path)
    file = stack.enter_context(open_hdf5(stays_inside(data / HDF5, data))) if (data / HDF5).exists() else None
    metadata = {} if file is None else dict(file.attrs)  # up to Minari 0.4
    if file is None or (data / METADATA).exists():
        metadata |= json.loads(stays_inside(data / METADATA, data).read_bytes())
    shapes = leaves(_shapes(_parsed(metadata.get("observation_space"))))
    # Only the space tells: stored flat or as JPEG bytes, an image can look like any other vector.
    images = {key: tuple(shape) for key, shape in shapes.items() if is_image(shape)}

    def episodes() -> Iterator[Episode]:
        for episode in _arrow_episodes(data, options) if file is None else _hdf5_episodes(file, options):
            arrays = leaves(episode.observations)
            episode.observations = arrays | {
                key: _pictures(arrays.get(key), key, shape) for key, shape in images.items()
            }
            yield episode

    log = episodic_log(episodes, options, _choices(_parsed(metadata.get("action_space"))))
    _describe(log, metadata, options)
    return log


def _pictures(array: Any, key: str, shape: tuple[int, ...]) -> Any:
    """Arrow stores a picture flat. JPEG files that happen to be equally long make a matrix in HDF5."""
    if array is None or not len(array):
        return NOT_NUMBERS
    if array.shape[1:] == shape:
        return array

    def picture(row: int) -> np.ndarray:
        if array.shape[1:] == (math.prod(shape),) and not frames.is_encoded(array[row]):
            return np.reshape(array[row], shape)
        return frames.decoded(array[row], f"picture {row} (from 0) of an episode's {key or 'observations'}", shape)

    return frames.Frames((len(array), *shape), picture)


def _episode(columns: Mapping[str, Any], options: ReadOptions) -> Episode:
    terminated, truncated = (np.ravel(columns[name][:])[-1:].any() for name in ("terminations", "truncations"))
    end = End.TERMINATED if terminated else End.TRUNCATED if truncated else End.CUT_SHORT
    rewards, costs = keys.rewards_or_costs(columns, options)
    if (options.reward or options.cost) and len(rewards) == len(columns["terminations"]) + 1:
        rewards = rewards[1:]  # `infos` start with that of the reset
    return Episode(columns["observations"], columns["actions"], rewards, end, costs, columns)


def _hdf5_episodes(file: Group, options: ReadOptions) -> Iterator[Episode]:
    for name in sorted((key for key in file if key.startswith("episode_")), key=natural):
        yield _episode(file[name], options)


def _arrow_episodes(data: Path, options: ReadOptions) -> Iterator[Episode]:
    import pyarrow as pa

    from coil_tf.logs.tables.formats.arrow import read_arrow, to_arrays

    for folder in sorted((folder for folder in data.iterdir() if folder.name.isdecimal()), key=natural):
        table = pa.concat_tables(read_arrow(stays_inside(part, data)) for part in files_in(folder, "part-*"))
        # Every column but the observations ends in a row of padding.
        columns = {name: to_arrays(table[name][:-1]) for name in ("actions", "rewards", "terminations", "truncations")}
        if "infos" in table.column_names and (options.mask or options.reward or options.cost):
            columns["infos"] = to_arrays(table["infos"])
        yield _episode(columns | {"observations": to_arrays(table["observations"])}, options)


def _parsed(value: Any) -> Json:
    """Spaces and specs are JSON strings inside the JSON."""
    return (json.loads(value) if isinstance(value, str | bytes) else value) or {}


def _shapes(space: Json) -> Any:
    parts = space.get("subspaces")
    if parts is None:
        return list(space.get("shape", []))
    return (
        {key: _shapes(part) for key, part in parts.items()} if isinstance(parts, dict) else tuple(map(_shapes, parts))
    )


def _choices(space: Json) -> Declared:
    """The choices that an action space declares for each column of its members. A Box has none."""

    def of(part: Json) -> Any:
        if (members := part.get("subspaces")) is not None:
            return (
                {key: of(one) for key, one in members.items()} if isinstance(members, dict) else tuple(map(of, members))
            )
        if part.get("type") == "MultiBinary":
            limits.check_width(columns := math.prod(np.ravel(part["n"]).tolist()))
            return [range(2)] * columns
        if part.get("type") not in ("Discrete", "MultiDiscrete"):
            return []
        counts = np.ravel(part["n"] if part["type"] == "Discrete" else part["nvec"])
        starts = np.broadcast_to(np.ravel(part.get("start", 0)), counts.shape)
        return [range(int(start), int(start) + int(count)) for start, count in zip(starts, counts, strict=True)]

    return leaves(of(space)) if space else {}


def _describe(log: Log, metadata: Json, options: ReadOptions) -> None:
    space = _parsed(metadata.get("action_space"))
    if space.get("type") == "Box":
        log.bounds = np.ravel(space["low"]).astype(float), np.ravel(space["high"]).astype(float)
        log.discrete = False
        told = options.env or (options.action_low and options.action_high)
        if not told and not np.isfinite(log.bounds).all() and (spec := _parsed(metadata.get("env_spec"))):
            _take_clipping_bounds(log, _environment(spec))
    elif space.get("type") == "Discrete":
        log.discrete, log.choices = (
            True,
            range(int(space.get("start", 0)), int(space.get("start", 0)) + int(space["n"])),
        )
    if spec := _parsed(metadata.get("eval_env_spec")) or _parsed(metadata.get("env_spec")):
        log.environment = _environment(spec)
    if metadata.get("ref_min_score") is not None and metadata.get("ref_max_score") is not None:
        log.reference_scores = float(metadata["ref_min_score"]), float(metadata["ref_max_score"])


def _environment(spec: Json) -> Environment:
    names, limits_given = [], [spec.get("max_episode_steps")]
    for wrapper in spec.get("additional_wrappers") or ():
        name, module = str(wrapper["name"]), str(wrapper.get("entry_point") or "gymnasium").partition(":")[0]
        namesake = unversioned(name) in REBUILT_WRAPPERS and module.partition(".")[0] != "gymnasium"
        names.append(f"{module}.{name}" if namesake else name)
        if name == "TimeLimit":  # Gymnasium's own is not listed, but another library's is
            limits_given.append((wrapper.get("kwargs") or {}).get("max_episode_steps"))
    limit = min(filter(None, limits_given), default=None)
    return Environment(str(spec["id"]), spec.get("kwargs") or {}, limit, tuple(names))


def _take_clipping_bounds(log: Log, collected_on: Environment) -> None:
    """Behind ClipAction the space has no bounds, and the log has the actions as they were before clipping."""
    if "ClipAction" not in map(unversioned, collected_on.wrappers):
        return
    on_actions = tuple(name for name in collected_on.wrappers if not re.search("Observation|Reward", name))
    try:
        with make_environment(dataclasses.replace(collected_on, wrappers=on_actions)).env as env:
            low, high = (np.ravel(bound).astype(float) for bound in (env.action_space.low, env.action_space.high))
    except CoilError:
        low = high = np.empty(0)
    if len(low) == len(log.action_names):
        log.bounds = low, high
    else:
        log.warnings.append(
            f"Its actions were clipped by ClipAction, to bounds that cannot be had from {collected_on.id} here; "
            "pass --env, or --action-low and --action-high."
        )


def log_from_dataset(dataset: Any, options: ReadOptions) -> Log:
    """From a `minari.MinariDataset`, which may be a filtered view of its folder."""
    from minari.serialization import serialize_space

    names = ("observations", "actions", "rewards", "terminations", "truncations", "infos")
    metadata = dict(dataset.storage.metadata) | {"action_space": serialize_space(dataset.action_space)}

    def episodes() -> Iterator[Episode]:
        for episode in dataset.iterate_episodes():
            yield _episode({name: getattr(episode, name) for name in names}, options)

    log = episodic_log(episodes, options, _choices(_parsed(metadata["action_space"])))
    _describe(log, metadata, options)
    return log

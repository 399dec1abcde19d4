"""A converted dataset."""

import copy
import json
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.data import catalogue, store
from coil_tf.data.log import Block, End, Log, batches, spans, starts_of
from coil_tf.data.merge import merged_log
from coil_tf.data.minari_export import export_to_minari
from coil_tf.data.options import ReadOptions
from coil_tf.data.prepare import prepared
from coil_tf.data.readers import memory
from coil_tf.data.records import Matrix
from coil_tf.data.spec import Environment, Spec
from coil_tf.errors import CoilError
from coil_tf.files import Json, StrPath, staged_folder
from coil_tf.formats import check_version, stored
from coil_tf.options import build


class Dataset:
    """Episodes in a folder of TFRecord shards. Get one from `load_dataset` or a `from_` method.

    It has a `name`, a `path`, `len(dataset)` episodes and `steps` steps. `lengths` and `returns` have a value an
    episode, in the source's order; `returns` is None without rewards or scores. The `from_` methods take the options of
    `convert`, and keep their data in a temporary folder until `save`.
    """

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        manifest_path = self.path / store.MANIFEST
        with stored(manifest_path, "convert the dataset again with --overwrite"):
            manifest = json.loads(manifest_path.read_bytes())
            check_version(manifest, store.FORMAT, store.VERSION, manifest_path)
            self._read_manifest(manifest)
            self.rows.check_shards()
            self.final_observations.check_shards()

    def _read_manifest(self, manifest: Json) -> None:
        self.name, self.checksum = str(manifest["name"]), str(manifest["checksum"])
        self.source: Json = dict(manifest["source"])
        self.spec = Spec.from_json(manifest["spec"])
        self.environment = Environment.from_json(manifest["environment"])
        reference = manifest["reference_scores"]
        self.reference_scores = (float(reference[0]), float(reference[1])) if reference else None
        self.has_step_rewards, self.clipped_share = bool(manifest["step_rewards"]), float(manifest["clipped_share"])
        self.notes = [str(note) for note in manifest["notes"]]
        self.columns = {name: np.array(manifest["columns"][name]) for name in ("mean", "std", "min", "max")}
        self.rows = Matrix(self.path, "steps", **manifest["steps"])
        self.final_observations = Matrix(self.path, "final-observations", **manifest["final_observations"])
        episodes, codes = manifest["episodes"], {end.name.lower(): end.value for end in End}
        self.lengths = np.array(episodes["length"], np.int64)
        self.offsets = starts_of(self.lengths)
        self.ends = np.array([codes[end] for end in episodes["end"]], np.int8)
        self.returns = None if episodes["return"] is None else np.array(episodes["return"], np.float64)
        counts = {len(self.ends), self.final_observations.rows, len(self if self.returns is None else self.returns)}
        width = self.spec.observation_size + self.spec.action_size + 1
        if counts != {len(self)} or self.lengths.min() < 1 or (self.rows.rows, self.rows.width) != (self.steps, width):
            raise ValueError("its episodes do not match its shards")

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"<Dataset {self.name!r}: {len(self)} episodes, {self.steps} steps>"

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())

    def rows_of(self, episodes: np.ndarray) -> np.ndarray:
        return spans(self.offsets[episodes], self.lengths[episodes])

    def blocks(self) -> Iterator[Block]:
        size = self.spec.observation_size
        for part in batches(self.lengths, max(1, 2**20 // self.rows.width)):
            episodes = np.arange(part.start, part.stop)
            rows = self.rows.read(self.rows_of(episodes))
            rewards = rows[:, -1] if self.has_step_rewards else None
            finals = self.final_observations.read(episodes)
            yield Block(rows[:, :size], rows[:, size:-1], rewards, self.lengths[part], self.ends[part], finals)

    def episode(self, index: int) -> dict[str, Any]:
        """One episode's `observations`, `actions`, `rewards` and whether it `terminated` or was `truncated`."""
        rows, size = self.rows.read(self.rows_of(np.array([index]))), self.spec.observation_size
        actions = rows[:, size:-1]
        return {
            "observations": rows[:, :size],
            "actions": np.array(self.spec.labels)[actions[:, 0].astype(int)] if self.spec.discrete else actions,
            "rewards": rows[:, -1] if self.has_step_rewards else None,
            "terminated": bool(self.ends[index] == End.TERMINATED),
            "truncated": bool(self.ends[index] == End.TRUNCATED),
        }

    @classmethod
    def from_arrays(
        cls,
        observations: Any,
        actions: Any,
        rewards: Any = None,
        terminals: Any = None,
        timeouts: Any = None,
        *,
        episode_ids: Any = None,
        scores: Any = None,
        **options: Any,
    ) -> "Dataset":
        """From arrays with a row a step. `observations` may be a dict of arrays; `scores` has a value an episode."""
        arrays = {"observations": observations, "actions": actions, "rewards": rewards}
        arrays |= {"terminals": terminals, "timeouts": timeouts, "episode_ids": episode_ids}
        return cls._from_memory("arrays", arrays, scores, options)

    @classmethod
    def from_episodes(cls, episodes: Iterable[Mapping[str, Any]], *, scores: Any = None, **options: Any) -> "Dataset":
        """From dicts of `observations`, `actions` and `rewards`, and optionally `terminated`."""
        return cls._from_memory("episodes", episodes, scores, options)

    @classmethod
    def from_dataframe(cls, frame: Any, *, scores: Any = None, **options: Any) -> "Dataset":
        """From a pandas, Polars or Arrow table with a row a step. Columns are found as in a CSV file."""
        return cls._from_memory("dataframe", frame, scores, options)

    @classmethod
    def from_minari(cls, dataset: Any, **options: Any) -> "Dataset":
        """From a `minari.MinariDataset`, or the episodes that a filter left in one."""
        return cls._from_memory("minari", dataset, None, options)

    @classmethod
    def merge(cls, datasets: Iterable["Dataset"]) -> "Dataset":
        """The episodes of several datasets with one spec, in the order given."""
        return cls._temporary(merged_log(list(datasets)), "merged")

    def save(self, path: StrPath, *, overwrite: bool = False) -> "Dataset":
        """Copy the dataset into the folder `path`."""
        target = Path(path)
        check_replaceable(target, overwrite)
        with staged_folder(target, overwrite) as folder:
            for file in files_of(self):
                shutil.copyfile(file, folder / file.name)
        return Dataset(target)

    def to_minari(self, dataset_id: str) -> Any:
        """Write the episodes into the local Minari folder, and return the `MinariDataset`."""
        return export_to_minari(self, dataset_id)

    @classmethod
    def _from_memory(cls, kind: str, content: Any, scores: Any, given: Mapping[str, Any]) -> "Dataset":
        options = build(ReadOptions, given)
        with memory.opened(kind, content, scores, options) as log:
            return cls._temporary(prepared(log, options), kind)

    @classmethod
    def _temporary(cls, log: Log, name: str) -> "Dataset":
        folder = Path(tempfile.mkdtemp(prefix="coil-tf-"))
        try:
            store.write_store(log, folder, name, {"format": name})
            dataset = cls(folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        weakref.finalize(dataset, shutil.rmtree, folder, ignore_errors=True)
        return dataset


def with_environment(dataset: Dataset, env_id: str) -> Dataset:
    """The same episodes, to be evaluated on another environment. The folder is not changed."""
    if dataset.environment and dataset.environment.id == env_id:
        return dataset
    reference_scores = dataset.reference_scores or catalogue.reference_scores(env_id)
    return _changed(dataset, environment=Environment(env_id), reference_scores=reference_scores)


def renamed(dataset: Dataset, name: str) -> Dataset:
    return _changed(dataset, name=name)


def _changed(dataset: Dataset, **attributes: Any) -> Dataset:
    other = copy.copy(dataset)
    vars(other).update(attributes, _original=dataset)  # a temporary folder lives as long as the dataset that made it
    return other


def files_of(dataset: Dataset) -> list[Path]:
    return [dataset.path / store.MANIFEST, *dataset.rows.shards(), *dataset.final_observations.shards()]


def is_dataset(path: Path) -> bool:
    manifest = path / store.MANIFEST
    if not manifest.is_file():
        return False
    with manifest.open("rb") as file:
        return store.FORMAT.encode() in file.read(2**20) or (path / "steps-00000.tfrecord").exists()


def check_replaceable(target: Path, overwrite: bool) -> None:
    """`--overwrite` replaces a dataset, and never other files."""
    if not target.exists():
        return
    ours = target.is_dir() and all(f.name == store.MANIFEST or f.suffix == ".tfrecord" for f in target.iterdir())
    if not ours or (any(target.iterdir()) and not is_dataset(target)):
        raise CoilError("holds other files than a dataset; choose another --out", target)
    if is_dataset(target) and not overwrite:
        raise CoilError("already holds another dataset; pass --overwrite or choose another --out", target)


def sample_rows(dataset: Dataset, episodes: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """All rows of the episodes, or `most` drawn evenly from them."""
    lengths = dataset.lengths[episodes]
    if lengths.sum() <= most:
        return dataset.rows_of(episodes)
    places, starts = np.sort(random.integers(lengths.sum(), size=most)), starts_of(lengths)
    owners = np.searchsorted(starts, places, "right") - 1
    return np.asarray(dataset.offsets[episodes[owners]] + places - starts[owners])

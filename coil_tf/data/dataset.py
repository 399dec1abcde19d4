"""A converted dataset."""

import copy
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import StrPath, staged_folder
from coil_tf.base.options import build
from coil_tf.data import pipeline, store
from coil_tf.data.episodes import TEMPORARY_PREFIX, StoredEpisodes
from coil_tf.data.merge import merged_log
from coil_tf.data.minari_export import export_to_minari
from coil_tf.data.prepare import prepared
from coil_tf.logs import catalogue, memory
from coil_tf.logs.environments import named
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions


class Dataset(StoredEpisodes):
    """Episodes in a folder of TFRecord shards. Get one from `load_dataset` or a `from_` method.

    It has a `name`, a `path`, `len(dataset)` episodes and `steps` steps. `lengths` and `returns` have a value an
    episode, in the source's order; `returns` is None without rewards or scores. The `from_` methods take the options of
    `convert`, and keep their data in a temporary folder until `save`.
    """

    def episode(self, index: int) -> dict[str, Any]:
        """One episode's `observations`, `actions`, `rewards` and whether it `terminated` or was `truncated`.

        With cameras it has `pictures` too: uint8 [steps, height, width, channels] by name, at their stored size.
        """
        episodes = np.arange(len(self))[[index]]
        block, spec = self.block_of(episodes), self.spec
        actions: Any = block.actions
        if spec.discrete or spec.worded:
            actions = spec.decoded(block.actions)
            actions = actions[spec.action_names[0]] if spec.discrete else actions
        episode = {
            "observations": block.observations,
            "actions": actions,
            "rewards": block.rewards,
            "terminated": bool(self.ends[index] == End.TERMINATED),
            "truncated": bool(self.ends[index] == End.TRUNCATED),
        }
        if self.pictures:
            names = (camera.name for camera in spec.cameras)
            episode["pictures"] = dict(zip(names, self.pictures.read(self.rows_of(episodes)), strict=True))
        return episode

    def to_tf_data(
        self, episodes: Any = None, *, batch_size: int = 256, shuffle: bool = True, seed: int = 0
    ) -> "tf.data.Dataset":
        """Return one pass over the steps as a `tf.data.Dataset` of (observations, actions), ready for `model.fit`.

        Observations are float32 [batch, size], as logged. With cameras they are a dict: uint8 pictures by camera, and
        any numbers as `observation`. Actions are float32 [batch, size] in the log's units. A discrete action is int64
        [batch]: the logged whole number, or else its label's index. Steps without a logged action are left out.

        Args:
            episodes: The numbers of the episodes to take (default: all).
            batch_size: Steps in a batch. The last may have fewer.
            shuffle: Whether each pass takes the steps in a new random order.
            seed: Seed of those orders.

        Raises:
            CoilError: If an episode does not exist.

        Example:
            >>> observations, actions = next(iter(coil_tf.load_dataset("demo").to_tf_data([0, 1], batch_size=8)))
            >>> tuple(observations.shape), tuple(actions.shape)
            ((8, 11), (8, 3))
        """
        return pipeline.to_tf_data(self, episodes, batch_size, shuffle, seed)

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
        target = Path(path).expanduser()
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
        folder = Path(tempfile.mkdtemp(prefix=TEMPORARY_PREFIX))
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
    return _changed(dataset, environment=named(dataset.environment, env_id), reference_scores=reference_scores)


def renamed(dataset: Dataset, name: str) -> Dataset:
    return _changed(dataset, name=name)


def _changed(dataset: Dataset, **attributes: Any) -> Dataset:
    other = copy.copy(dataset)
    vars(other).update(attributes, _original=dataset)  # a temporary folder lives as long as the dataset that made it
    return other


def files_of(dataset: Dataset) -> list[Path]:
    pictures = dataset.pictures.shards() if dataset.pictures else []
    return [dataset.path / store.MANIFEST, *dataset.rows.shards(), *dataset.final_observations.shards(), *pictures]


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

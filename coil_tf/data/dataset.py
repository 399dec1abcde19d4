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

    The `from_` methods keep their data in a temporary folder until `save`. `len(dataset)` counts the episodes.

    Attributes:
        name: What runs and reports call it.
        path: Its folder.
        steps: The steps of all episodes.
        lengths: Each episode's steps, in the source's order.
        returns: Each episode's return, or None without rewards or scores.

    Example:
        >>> dataset = coil_tf.load_dataset("demo")
        >>> len(dataset) == len(dataset.returns), dataset.steps == int(dataset.lengths.sum())
        (True, True)
    """

    def episode(self, index: int) -> dict[str, Any]:
        """Return one episode.

        Args:
            index: Its number, from 0.

        Returns:
            Its `observations`, `actions` and `rewards`, and whether it `terminated` or was `truncated`. With cameras it
            has `pictures` too: uint8 [steps, height, width, channels] by name, at their stored size.

        Raises:
            IndexError: If there is no such episode.

        Example:
            >>> coil_tf.load_dataset("demo").episode(0)["actions"].shape[1]
            3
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
        """Return a dataset from arrays with a row a step.

        Args:
            observations: An array, or a dict of arrays by name.
            actions: An array of continuous or discrete actions.
            rewards: Each step's reward.
            terminals: True at an episode's true end.
            timeouts: True where a time limit stopped an episode.
            episode_ids: Each step's episode, in the place of those flags.
            scores: A score for each episode, in the place of rewards.
            **options: Those of `convert`.

        Raises:
            CoilError: If the arrays differ in length, or nothing tells the episodes apart.

        Example:
            >>> seen, actions = np.random.default_rng(0).normal(size=(2, 40, 3))
            >>> coil_tf.Dataset.from_arrays(seen, actions, -seen[:, 0] ** 2, episode_length=10)
            <Dataset 'arrays': 4 episodes, 40 steps>
        """
        arrays = {"observations": observations, "actions": actions, "rewards": rewards}
        arrays |= {"terminals": terminals, "timeouts": timeouts, "episode_ids": episode_ids}
        return cls._from_memory("arrays", arrays, scores, options)

    @classmethod
    def from_episodes(cls, episodes: Iterable[Mapping[str, Any]], *, scores: Any = None, **options: Any) -> "Dataset":
        """Return a dataset from episodes.

        Args:
            episodes: Dicts of `observations`, `actions` and `rewards`, and optionally `terminated`.
            scores: A score for each episode, in the place of rewards.
            **options: Those of `convert`.

        Raises:
            CoilError: If an episode lacks a key, or has other shapes than the first.

        Example:
            >>> first = coil_tf.load_dataset("demo").episode(0)
            >>> len(coil_tf.Dataset.from_episodes([first, first]))
            2
        """
        return cls._from_memory("episodes", episodes, scores, options)

    @classmethod
    def from_dataframe(cls, frame: Any, *, scores: Any = None, **options: Any) -> "Dataset":
        """Return a dataset from a table with a row a step. Its columns are found as in a CSV file.

        Args:
            frame: A pandas, Polars or Arrow table.
            scores: A score for each episode, in the place of rewards.
            **options: Those of `convert`.

        Raises:
            CoilError: If the action or the episodes cannot be found, or an option names no column.

        Example:
            >>> import pyarrow
            >>> columns = {"level": [0.1, 0.4, 0.3, 0.2], "valve": [0.9, 0.2, 0.4, 0.7], "reward": [1, 2, 2, 1]}
            >>> coil_tf.Dataset.from_dataframe(pyarrow.table(columns), action="valve", episode_length=2)
            <Dataset 'dataframe': 2 episodes, 4 steps>
        """
        return cls._from_memory("dataframe", frame, scores, options)

    @classmethod
    def from_minari(cls, dataset: Any, **options: Any) -> "Dataset":
        """Return a dataset from Minari's.

        Args:
            dataset: A `minari.MinariDataset`, or the episodes that a filter left in one.
            **options: Those of `convert`.

        Raises:
            CoilError: If its spaces hold nothing that a policy can take.

        Example:
            >>> small = coil_tf.Dataset.from_episodes([coil_tf.load_dataset("demo").episode(0)])
            >>> len(coil_tf.Dataset.from_minari(small.to_minari("mine/one-v0")))
            1
        """
        return cls._from_memory("minari", dataset, None, options)

    @classmethod
    def merge(cls, datasets: Iterable["Dataset"]) -> "Dataset":
        """Return the episodes of several datasets as one.

        Args:
            datasets: Datasets with the same observations and actions, in the order that their episodes will have.

        Raises:
            CoilError: If their columns differ.

        Example:
            >>> small = coil_tf.Dataset.from_episodes([coil_tf.load_dataset("demo").episode(0)])
            >>> len(coil_tf.Dataset.merge([small, small]))
            2
        """
        return cls._temporary(merged_log(list(datasets)), "merged")

    def save(self, path: StrPath, *, overwrite: bool = False) -> "Dataset":
        """Copy the dataset into a folder, and return the copy.

        Args:
            path: The folder.
            overwrite: Replace another dataset there.

        Raises:
            CoilError: If the folder holds other files, or another dataset without `overwrite`.

        Example:
            >>> coil_tf.load_dataset("demo").save("hopper").path.name
            'hopper'
        """
        target = Path(path).expanduser()
        check_replaceable(target, overwrite)
        with staged_folder(target, overwrite) as folder:
            for file in files_of(self):
                shutil.copyfile(file, folder / file.name)
        return Dataset(target)

    def to_minari(self, dataset_id: str) -> Any:
        """Write the episodes into the local Minari folder, and return the `MinariDataset`.

        Args:
            dataset_id: Minari's id for it.

        Raises:
            CoilError: If Minari is not installed, or has that id already.

        Example:
            >>> small = coil_tf.Dataset.from_episodes([coil_tf.load_dataset("demo").episode(0)])
            >>> small.to_minari("mine/first-v0").total_episodes
            1
        """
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

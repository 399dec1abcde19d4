"""A store's folder, read back."""

import json
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from coil_tf.base.files import Json, StrPath
from coil_tf.base.formats import check_version, stored
from coil_tf.base.home import home
from coil_tf.base.records import Matrix
from coil_tf.data import store
from coil_tf.data.pictures import StoredPictures
from coil_tf.data.spec import Spec
from coil_tf.data.task_returns import within_tasks
from coil_tf.logs.environments import Environment
from coil_tf.logs.log import Block, End, batches, spans, starts_of

TEMPORARY_PREFIX = "coil-tf-"


class StoredEpisodes:
    """The manifest and the rows. `Dataset` adds the ways to make, join and export them."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        manifest_path = self.path / store.MANIFEST
        with stored(manifest_path, "convert the dataset again with --overwrite"):
            manifest = json.loads(manifest_path.read_bytes())
            check_version(manifest, store.FORMAT, store.VERSION, manifest_path)
            self._read_manifest(manifest)
            self.rows.check_shards()
            self.final_observations.check_shards()
            if self.pictures:
                self.pictures.matrix.check_shards()

    def _read_manifest(self, manifest: Json) -> None:
        self.name, self.checksum = str(manifest["name"]), str(manifest["checksum"])
        self.source: Json = dict(manifest["source"])
        self.spec = Spec.from_json(manifest["spec"])
        self.environment = Environment.from_json(manifest["environment"])
        reference = manifest["reference_scores"]
        self.reference_scores = (float(reference[0]), float(reference[1])) if reference else None
        self.has_step_rewards, self.clipped_share = bool(manifest["step_rewards"]), float(manifest["clipped_share"])
        self.notes = [str(note) for note in manifest["notes"]]
        self.warnings = [str(warning) for warning in manifest.get("warnings", [])]  # version 1 lacks these four
        self.costs, self.ends_known = bool(manifest.get("costs")), bool(manifest.get("ends_known"))
        self.unacted_rows = np.array(manifest.get("unacted_rows", []), np.int64)
        self.idle_rows = np.empty(0, np.int64)  # those that training passes over, as `without_pauses` sets them
        self.columns = {name: np.array(manifest["columns"][name]) for name in ("mean", "std", "min", "max")}
        self.rows = Matrix(self.path, "steps", **manifest["steps"])
        self.final_observations = Matrix(self.path, "final-observations", **manifest["final_observations"])
        episodes, codes = manifest["episodes"], {end.name.lower(): end.value for end in End}
        self.lengths = np.array(episodes["length"], np.int64)
        self.offsets = starts_of(self.lengths)
        self.ends = np.array([codes[end] for end in episodes["end"]], np.int8)
        self.returns = None if episodes["return"] is None else np.array(episodes["return"], np.float64)
        self.start_times: list[str] | None = manifest.get("start_times")  # older datasets lack these two
        self.in_charge: dict[str, list[str]] = dict(manifest.get("in_charge", {}))
        self.terms = {text: np.array(totals, np.float64) for text, totals in manifest.get("terms", {}).items()}
        self.partial = np.isin(np.arange(len(self)), manifest.get("partial_episodes", []))  # cut by --where
        counts = {len(self.ends), self.final_observations.rows, len(self if self.returns is None else self.returns)}
        counts |= {len(labels) for labels in (self.start_times, *self.in_charge.values()) if labels is not None}
        counts |= {len(totals) for totals in self.terms.values()}
        width = self.spec.input_size + self.spec.action_size + 1
        if counts != {len(self)} or self.lengths.min() < 1 or (self.rows.rows, self.rows.width) != (self.steps, width):
            raise ValueError("its episodes do not match its shards")
        cameras = self.spec.cameras
        self.pictures = StoredPictures(self.path, cameras, manifest["pictures"], self.steps) if cameras else None

    def __len__(self) -> int:
        return len(self.lengths)

    def __repr__(self) -> str:
        return f"<Dataset {self.name!r}: {len(self)} episodes, {self.steps} steps>"

    @property
    def origin(self) -> Path:
        """What a message should name: the user's own file, unless they chose this folder themselves."""
        parent = self.path.resolve().parent
        temporary = self.path.name.startswith(TEMPORARY_PREFIX) and parent == Path(tempfile.gettempdir()).resolve()
        if temporary or parent == (home() / "datasets").resolve():
            return Path(str(self.source.get("path") or self.source.get("file") or self.name))
        return self.path

    @property
    def steps(self) -> int:
        return int(self.lengths.sum())

    @cached_property
    def tasks(self) -> np.ndarray | None:
        """The place of each episode's first task among the labels, or -1. None where the task is no input."""
        if not (task := self.spec.extras.task):
            return None
        column = self.spec.observation_size + self.spec.extras.categories.index(task)
        return self.rows.read(self.offsets)[:, column].astype(int)

    @cached_property
    def fair_returns(self) -> np.ndarray | None:
        """The returns to rank by. With several tasks, episodes are compared within their own."""
        returns = self._completed_returns()
        return returns if returns is None or self.tasks is None else within_tasks(returns, self.tasks)

    def _completed_returns(self) -> np.ndarray | None:
        """Return the returns such that an episode that was cut off gains nothing by being short.

        It is taken to have gone on at its own rate of reward, less the spread of those rates: the rest is unknown.
        """
        if self.returns is None or not self.has_step_rewards:
            return self.returns
        running = self.ends != End.TERMINATED
        whole = self.lengths[self.ends == End.TRUNCATED]
        usual = np.quantile(whole if len(whole) else self.lengths, 0.75, method="lower")
        # Without flags, a length that most episodes share shows that the others did not finish early.
        ends_known = self.ends_known or not running.all() or (self.lengths == usual).mean() > 0.5
        cut = running if ends_known else self.ends == End.CUT_SHORT
        missing, rates = cut * np.maximum(usual - self.lengths, 0), self.returns / self.lengths
        if self.partial.any():
            # The condition decides how long these are, and a few steps may be cheap by chance. So longer ones are
            # scaled down too, and no missing step counts as better than the log's average.
            cut, rest = cut | self.partial, min(self.returns.sum() / self.steps, 0)
            levelled = rates * np.minimum(self.lengths, usual)
            levelled += np.maximum(usual - self.lengths, 0) * np.minimum(rates - rates.std(), rest)
            return np.where(cut, levelled, self.returns)
        return np.asarray(self.returns + missing * np.minimum(rates - rates.std(), 0))

    def rows_of(self, episodes: np.ndarray) -> np.ndarray:
        return spans(self.offsets[episodes], self.lengths[episodes])

    def block_of(self, episodes: np.ndarray) -> Block:
        numbers, observed, size = self.rows_of(episodes), self.spec.observation_size, self.spec.input_size
        rows = self.rows.read(numbers)
        return Block(
            rows[:, :observed],
            rows[:, size:-1],
            rows[:, -1] if self.has_step_rewards else None,
            self.lengths[episodes],
            self.ends[episodes],
            self.final_observations.read(episodes),
            rows[:, observed:size],
            ~np.isin(numbers, self.unacted_rows),
            self.pictures.shots(numbers) if self.pictures else None,
        )

    def blocks(self) -> Iterator[Block]:
        for part in batches(self.lengths, max(1, 2**20 // self.rows.width)):
            yield self.block_of(np.arange(part.start, part.stop))


def sample_rows(dataset: StoredEpisodes, episodes: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """All rows of the episodes, or `most` drawn evenly from them."""
    lengths = dataset.lengths[episodes]
    if lengths.sum() <= most:
        return dataset.rows_of(episodes)
    places, starts = np.sort(random.integers(lengths.sum(), size=most)), starts_of(lengths)
    owners = np.searchsorted(starts, places, "right") - 1
    return np.asarray(dataset.offsets[episodes[owners]] + places - starts[owners])

"""A run's folder, read back."""

import json
import logging
import os
import zipfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from coil_tf.base.errors import CoilError, shell_command
from coil_tf.base.files import Json, StrPath
from coil_tf.base.formats import check_version, read_arrays, stored
from coil_tf.base.home import latest
from coil_tf.base.text import Outcome
from coil_tf.logs.environments import Environment
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import load_actor
from coil_tf.runs.journal import read_log

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy

logger = logging.getLogger(__name__)

FORMAT, VERSION = "coil-tf run", 5
RECORD, POLICY, EPISODES, EVALUATION = "run.json", "policy.npz", "episodes.npz", "evaluation.json"
CANDIDATES = "candidates"  # a folder, with a policy for each
RUNS = Path("runs")


class Run:
    """A training run. Its folder, `path`, is all that it needs: it can be moved, and outlives its dataset.

    `settings` holds every setting as it was used, and `result` what `train --json` prints of the training, or None
    while the run is unfinished. `data` has the dataset's `name`, `episodes`, `steps`, `mean_return` and `best_return`.

    Args:
        path: Its folder. `load_run` also finds a run by its name, or the latest.

    Raises:
        CoilError: If the folder holds no run, a damaged one, or one of a newer release.

    Example:
        >>> run = coil_tf.Run("runs/quick")
        >>> run.settings["method"], run.data["name"]
        ('bc', 'demo')
    """

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        file = self.path / RECORD
        if not file.is_file():
            raise CoilError("is not a run's folder; give the one that `coil-tf train` printed", self.path)
        with stored(file, "restore it from a copy of the run"):
            self.record: Json = json.loads(file.read_bytes())
            check_version(self.record, FORMAT, VERSION, file)
            if self.record["version"] == 1:
                self.record = _from_version_1(self.record)
            if self.record["version"] == 2:
                self.record = _from_version_2(self.record)
            if self.record["version"] == 3:
                self.record = _from_version_3(self.record)
            if self.record["version"] == 4:
                self.record = _from_version_4(self.record)
            self.settings: Json = dict(self.record["settings"])
            self.result: Json | None = self.record["result"]
            self.data: Json = dict(self.record["dataset"])
            self.environment = Environment.from_json(self.record["environment"])
            self.reference_scores = self.record["reference_scores"]

    @property
    def outcome(self) -> Outcome:
        return Outcome(bool(self.data.get("costs")))

    @property
    def verdict(self) -> Json | None:
        """Its `level` (promising, doubtful or failed) and `reasons`. None for a run of a release that gave none."""
        return (self.result or {}).get("verdict")

    @property
    def estimate(self) -> Json | None:
        """The expected `return`, from `low` to `high`, beside `log_return`, with its `method`; or None."""
        return (self.result or {}).get("estimate")

    def __repr__(self) -> str:
        return f"<Run {self.path}>"

    @cached_property
    def actor(self) -> Actor:
        """The policy in NumPy, for acting."""
        _check_finished(self)
        return load_actor(self.path / POLICY)

    @cached_property
    def policy(self) -> "Policy":
        """The policy as a Keras model that returns a TFP distribution."""
        from coil_tf.policies.model import Policy

        return Policy(self.actor)

    @property
    def stages(self) -> list[Json]:
        """The lines of `stages.jsonl`."""
        return read_log(self.path, "stages")

    @property
    def evaluation(self) -> Json | None:
        """The evaluation that training ended with, if there was one."""
        file = self.path / EVALUATION
        with stored(file, "delete it"):
            return dict(json.loads(file.read_bytes())) if file.exists() else None

    @cached_property
    def episodes(self) -> dict[str, np.ndarray]:
        with stored(self.path / EPISODES, "restore it from a copy of the run"):
            return read_arrays(self.path / EPISODES, FORMAT, VERSION)[1]


def _from_version_1(record: Json) -> Json:
    """Its filter moved at every stage, whatever the recipe."""
    settings, given = dict(record["settings"]), dict(record["given"])
    if settings["alpha"] is not None:
        settings["filter_every"] = 1
        if settings["recipe"] == "paper" or settings["preset"]:
            given["filter_every"] = 1
    return record | {"version": 2, "settings": settings, "given": given}


def _from_version_2(record: Json) -> Json:
    """COIL had no focus and no twin."""
    off = False if record["settings"]["method"] == "coil" else None
    return record | {"version": 3, "settings": record["settings"] | {"focus": off, "twin": off}}


def _from_version_3(record: Json) -> Json:
    """There were no candidates, and `advantage` did nothing without fine-tuning."""
    settings = record["settings"] | {"keep": None}
    if settings["advantage"] and not settings["finish_steps"]:
        settings["advantage"] = False
    return record | {"version": 4, "settings": settings}


def _from_version_4(record: Json) -> Json:
    """There were no limits, and a run learned from before a change of plant too."""
    added = {"learn_from": "all", "max_change": None, "min_hold": None, "rule": None}
    return record | {"version": 5, "settings": added | record["settings"]}


def resume_command(path: Path) -> str:
    return shell_command("train", "--resume", "--out", path)


def load_run(path: StrPath | Run | None = None) -> Run:
    """Return a run, finished or not.

    Args:
        path: Its folder, or its name under `./runs/` (default: the latest run).

    Raises:
        CoilError: If there is no such run, or it is damaged.

    Example:
        >>> coil_tf.load_run("quick").settings["steps"]
        250
    """
    if isinstance(path, Run):
        return path
    if path is not None:
        return Run(RUNS / path if not Path(path).exists() and (RUNS / path).is_dir() else Path(path).expanduser())
    folders = [folder for folder in (*RUNS.glob("*"), latest("run")) if folder and (folder / RECORD).is_file()]
    if not folders:
        raise CoilError("there is no run here yet; name a run's folder, or make one with `coil-tf train`")
    newest = max(folders, key=lambda folder: (folder / RECORD).stat().st_mtime_ns)
    logger.info("Using the latest run, %s.", newest)
    return Run(newest)


def finished_runs(paths: Sequence[StrPath | Run]) -> list[Run]:
    """Without `paths`, the latest."""
    runs = [load_run(path) for path in paths] or [load_run()]
    for run in runs:
        _check_finished(run)
    return runs


def _check_finished(run: Run) -> None:
    if run.result is None:
        raise CoilError(f"has not finished training; go on with: {resume_command(run.path)}", run.path)


def load_policy(path: StrPath | Run | None = None) -> Actor:
    """Return a trained policy as an `Actor`. It needs only NumPy, unless it has a Keras encoder.

    Args:
        path: A run, a collection, a snapshot or an exported SavedModel (default: the latest run).

    Raises:
        CoilError: If there is no finished policy there, it is damaged, or a class of its encoder is not registered.

    Example:
        >>> coil_tf.load_policy("runs/quick")(np.zeros(11)).shape
        (3,)
    """
    return actor_and_run(path)[0]


def actor_and_run(policy: Any) -> tuple[Actor, Run | None]:
    """Whatever a user may pass as a policy."""
    if isinstance(policy, Actor):
        return policy, None
    if hasattr(policy, "to_actor"):
        return policy.to_actor(), None
    if policy is not None and not isinstance(policy, str | os.PathLike | Run):
        raise CoilError(f"a {type(policy).__name__} is no policy; pass a run, run.policy or load_policy(path)")
    if isinstance(policy, str | os.PathLike) and (file := _policy_outside_a_run(Path(policy).expanduser())):
        return load_actor(file), None
    run = load_run(policy)
    return run.actor, run


def _policy_outside_a_run(place: Path) -> Path | None:
    if place.is_file():
        return place if place.suffix == ".npz" or zipfile.is_zipfile(place) else None
    if (place / RECORD).exists():
        return None
    versions = sorted((folder for folder in place.glob("*") if folder.name.isdecimal()), key=lambda f: -int(f.name))
    exported = (folder / "assets.extra" / POLICY for folder in (place, *versions))
    return next((file for file in (place / POLICY, *exported) if file.is_file()), None)

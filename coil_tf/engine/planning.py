"""From what the user asked for to a run's settings, and the episodes that it may train on."""

from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.engine.method import Method
from coil_tf.engine.windows import episodes_of
from coil_tf.runs.settings import Settings

HOLDOUT_SHARE, HOLDOUT_FROM_EPISODES = 0.1, 100


@dataclass(frozen=True)
class Plan:
    method: Method
    dataset: Dataset
    settings: Settings
    episodes: np.ndarray  # those that are trained on
    held_out: np.ndarray
    reasons: list[str]
    current: np.ndarray | None = None  # the episodes since the plant last changed; None where the run takes all
    frames: int = 1  # of each camera that a new policy sees

    def summary(self) -> str:
        """Return one line on what is trained. `reasons` says why."""
        settings, idle = self.settings, len(self.dataset.idle_rows)
        parts = {
            f"{len(self.held_out):,} held out": len(self.held_out),
            f"{counted(idle, 'step')} of pauses left out": idle,
            "the time as an input": settings.clock not in (None, "none"),
            f"a history of {settings.history} observations": (settings.history or 1) > 1,
            "a flow-matching head": settings.head == "flow",
            f"action chunks of {settings.chunk} steps": (settings.chunk or 1) > 1,
        }
        more = ", ".join(part for part, applies in parts.items() if applies)
        return f"Training on {counted(len(self.episodes), 'episode')}{f', with {more}' if more else ''}."


def plan(dataset: Dataset, method: Method, shape: Json | None = None, current: np.ndarray | None = None) -> Plan:
    """What the user gives wins over the data, and the data over the method's defaults. So does a `shape`."""
    request = method.request
    method.check(dataset)
    usable = np.arange(len(dataset)) if current is None else current
    needs_checks = request.recipe == "default" and not dataset.environment and len(usable) >= HOLDOUT_FROM_EPISODES
    by_data = {"holdout": HOLDOUT_SHARE if needs_checks else 0.0, "learn_from": "all" if current is None else "recent"}
    chosen: Json = method.defaults() | by_data | (shape or {}) | request.given
    acted = np.intersect1d(with_actions(dataset), usable)
    held_out = _held_out(dataset, acted, chosen["holdout"]) if len(acted) else acted
    episodes = np.setdiff1d(acted, held_out)
    if not len(episodes):
        raise CoilError("has no action left to learn from; check --action and --holdout", dataset.origin)
    settings = method.settle(dataset, episodes, Settings(**chosen))
    reasons = method.reasons(settings)
    if len(held_out):
        reasons.append(f"Holding out {counted(len(held_out), 'episode')} for checks; --holdout 0 trains on all.")
    return Plan(method, dataset, settings, episodes, held_out, reasons, current)


def with_actions(dataset: Dataset) -> np.ndarray:
    """The episodes that have a step to imitate."""
    owners = episodes_of(dataset, dataset.unacted_rows)
    return np.flatnonzero(np.bincount(owners, minlength=len(dataset)) < dataset.lengths)


def _held_out(dataset: Dataset, episodes: np.ndarray, share: float) -> np.ndarray:
    """Episodes at even ranks of return: the middle one of each band, so the very best stay in training."""
    if not share:
        return np.empty(0, np.int64)
    if len(episodes) < 2:
        raise CoilError("has one episode, so none can be held out; leave out --holdout", dataset.origin)
    returns = dataset.fair_returns
    count = max(1, round(share * len(episodes)))
    ranked = episodes if returns is None else best_first(returns, episodes)
    return np.sort(ranked[((np.arange(count) + 0.5) * len(episodes) / count).astype(int)])

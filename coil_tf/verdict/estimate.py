"""What a policy will return, by the members of the twin that it was not improved in."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.twin.rollouts import MOST_STEPS, roll_out
from coil_tf.twin.storage import load_twin

ERRORS = 2.0
DOUBTED_GAIN = 0.75  # of what was gained in the twin: there the policy acts as the log did not
MOST_PERSISTENCE = 0.8


class Estimated(NamedTuple):
    estimate: Json | None
    why_none: str | None = None
    lost: float | None = None  # the share of the policy's steps in the twin that were unlike the log's


def estimated(
    folder: Path, actor: Actor, findings: Json, dataset: Dataset, current: np.ndarray | None = None
) -> Estimated:
    """Under the starts and conditions of `dataset`, which has the policy's inputs: the run's own, or a newer log."""
    finding, stored = findings.get("twin"), load_twin(folder, actor.spec)
    if not finding:
        return Estimated(None, "There is no twin in this run.")
    if stored is None:
        return Estimated(
            None, "No member of the twin was kept to judge it." if finding["passed"] else finding["sentence"]
        )
    if dataset.lengths.max() > MOST_STEPS:
        return Estimated(None, f"The twin is not trusted over episodes of more than {MOST_STEPS:,} steps.")
    whole = np.flatnonzero((dataset.ends != End.CUT_SHORT) | (dataset.lengths == dataset.lengths.max()))
    whole = whole if current is None else np.intersect1d(whole, current)
    tried = roll_out(stored[0], actor, dataset, whole, DEFAULT)
    if tried.lost > DEFAULT.most_lost:
        return Estimated(None, f"In the twin, {tried.lost:.0%} of the policy's steps are unlike the log's.", tried.lost)
    returns = tried.returns.mean(1)
    mean, gain = float(returns.mean()), finding["gain"] if finding["kept"] else 0.0
    by_the_twin = finding["reward_error"] * float(np.abs(returns - mean).mean()) + np.ptp(tried.returns.mean(0))
    margin = float(ERRORS * _standard_error(returns) + by_the_twin + DOUBTED_GAIN * gain)
    logged = dataset.returns[tried.episodes] if dataset.has_step_rewards and dataset.returns is not None else None
    estimate = {"return": mean, "low": mean - margin, "high": mean + margin, "episodes": len(returns)}
    return Estimated(estimate | {"log_return": None if logged is None else float(logged.mean())}, None, tried.lost)


def _standard_error(returns: np.ndarray) -> float:
    """Of their mean. Days in a row share their weather, and count for fewer."""
    if len(returns) < 3 or not np.ptp(returns):
        return float(np.ptp(returns))
    surplus = returns - returns.mean()
    persistence = float(np.clip(surplus[1:] @ surplus[:-1] / (surplus @ surplus), 0, MOST_PERSISTENCE))
    return float(returns.std(ddof=1) * np.sqrt((1 + persistence) / (1 - persistence) / len(returns)))

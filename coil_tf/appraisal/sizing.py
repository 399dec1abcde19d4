"""How long the default recipe's phases are, for a log."""

import math

import numpy as np

from coil_tf.appraisal.episodes import Appraisal
from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.runs.settings import Settings

MOST_STAGES = 200
MOST_SLOW_STAGES, MOST_SLOW_STEPS, SLOW_RATE = 10, 30_000, 2e-3
ADVANTAGE_FROM_STEPS = 50_000  # with fewer, a value function learns the noise


def sized_for(dataset: Dataset, episodes: int, appraisal: Appraisal, fixed: Json) -> Json:
    """`fixed` holds the settings that the user or a preset has decided."""
    n = fixed.get("n", max(2, math.ceil(episodes / MOST_STAGES)))
    can_rate_steps = dataset.has_step_rewards and dataset.steps >= ADVANTAGE_FROM_STEPS
    by_steps = can_rate_steps and appraisal.one_policy and not appraisal.by_start
    rows = int(dataset.lengths[appraisal.finalists].sum())
    finish = max(_in_chunks(rows / 2, 1000, 6000), _in_chunks(rows / 8, 0, 10_000))  # fewer passes over more rows
    if fixed.get("advantage", by_steps):
        finish = _in_chunks(dataset.steps / 2, 1000, 6000)
    pretrain = appraisal.one_policy and "init" not in fixed
    return {
        "n": n,
        "alpha": round(float(np.clip(1 - 9 * n / episodes, 0.6, 0.85)), 2),  # a short curriculum must filter faster
        "stage_steps": 100,
        "advantage": by_steps,
        "pretrain_steps": _in_chunks(dataset.steps / 100, 250, 4000) if pretrain else 0,
        "finish_steps": finish,
    }


def learns_slowly(dataset: Dataset, settings: Settings) -> bool:
    return settings.head == "flow" or bool(dataset.spec.cameras)


def slow_steps(dataset: Dataset, episodes: np.ndarray) -> int:
    """A flow, or a policy that sees, needs a step for each row or so."""
    return _in_chunks(1.2 * dataset.lengths[episodes].sum(), 2000, MOST_SLOW_STEPS)


def sized_for_slow(dataset: Dataset, episodes: int, appraisal: Appraisal, fixed: Json) -> Json:
    """Nearly all of the steps go to the finish."""
    n = fixed.get("n", max(2, math.ceil(episodes / MOST_SLOW_STAGES)))
    finish = slow_steps(dataset, appraisal.finalists)
    return {"n": n, "alpha": 0.6, "stage_steps": 50, "advantage": False, "pretrain_steps": 0, "finish_steps": finish}


def _in_chunks(steps: float, least: int, most: int) -> int:
    return int(np.clip(250 * round(steps / 250), least, most))

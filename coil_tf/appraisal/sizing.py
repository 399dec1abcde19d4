"""How long the default recipe's phases are, for a log."""

import math

import numpy as np

from coil_tf.appraisal.critic import KEPT_SHARE
from coil_tf.appraisal.episodes import Appraisal
from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.runs.settings import Settings

MOST_STAGES, STAGE_STEPS = 40, 50
MOST_SLOW_STAGES, MOST_SLOW_STEPS, SLOW_RATE = 10, 30_000, 2e-3
RARE = 0.25  # of the log's steps
PASSES, BATCH = 40, 256
CRITIC_FROM_ROWS = 5000  # with fewer, the held-out tenth could not bear a critic out


def sized_for(dataset: Dataset, episodes: int, appraisal: Appraisal, fixed: Json) -> Json:
    """`fixed` holds the settings that the user or a preset has decided."""
    n = fixed.get("n", max(2, math.ceil(episodes / MOST_STAGES)))
    by_steps = fixed.get("advantage", _can_rate_steps(dataset, appraisal))
    rows = int(dataset.lengths[appraisal.finalists].sum())
    finish = max(_in_chunks(rows / 2, 1000, 6000), _in_chunks(rows / 8, 0, 10_000))  # fewer passes over more rows
    # One behaviour is best learned from all of its rows. The finish then only bends it, and must not learn by heart.
    one_behaviour = not appraisal.distinct and (by_steps or appraisal.contrast is not None)
    if by_steps:
        finish = max(finish, _in_chunks(dataset.steps / 12, 1000, 10_000))
        finish = _in_chunks(dataset.steps * KEPT_SHARE * PASSES / BATCH, 250, 10_000) if one_behaviour else finish
    elif one_behaviour:
        finish = _in_chunks(rows * PASSES / BATCH, 500, finish)
    return {
        "n": n,
        "alpha": round(float(np.clip(1 - 9 * n / episodes, 0.6, 0.85)), 2),  # a short curriculum must filter faster
        "stage_steps": STAGE_STEPS,
        "advantage": by_steps,
        "focus": True,
        "twin": not appraisal.by_goal,
        "pretrain_steps": _in_chunks(dataset.steps / 4, 500, 5000) if one_behaviour and "init" not in fixed else 0,
        "finish_steps": finish,
    }


def _can_rate_steps(dataset: Dataset, appraisal: Appraisal) -> bool:
    sees_rewards = dataset.has_step_rewards and not appraisal.by_goal and not dataset.spec.cameras
    # Beside rare experts, the best steps are other behaviours', and a blend can fail where they all begin.
    return sees_rewards and not 0 < appraisal.plateau < RARE and dataset.steps >= CRITIC_FROM_ROWS


def learns_slowly(dataset: Dataset, settings: Settings) -> bool:
    return settings.head == "flow" or bool(dataset.spec.cameras)


def slow_steps(dataset: Dataset, episodes: np.ndarray) -> int:
    """A flow, or a policy that sees, needs a step for each row or so."""
    return _in_chunks(1.2 * dataset.lengths[episodes].sum(), 2000, MOST_SLOW_STEPS)


def sized_for_slow(dataset: Dataset, episodes: int, appraisal: Appraisal, fixed: Json) -> Json:
    """Nearly all of the steps go to the finish."""
    n = fixed.get("n", max(2, math.ceil(episodes / MOST_SLOW_STAGES)))
    finish = slow_steps(dataset, appraisal.finalists)
    by_steps = _can_rate_steps(dataset, appraisal)
    return {"n": n, "alpha": 0.6, "stage_steps": STAGE_STEPS, "advantage": by_steps, "finish_steps": finish}


def _in_chunks(steps: float, least: int, most: int) -> int:
    return int(np.clip(250 * round(steps / 250), least, most))

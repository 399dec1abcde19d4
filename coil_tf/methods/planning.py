"""A run's settings. What the user gives wins over a preset, a preset over the data, and the data over the recipe."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.errors import CoilError
from coil_tf.files import Json
from coil_tf.methods.appraisal import Appraisal, appraise
from coil_tf.methods.presets import preset
from coil_tf.methods.recipes import NEED_STEP_REWARDS, defaults
from coil_tf.runs.settings import Settings
from coil_tf.text import counted

MOST_STAGES = 200
ADVANTAGE_FROM_STEPS = 50_000  # with fewer, a value function learns the noise
HOLDOUT_SHARE, HOLDOUT_FROM_EPISODES = 0.1, 100


@dataclass
class Plan:
    settings: Settings
    episodes: np.ndarray  # those that are trained on
    held_out: np.ndarray
    appraisal: Appraisal | None
    reasons: list[str]


def plan(dataset: Dataset, given: Json) -> Plan:
    asked = Settings(**given)
    _check_data(dataset, asked)
    ours = asked.recipe == "default"
    fixed = (preset(asked.preset) if asked.preset else {}) | given
    chosen: Json = defaults(asked) | {"holdout": 0.0} | ({"loss": "likelihood"} if asked.std == "learned" else {})
    if ours and "loss" in chosen and _has_fixed_horizon(dataset):
        chosen["loss"] = "likelihood"
    if ours and dataset.environment is None and len(dataset) >= HOLDOUT_FROM_EPISODES:
        chosen["holdout"] = HOLDOUT_SHARE
    held_out = _held_out(dataset, (chosen | fixed)["holdout"])
    episodes = np.setdiff1d(np.arange(len(dataset)), held_out)
    appraisal = None
    if asked.method == "coil" and (ours or asked.finish_steps or asked.by_start):
        appraisal = appraise(dataset, episodes, asked.by_start if ours else bool(asked.by_start))
        fixed = fixed | {"by_start": appraisal.by_start}
    if appraisal and ours:
        chosen |= _from_the_data(dataset, len(episodes), appraisal, fixed)
    elif asked.method in ("coil", "return-ordered-bc"):
        chosen["stage_steps"] = 100 * (chosen | fixed)["n"]
    elif asked.method == "buffer-shrinking-bc":
        chosen["n"] = math.ceil(len(episodes) / 5)
    settings = dataclasses.replace(asked, **chosen | fixed)
    return Plan(settings, episodes, held_out, appraisal, _reasons(settings, appraisal, len(held_out)))


def _check_data(dataset: Dataset, asked: Settings) -> None:
    method = f"--method {asked.method}"
    if dataset.returns is None and not (asked.method == "bc" and asked.top in (None, 1)):
        cure = "pass --method bc without --top, or convert it with --score or --scores-file"
        raise CoilError(f"has no rewards or scores, so only cloning all of it is possible; {cure}", dataset.path)
    if asked.advantage and not dataset.has_step_rewards:
        raise CoilError("has a score an episode, but --advantage needs a reward a step; leave it out", dataset.path)
    if asked.method in NEED_STEP_REWARDS and not dataset.has_step_rewards:
        raise CoilError(f"has a score an episode, but {method} needs a reward a step; use coil or bc", dataset.path)
    if asked.method in NEED_STEP_REWARDS and dataset.spec.discrete:
        raise CoilError(f"has discrete actions, but {method} needs continuous ones; use coil or bc", dataset.path)
    if asked.std == "learned" and dataset.spec.discrete:
        raise CoilError("has discrete actions, which have no std; leave out --std", dataset.path)


def _has_fixed_horizon(dataset: Dataset) -> bool:
    """The `action` loss averages noisy actions into gentler ones, which pays only where an episode can end early."""
    return bool((dataset.lengths == dataset.lengths.max()).mean() >= 0.95)


def _held_out(dataset: Dataset, share: float) -> np.ndarray:
    """Episodes at even ranks of return: the middle one of each band, so the very best stay in training."""
    if not share:
        return np.empty(0, np.int64)
    if len(dataset) < 2:
        raise CoilError("has one episode, so none can be held out; leave out --holdout", dataset.path)
    count = max(1, round(share * len(dataset)))
    ranked = np.arange(len(dataset)) if dataset.returns is None else np.argsort(-dataset.returns, kind="stable")
    return np.sort(ranked[((np.arange(count) + 0.5) * len(dataset) / count).astype(int)])


def _from_the_data(dataset: Dataset, episodes: int, appraisal: Appraisal, fixed: Json) -> Json:
    n = fixed.get("n", max(2, math.ceil(episodes / MOST_STAGES)))
    can_rate_steps = dataset.has_step_rewards and dataset.steps >= ADVANTAGE_FROM_STEPS
    by_steps = can_rate_steps and appraisal.one_policy and not appraisal.by_start
    rows = int(dataset.lengths[appraisal.finalists].sum())
    finish = max(_in_chunks(rows / 2, 1000, 6000), _in_chunks(rows / 8, 0, 10_000))  # fewer passes over more rows
    if fixed.get("advantage", by_steps):
        finish = _in_chunks(dataset.steps / 2, 1000, 6000)
    return {
        "n": n,
        "alpha": round(float(np.clip(1 - 9 * n / episodes, 0.6, 0.85)), 2),  # a short curriculum must filter faster
        "stage_steps": 100,
        "advantage": by_steps,
        "pretrain_steps": _in_chunks(dataset.steps / 100, 250, 4000)
        if appraisal.one_policy and "init" not in fixed
        else 0,
        "finish_steps": finish,
    }


def _in_chunks(steps: float, least: int, most: int) -> int:
    return int(np.clip(250 * round(steps / 250), least, most))


def _reasons(settings: Settings, appraisal: Appraisal | None, held_out: int) -> list[str]:
    reasons = []
    if appraisal:
        source = (
            "The best episodes act much like the poor ones"
            if appraisal.one_policy
            else "The best episodes act unlike the poor ones"
        )
        starts = (
            "; returns depend on the start, so each is judged against those that began like it" * appraisal.by_start
        )
        reasons.append(f"{source}{starts}.")
    if settings.method == "coil":
        parts = [f"{settings.pretrain_steps:,} steps of pre-training"] * bool(settings.pretrain_steps)
        parts.append(
            f"stages of {counted(settings.n, 'episode')} and {settings.stage_steps:,} steps at alpha {settings.alpha:g}"
        )
        if appraisal and settings.finish_steps:
            finalists = counted(len(appraisal.finalists), "episode")
            best = "actions that turned out best" if settings.advantage else f"best {finalists}"
            parts.append(f"{settings.finish_steps:,} steps on the {best}")
        reasons.append(f"Plan: {', then '.join(parts)}.")
    if held_out:
        reasons.append(f"Holding out {counted(held_out, 'episode')} for checks; --holdout 0 trains on all.")
    return reasons

"""Curriculum Offline Imitation Learning: Algorithm 1 of Liu et al. (2021). `recipe/default.py` gives it rivals."""

from functools import partial

import numpy as np

from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.curriculum import presets
from coil_tf.curriculum.picking import FullPicker, PrunedPicker
from coil_tf.curriculum.pool import Pool
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import Cloner, CloningMethod
from coil_tf.engine.job import Job
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Settings

DEFAULTS = {
    "n": 2, "alpha": 0.85, "filter_every": 1, "beta": 0.05, "stage_steps": 100, "learning_rate": 1e-4,
    "pretrain_steps": 0, "finish_steps": 0, "by_start": False, "advantage": False, "focus": False, "twin": False,
    "keep": None, "scoring": "pruned", "max_stages": None, "preset": None,
}  # fmt: skip


def run_curriculum(job: Job, returns: np.ndarray, later_steps: int = 0) -> Cloner:
    """Clone the N episodes nearest to the policy, drop those below the return threshold, and repeat."""
    settings, session, policy = job.settings, job.session, Cloner(job)
    pool = Pool(returns, job.episodes, settings.alpha, settings.filter_every, presets.copies(settings.preset))
    picker = (FullPicker if settings.scoring == "full" else PrunedPicker)(job.dataset.lengths, settings.beta, policy)
    session.track("pool", pool.state)

    session.planned_steps = _forecast(job, pool) + later_steps
    everything = partial(job.working_set, job.episodes)
    policy.fit("pre-training", everything, settings.pretrain_steps, settings.learning_rate, anneal=False)
    while len(pool) and session.counters.stages != settings.max_stages:
        with session.picking():
            picked = picker.pick(pool.episodes, settings.n)
        loss = policy.stage(picked)
        pool.advance(picked)
        with session.picking():
            job.rows.keep(lambda: picker.witnesses(pool.episodes))
        session.planned_steps = _forecast(job, pool) + later_steps
        stage = {"picked": picked.tolist(), "threshold": pool.threshold, "pool_size": len(pool)}
        session.update("curriculum", settings.stage_steps, loss, stage)
    return policy


def _forecast(job: Job, pool: Pool) -> float:
    """Guess the curriculum's steps, for the time left: the filter usually drops about half of what remains."""
    settings = job.settings
    stages = job.session.counters.stages + 1 + len(pool) / settings.n / 2
    if settings.max_stages is not None:
        stages = min(stages, settings.max_stages)
    return max(1, settings.pretrain_steps + stages * settings.stage_steps)


class Coil(CloningMethod):
    def train(self, job: Job) -> Actor:
        return run_curriculum(job, job.returns).result(job.episodes)

    def defaults(self) -> Json:
        pace = {"filter_every": presets.FILTER_EVERY} if self.request.recipe == "paper" else {}
        return super().defaults() | DEFAULTS | pace | presets.preset(self.request.get("preset"))

    def instead(self, dataset: Dataset) -> Json:
        asked_for = {"method", *DEFAULTS} & set(self.request.given) - {"learning_rate"}
        if not self.request.get("twin"):  # cloning has none either
            asked_for.discard("twin")
        is_free = not asked_for and self.request.recipe != "curriculum"
        return {"method": "bc", "twin": None} if dataset.returns is None and is_free else {}

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        """What the user gives wins over a preset, and a preset over the log's size."""
        settings = super().settle(dataset, episodes, settings)
        if settings.preset:
            return settings
        if settings.recipe == "paper":
            return self.request.fill(settings, stage_steps=100 * settings.n)
        settings = self.request.fill(settings, n=self.hyper.picks(dataset.lengths[episodes]))
        return self.request.fill(settings, stage_steps=self.hyper.stage_length(dataset.lengths[episodes], settings.n))

    def reasons(self, settings: Settings) -> list[str]:
        return [f"Plan: {describe(settings)}."]


def describe(settings: Settings) -> str:
    before = f"{settings.pretrain_steps:,} steps of pre-training, then " if settings.pretrain_steps else ""
    picks = counted(settings.n, "episode")
    return f"{before}stages of {picks} and {settings.stage_steps:,} steps at alpha {settings.alpha:g}"


METHOD = Coil

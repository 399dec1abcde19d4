"""Curriculum Offline Imitation Learning (Liu et al., 2021)."""

import dataclasses
from functools import partial

import numpy as np

from coil_tf.appraisal import finish, sizing
from coil_tf.appraisal.critic import critic_steps
from coil_tf.appraisal.episodes import Appraisal, appraise
from coil_tf.base.errors import CoilError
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
from coil_tf.twin import improving

# The default recipe's passes before and after the curriculum see many episodes at once, and bear a higher rate.
BROAD_RATE_FACTOR, MOST_BROAD_RATE = 10, 1e-3
DEFAULTS = {
    "n": 2, "alpha": 0.85, "filter_every": 1, "beta": 0.05, "stage_steps": 100, "learning_rate": 1e-4,
    "pretrain_steps": 0, "finish_steps": 0, "by_start": False, "advantage": False, "focus": False, "twin": False,
    "scoring": "pruned", "max_stages": None, "preset": None,
}  # fmt: skip


class Coil(CloningMethod):
    appraisal: Appraisal | None = None

    def train(self, job: Job) -> Actor:
        """Algorithm 1. The default recipe goes on to clone the best episodes and steps, and then asks the twin."""
        settings, session, policy = job.settings, job.session, Cloner(job)
        merit = self.appraisal.merit if self.appraisal else job.returns
        pool = Pool(merit, job.episodes, settings.alpha, settings.filter_every)
        session.track("pool", pool.state)
        picker_class = FullPicker if settings.scoring == "full" else PrunedPicker
        picker = picker_class(job.dataset.lengths, settings.beta, policy)
        chosen = finish.first_focus(job, policy, self.appraisal) if self.appraisal and settings.focus else None

        _forecast(job, pool)
        _pretrain(job, policy)
        while len(pool) and session.counters.stages != settings.max_stages:
            with session.picking():
                picked = picker.pick(pool.episodes, settings.n)
            loss = policy.stage(picked)
            pool.advance(picked)
            with session.picking():
                job.rows.keep(lambda: picker.witnesses(pool.episodes))
            _forecast(job, pool)
            stage = {"picked": picked.tolist(), "threshold": pool.threshold, "pool_size": len(pool)}
            session.update("curriculum", settings.stage_steps, loss, stage)

        if self.appraisal is None:
            return policy.result(job.episodes)
        if settings.finish_steps:
            _finish(job, policy, self.appraisal, chosen)
        cloned = policy.result(self.appraisal.finalists)
        return improving.improved(job, cloned, self.appraisal.uncontrolled) if settings.twin else cloned

    @property
    def probes(self) -> bool:
        return self.request.recipe == "default" and not self.request.get("preset")

    def defaults(self) -> Json:
        pace = {"filter_every": presets.FILTER_EVERY} if self.request.recipe == "paper" else {}
        return super().defaults() | DEFAULTS | pace | self._preset()

    def instead(self, dataset: Dataset) -> Json:
        asked_for = {"method", *DEFAULTS} & set(self.request.given) - {"learning_rate"}
        if not self.request.get("twin"):  # cloning has none either
            asked_for.discard("twin")
        return {"method": "bc", "twin": None} if dataset.returns is None and not asked_for else {}

    def check(self, dataset: Dataset) -> None:
        super().check(dataset)
        if self.request.get("advantage") and not dataset.has_step_rewards:
            raise CoilError(
                "has a score an episode, but --advantage needs a reward a step; leave it out", dataset.origin
            )

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        """What the user gives wins over a preset, and a preset over the data."""
        settings, ours = super().settle(dataset, episodes, settings), settings.recipe == "default"
        slow = sizing.learns_slowly(dataset, settings)
        if ours or settings.finish_steps or settings.by_start or settings.twin:
            by_start = self.request.get("by_start") if ours else settings.by_start
            self.appraisal = self.appraisal or appraise(dataset, episodes, by_start)
            if slow and not self.appraisal.distinct and not self.appraisal.by_goal:  # it needs every row
                self.appraisal = dataclasses.replace(self.appraisal, finalists=episodes)
            settings = dataclasses.replace(settings, by_start=self.appraisal.lucky)
        chosen = {"stage_steps": 100 * settings.n}
        if self.appraisal and ours:
            size = sizing.sized_for_slow if slow else sizing.sized_for
            chosen = size(dataset, len(episodes), self.appraisal, self._preset() | self.request.given)
        return self.request.fill(settings, **chosen | self._preset())

    def reasons(self, settings: Settings) -> list[str]:
        phases = [f"{settings.pretrain_steps:,} steps of pre-training"] if settings.pretrain_steps else []
        picks = counted(settings.n, "episode")
        phases.append(f"stages of {picks} and {settings.stage_steps:,} steps at alpha {settings.alpha:g}")
        if self.appraisal and settings.finish_steps:
            finalists = counted(len(self.appraisal.finalists), "episode")
            rated = " and the steps that a critic rates best" if settings.advantage else ""
            phases.append(f"{settings.finish_steps:,} steps on the best {finalists}{rated}")
        if settings.twin:
            phases.append("a twin, if it passes its test")
        found = [self.appraisal.sentence()] if self.appraisal else []
        return [*found, f"Plan: {', then '.join(phases)}."]

    def standings(self, dataset: Dataset) -> np.ndarray | None:
        return self.appraisal.merit if self.appraisal else dataset.fair_returns

    def finalists(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> np.ndarray | None:
        return self.appraisal.finalists if self.appraisal and settings.finish_steps else None

    def _preset(self) -> Json:
        name = self.request.get("preset")
        return presets.preset(name) if name else {}


def _broad_rate(job: Job) -> float:
    rate = min(BROAD_RATE_FACTOR * job.settings.learning_rate, MOST_BROAD_RATE)
    return rate * sizing.SLOW_RATE / MOST_BROAD_RATE if sizing.learns_slowly(job.dataset, job.settings) else rate


def _pretrain(job: Job, policy: Cloner) -> None:
    settings = job.settings
    rate = _broad_rate(job) if settings.recipe == "default" and not settings.preset else settings.learning_rate
    policy.fit("pre-training", partial(job.working_set, job.episodes), settings.pretrain_steps, rate, anneal=False)


def _finish(job: Job, policy: Cloner, appraisal: Appraisal, chosen: np.ndarray | None) -> None:
    finalists, rate = appraisal.finalists, _broad_rate(job)
    if chosen is not None and len(finalists) >= finish.LEAST_FOCUSED:
        finalists = finish.focused(job, policy, finalists, chosen, rate)
    rows = finish.rows_to_clone(job, appraisal, finalists)
    appraisal.finalists = finalists
    policy.fit("finish", rows, job.settings.finish_steps, rate, anneal=True)


def _forecast(job: Job, pool: Pool) -> None:
    """For the time left: the filter usually drops about half of what remains."""
    settings = job.settings
    stages = job.session.counters.stages + 1 + len(pool) / settings.n / 2
    if settings.max_stages is not None:
        stages = min(stages, settings.max_stages)
    later = settings.finish_steps + settings.twin * improving.planned_steps()
    if settings.finish_steps:
        later += settings.focus * finish.focus_steps(settings.finish_steps)
        later += settings.advantage * critic_steps(job.dataset.steps)
    job.session.planned_steps = max(1, settings.pretrain_steps + stages * settings.stage_steps + later)


METHOD = Coil

"""The paper's first naive curriculum: clone the N worst episodes, drop them, and repeat."""

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import Cloner, CloningMethod
from coil_tf.engine.job import Job
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Settings


class ReturnOrdered(CloningMethod):
    def defaults(self) -> Json:
        return super().defaults() | {"n": 2, "stage_steps": None, "max_stages": None, "learning_rate": 1e-4}

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        return self.request.fill(super().settle(dataset, episodes, settings), stage_steps=100 * settings.n)

    def train(self, job: Job) -> Actor:
        settings, policy = job.settings, Cloner(job)
        worst_first = best_first(job.returns, job.episodes)[::-1]
        firsts = range(0, len(worst_first), settings.n)[: settings.max_stages]
        job.session.planned_steps = max(1, len(firsts) * settings.stage_steps)
        for first in firsts[job.session.counters.stages :]:
            picked, rest = worst_first[first : first + settings.n], worst_first[first + settings.n :]
            stage = {"picked": picked.tolist(), "threshold": float(job.returns[picked].max()), "pool_size": len(rest)}
            job.session.update("curriculum", settings.stage_steps, policy.stage(picked), stage)
        return policy.result(worst_first[-settings.n :])


METHOD = ReturnOrdered

"""The paper's second naive curriculum: clone everything, drop the N worst episodes (a fifth of all), and repeat."""

import math

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import Cloner, CloningMethod
from coil_tf.engine.job import Job
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Settings


class BufferShrinking(CloningMethod):
    def defaults(self) -> Json:
        return super().defaults() | {"n": None, "stage_steps": 5000, "max_stages": None, "learning_rate": 1e-4}

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        return self.request.fill(super().settle(dataset, episodes, settings), n=math.ceil(len(episodes) / 5))

    def train(self, job: Job) -> Actor:
        settings, policy = job.settings, Cloner(job)
        ranked = best_first(job.returns, job.episodes)
        sizes = range(len(ranked), 0, -settings.n)[: settings.max_stages]
        job.session.planned_steps = max(1, len(sizes) * settings.stage_steps)
        for size in sizes[job.session.counters.stages :]:
            buffer, left = ranked[:size], max(0, size - settings.n)
            stage = {"picked": buffer.tolist(), "threshold": float(job.returns[buffer[left - 1]]), "pool_size": left}
            job.session.update("curriculum", settings.stage_steps, policy.stage(buffer), stage)
        return policy.result(ranked[: settings.n])


METHOD = BufferShrinking

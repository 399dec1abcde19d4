"""Behaviour cloning on all episodes, or on the best share of them."""

from functools import partial

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import top_share
from coil_tf.data.dataset import Dataset
from coil_tf.engine.cloning import Cloner, CloningMethod, learns_slowly
from coil_tf.engine.job import Job
from coil_tf.engine.method import Need
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Request, Settings


class BehaviourCloning(CloningMethod):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.needs = () if request.get("top") in (None, 1) else (Need.RETURNS,)

    @property
    def chooses_shape(self) -> bool:
        return self.request.recipe == "default"

    def defaults(self) -> Json:
        return super().defaults() | {"steps": 12_000, "top": 1.0, "learning_rate": 1e-3}

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        settings = super().settle(dataset, episodes, settings)
        if not learns_slowly(dataset, settings):
            return settings
        steps = self.hyper.slow_steps(int(dataset.lengths[episodes].sum()))
        return self.request.fill(settings, steps=steps, learning_rate=self.hyper.slow_rate)

    def train(self, job: Job) -> Actor:
        settings, policy = job.settings, Cloner(job)
        episodes = job.episodes if settings.top == 1 else top_share(job.returns, job.episodes, settings.top)
        job.session.planned_steps = settings.steps
        policy.fit("cloning", partial(job.working_set, episodes), settings.steps, settings.learning_rate, anneal=True)
        return policy.result(episodes)

    def cloned_last(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> np.ndarray | None:
        return None if dataset.fair_returns is None else top_share(dataset.fair_returns, episodes, settings.top)


METHOD = BehaviourCloning

"""Behaviour cloning on all episodes, or on the best share of them."""

from functools import partial

from coil_tf.curriculum.elite import top_share
from coil_tf.methods.cloning import Cloner
from coil_tf.methods.job import Job
from coil_tf.policies.actor import Actor


def train(job: Job) -> Actor:
    settings, policy = job.settings, Cloner(job)
    episodes = job.episodes if settings.top == 1 else top_share(job.returns, job.episodes, settings.top)
    job.session.planned_steps = settings.steps
    policy.fit("cloning", partial(job.working_set, episodes), settings.steps, settings.learning_rate, anneal=True)
    return policy.result(episodes)

"""The paper's first naive curriculum: clone the N worst episodes, drop them, and repeat."""

from coil_tf.curriculum.elite import best_first
from coil_tf.methods.cloning import Cloner
from coil_tf.methods.job import Job
from coil_tf.policies.actor import Actor


def train(job: Job) -> Actor:
    settings, policy = job.settings, Cloner(job)
    worst_first = best_first(job.returns, job.episodes)[::-1]
    firsts = range(0, len(worst_first), settings.n)[: settings.max_stages]
    job.session.planned_steps = max(1, len(firsts) * settings.stage_steps)
    for first in firsts[job.session.counters.stages :]:
        picked, rest = worst_first[first : first + settings.n], worst_first[first + settings.n :]
        stage = {"picked": picked.tolist(), "threshold": float(job.returns[picked].max()), "pool_size": len(rest)}
        job.session.update("curriculum", settings.stage_steps, policy.stage(picked), stage)
    return policy.result(worst_first[-settings.n :])

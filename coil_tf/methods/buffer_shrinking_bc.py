"""The paper's second naive curriculum: clone everything, drop the N worst episodes (a fifth of all), and repeat."""

from coil_tf.curriculum.elite import best_first
from coil_tf.methods.cloning import Cloner
from coil_tf.methods.job import Job
from coil_tf.policies.actor import Actor


def train(job: Job) -> Actor:
    settings, policy = job.settings, Cloner(job)
    ranked = best_first(job.returns, job.episodes)
    sizes = range(len(ranked), 0, -settings.n)[: settings.max_stages]
    job.session.planned_steps = max(1, len(sizes) * settings.stage_steps)
    for size in sizes[job.session.counters.stages :]:
        buffer, left = ranked[:size], max(0, size - settings.n)
        stage = {"picked": buffer.tolist(), "threshold": float(job.returns[buffer[left - 1]]), "pool_size": left}
        job.session.update("curriculum", settings.stage_steps, policy.stage(buffer), stage)
    return policy.result(ranked[: settings.n])

"""Curriculum Offline Imitation Learning (Liu et al., 2021)."""

from functools import partial

from coil_tf.curriculum.picking import FullPicker, PrunedPicker
from coil_tf.curriculum.pool import Pool
from coil_tf.methods.advantage import VALUE_STEPS, advantaged_rows
from coil_tf.methods.cloning import Cloner
from coil_tf.methods.job import Job
from coil_tf.methods.rows import StreamedRows
from coil_tf.policies.actor import Actor

# The default recipe's passes before and after the curriculum see many episodes at once, and bear a higher rate.
BROAD_RATE_FACTOR, MOST_BROAD_RATE = 10, 1e-3


def train(job: Job) -> Actor:
    """Algorithm 1, followed in the default recipe by an annealed pass over the best episodes or steps."""
    settings, session, policy = job.settings, job.session, Cloner(job)
    pool = Pool(job.appraisal.merit if job.appraisal else job.returns, job.episodes, settings.alpha)
    session.track("pool", [pool.remaining, pool.level])
    picker = (FullPicker if settings.scoring == "full" else PrunedPicker)(job.dataset.lengths, settings.beta, policy)

    _forecast(job, pool)
    broad_rate = min(BROAD_RATE_FACTOR * settings.learning_rate, MOST_BROAD_RATE)
    rate = broad_rate if settings.recipe == "default" and not settings.preset else settings.learning_rate
    policy.fit("pre-training", partial(job.working_set, job.episodes), settings.pretrain_steps, rate, anneal=False)
    while len(pool) and session.counters.stages != settings.max_stages:
        with session.picking():
            picked = picker.pick(pool.episodes, settings.n)
        loss = policy.stage(picked)
        pool.advance(picked)
        if isinstance(job.rows, StreamedRows):
            with session.picking():
                job.rows.keep(picker.witnesses(pool.episodes))
        _forecast(job, pool)
        stage = {"picked": picked.tolist(), "threshold": pool.threshold, "pool_size": len(pool)}
        session.update("curriculum", settings.stage_steps, loss, stage)

    finalists = job.appraisal.finalists if job.appraisal else job.episodes
    if settings.finish_steps:
        best = partial(job.some_of, advantaged_rows(job)) if settings.advantage else partial(job.working_set, finalists)
        policy.fit("finish", best, settings.finish_steps, broad_rate, anneal=True)
    return policy.result(finalists)


def _forecast(job: Job, pool: Pool) -> None:
    """For the time left: the filter usually drops about half of what remains."""
    settings = job.settings
    stages = job.session.counters.stages + 1 + len(pool) / settings.n / 2
    stages = stages if settings.max_stages is None else min(stages, settings.max_stages)
    finish = settings.finish_steps + VALUE_STEPS * bool(settings.advantage and settings.finish_steps)
    job.session.planned_steps = max(1, settings.pretrain_steps + stages * settings.stage_steps + finish)

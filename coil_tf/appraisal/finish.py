"""What the default recipe clones last: the best episodes that act alike, and the critic's best steps."""

from functools import partial

import numpy as np

from coil_tf.appraisal.critic import rate_steps
from coil_tf.appraisal.episodes import Appraisal
from coil_tf.appraisal.sizing import learns_slowly
from coil_tf.base.text import counted
from coil_tf.curriculum import focus
from coil_tf.curriculum.elite import best_first
from coil_tf.engine.cloning import Cloner, Draw
from coil_tf.engine.job import Job

LEAST_FOCUSED, MOST_FOCUS_STEPS = 6, 100
EPISODES_LED, EPISODES_LEADING = 0.03, 0.75  # of a batch, beside a trusted critic's steps


def round_steps(finish_steps: int) -> int:
    return int(np.clip(finish_steps // 20, 1, MOST_FOCUS_STEPS))


def focus_steps(finish_steps: int) -> int:
    """The last round clones them all, and takes twice the steps."""
    return (len(focus.SHARES) + 2) * round_steps(finish_steps)


def first_focus(job: Job, policy: Cloner, appraisal: Appraisal) -> np.ndarray:
    """A flag for each episode that focusing starts from: the very best or, after `--init`, the nearest."""
    finalists = appraisal.finalists
    if job.settings.init and not job.session.counters.updates:
        first = focus.nearest(finalists, policy.errors(finalists), 1 / 3)
    else:
        first = best_first(appraisal.merit, finalists)[: len(finalists) // 3 + 1]
    return job.session.track("focus", np.isin(np.arange(len(job.dataset)), first))


def focused(job: Job, policy: Cloner, finalists: np.ndarray, chosen: np.ndarray, rate: float) -> np.ndarray:
    """Clone the `chosen`, choose the finalists that are then nearest, and so on: first one, and at last half."""
    session, steps = job.session, round_steps(job.settings.finish_steps)
    errors = session.track("focus errors", np.stack([policy.errors(finalists)] * 2))
    for first, count in session.chunks("focus", len(focus.SHARES) * steps, steps):
        loss = policy.clone(partial(job.working_set, np.flatnonzero(chosen)), count, rate, 0, count)
        with session.picking():
            errors[0] = policy.errors(finalists)
        chosen[:] = np.isin(np.arange(len(chosen)), focus.nearest(finalists, errors[0], focus.SHARES[first // steps]))
        session.update("focus", count, loss)
    for _, count in session.chunks("blend", 2 * steps, 2 * steps):
        loss = policy.clone(partial(job.working_set, finalists), count, rate, 0, count)
        with session.picking():
            errors[1] = policy.errors(finalists)
        session.update("blend", count, loss)
    kept = focus.like_minded(finalists, errors[0], errors[1])
    if len(kept) < len(finalists):
        sentence = (
            f"The best episodes act in ways that do not blend, so it kept to {len(kept):,} of {len(finalists):,}."
        )
        session.findings["focus"] = {"kept": len(kept), "sentence": sentence}
    return kept


def rows_to_clone(job: Job, appraisal: Appraisal, finalists: np.ndarray) -> Draw:
    whole: Draw = partial(job.working_set, finalists)
    if not job.settings.advantage:
        return whole
    rating = rate_steps(job)
    is_slow = learns_slowly(job.dataset, job.settings)  # it would know a tenth of the rows by heart
    share = (
        EPISODES_LEADING if appraisal.plateau or (appraisal.distinct and appraisal.lucky) or is_slow else EPISODES_LED
    )
    best_rows = rating.best_rows
    if len(finalists) < len(appraisal.finalists):  # the ways that were set aside must not come back as single steps
        aside = job.dataset.rows_of(np.setdiff1d(appraisal.finalists, finalists))
        best_rows = np.setdiff1d(best_rows, aside)
    if not rating.trusted or not len(best_rows):
        share, sentence = 1.0, "The critic had no say: its ratings of steps do not hold in held-out episodes."
    else:
        sentence = (
            f"The critic's ratings hold in held-out episodes, so {1 - share:.0%} of the last batches were its "
            f"{counted(len(best_rows), 'best step')}."
        )
    job.session.findings["critic"] = {
        "correlation": rating.correlation, "errors": rating.errors, "share": 1 - share, "sentence": sentence,
    }  # fmt: skip

    def mixed(steps: int, random: np.random.Generator) -> np.ndarray:
        count = job.most_rows(steps) // 2
        own = random.choice(whole(steps, random), round(share * count))
        return np.sort(np.concatenate([own, random.choice(best_rows, count - len(own))]))

    return whole if share == 1 else mixed

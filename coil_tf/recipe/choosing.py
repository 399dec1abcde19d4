"""Which candidate to keep, from the judge's values and the twin's rollouts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coil_tf.base.text import number
from coil_tf.diagnostics.regression import standard_errors
from coil_tf.engine.job import Job
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.policies.actor import Actor
from coil_tf.recipe.judge import Judgement
from coil_tf.twin.model import JUDGES, Twin
from coil_tf.twin.rollouts import Rollouts, roll_out

CURRICULUM, CLONE_ALL, TWIN = "curriculum", "clone-all", "twin"


@dataclass(frozen=True)
class Choice:
    name: str
    why: str
    twin_gain: float = 0.0  # of the `twin` candidate over the best of the others, in the twin
    twin_objection: str | None = None


def best_by_the_judge(judgement: Judgement) -> Choice:
    """Choose among the candidates that only cloned. To be kept, a rival must lead the curriculum at every horizon."""
    leads = {name: judgement.lead(name, CURRICULUM) for name in judgement.values if name != TWIN}
    leader = max(leads, key=leads.__getitem__)
    if leads[leader] <= judgement.near_tie:
        return Choice(CURRICULUM, "the judge rates no other clearly above it")
    gain = number(judgement.gain(leader, CURRICULUM))
    return Choice(leader, f"the judge rates it highest, about {gain} an episode better than the curriculum")


def choose(job: Job, candidates: Mapping[str, Actor], judgement: Judgement, twin: Twin | None) -> Choice:
    """The `twin` candidate must also win in the members of the twin that it was not optimised in.

    The judge gives it no credit for going beyond the log, and so has only a veto.
    """
    best = best_by_the_judge(judgement)
    if twin is None:
        return best
    before, after = (
        roll_out(twin.only(JUDGES), candidates[name], job.dataset, job.episodes, job.hyper)
        for name in (best.name, TWIN)
    )
    gain, objection = float((after.returns - before.returns).mean()), twin_objection(before, after, job.hyper)
    if not objection and judgement.values[TWIN].max() < -job.hyper.veto:
        objection = "the judge rates it far below the log's own behaviour"
    if objection:
        return Choice(best.name, best.why, gain, objection)
    why = f"the twin's other networks rate it about {number(gain)} an episode better than {best.name}"
    return Choice(TWIN, f"{why}, and the judge does not object", gain)


def twin_objection(before: Rollouts, after: Rollouts, hyper: Hyperparameters) -> str | None:
    if after.lost > hyper.most_lost:
        return f"{after.lost:.0%} of its steps were unlike any in the log"
    gains = after.returns - before.returns
    each_sees_it = all(standard_errors(own) > hyper.chance_errors for own in gains.T)
    if not each_sees_it or np.ptp(gains.mean(0)) > gains.mean():
        return "the networks that took no part in it did not confirm a gain"
    return None

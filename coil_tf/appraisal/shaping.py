"""Which inputs the policy gets, by how well a quick regression predicts the actions of held-out episodes."""

import dataclasses

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import standardised
from coil_tf.base.errors import CoilError
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.planning import Plan
from coil_tf.runs.run import load_policy

PROBE_ROWS = 8000
LEAST_GAIN = 0.3  # of the error. On a plant run without regard to the time, its waves saved up to 0.23
LEAST_EPISODES = {"day": 4, "week": 14}  # with fewer, the time only names the episode
SENTENCES = {
    "none": "The time is no input: it does not help to predict the actions of held-out episodes.",
    "day": "The time of day is an input: it helps to predict the actions of held-out episodes.",
    "week": "The time of day and of week are inputs: they help to predict the actions of held-out episodes.",
}


def shaped(plan: Plan) -> Plan:
    settings = plan.settings
    if plan.dataset.spec.extras.clock is None:
        if settings.clock not in (None, "none"):
            raise CoilError("is not cut by the clock, which --clock needs; pass --episode-every", plan.dataset.origin)
        return plan
    if settings.clock:
        return plan
    clock = _helpful_clock(plan)
    if settings.init:  # what it has learned of the time is kept
        clock = max(clock, load_policy(settings.init).design.inputs.clock, key=list(SENTENCES).index)
    settings = dataclasses.replace(settings, clock=clock)
    return dataclasses.replace(plan, settings=settings, reasons=[SENTENCES[clock], *plan.reasons])


def _helpful_clock(plan: Plan) -> str:
    """Asked of the episodes that are cloned last: that poor operators go by the clock is no reason to."""
    finalists = plan.method.finalists(plan.dataset, plan.episodes, plan.settings)
    episodes = plan.episodes if finalists is None or len(finalists) < LEAST_EPISODES["day"] else finalists
    candidates = [clock for clock, least in LEAST_EPISODES.items() if len(episodes) >= least]
    if not candidates:
        return "none"
    random = np.random.default_rng(0)
    halves = np.array_split(random.permutation(episodes), 2)
    rows = [sample_rows(plan.dataset, np.sort(half), PROBE_ROWS, random) for half in halves]

    def error(clock: str) -> float:
        first, second = (standardised(plan.dataset, some, clock) for some in rows)
        return survey.unexplained([first], second)[0] + survey.unexplained([second], first)[0]

    best, lowest = "none", error("none")
    for clock in candidates:
        if (own := error(clock)) < (1 - LEAST_GAIN) * lowest:
            best, lowest = clock, own
    return best

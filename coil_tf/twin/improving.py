"""The twin's say in a policy. It must pass its test, and members that took no part must confirm the gain."""

from __future__ import annotations

import math

import numpy as np

from coil_tf.appraisal.survey import standard_errors
from coil_tf.base.files import Json
from coil_tf.base.text import counted, number
from coil_tf.data.dataset import Dataset
from coil_tf.engine.job import Job
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Settings
from coil_tf.twin import climbing, learning
from coil_tf.twin.accuracy import errors_ahead, hidden_state, tested_horizon
from coil_tf.twin.model import GUIDES, JUDGES, Twin
from coil_tf.twin.storage import save_twin
from coil_tf.twin.trial import Trial, trial

LEAST_EPISODES, LEAST_ROWS = 6, 1000
MOST_ERROR, MOST_HIDDEN = 0.25, 0.025
SCREENING_SHARE = 0.25  # of the training and of the horizon
MOST_LOST, LEAST_ERRORS = 0.1, 2.0


def obstacle(dataset: Dataset, settings: Settings, uncontrolled: np.ndarray) -> str | None:
    """Why there can be no twin, whatever it would predict."""
    spec = dataset.spec
    if not dataset.has_step_rewards:
        return "the log has no reward or cost for each step"
    if spec.cameras:
        return "it cannot predict pictures"
    if settings.head == "flow" or (settings.chunk or 1) > 1:
        return "it cannot improve a flow or a plan"
    if spec.extras.masks or not uncontrolled[spec.observation_size :].all():
        return "it cannot predict the words or masks that actions change"
    if len(dataset) < LEAST_EPISODES or dataset.steps < LEAST_ROWS:
        return f"it needs {LEAST_EPISODES} episodes and {LEAST_ROWS:,} steps to be tested on"
    return None


def planned_steps() -> int:
    return learning.STEPS + climbing.STEPS


def improved(job: Job, cloned: Actor, uncontrolled: np.ndarray) -> Actor:
    """The improved policy if the gain is confirmed, and otherwise `cloned`. The session's findings say which."""
    dataset, finding = job.dataset, job.session.findings.setdefault("twin", {"passed": False, "kept": False})
    if why := obstacle(dataset, job.settings, uncontrolled):
        finding["sentence"] = f"There is no twin: {why}."
        return cloned
    twin = _tested_twin(job, uncontrolled[: dataset.spec.observation_size], finding)
    if twin is None:
        return cloned
    judges = twin.only(JUDGES)
    before = trial(judges, cloned, dataset, job.episodes)
    candidate = climbing.climb(job, twin.only(GUIDES), cloned)
    after = trial(judges, candidate, dataset, job.episodes)
    gain, objection = float((after.returns - before.returns).mean()), _objection(before, after)
    finding |= {"kept": not objection, "gain": gain, "lost": after.lost, "lost_before": before.lost}
    if objection:
        job.session.snapshot = lambda: cloned
        finding["sentence"] = f"The twin passed its test, but its changes to the policy were dropped: {objection}."
        return cloned
    finding["sentence"] = (
        f"The policy was improved in a twin of the system, by about {number(gain)} an episode according to members "
        "that took no part."
    )
    return candidate


def _tested_twin(job: Job, replayed: np.ndarray, finding: Json) -> Twin | None:
    """A first test, early and a few steps ahead, spares most of the time where the twin will fail."""
    learner = learning.Learner(job, replayed, learning.STEPS)
    for share, most in ((SCREENING_SHARE, 1.5 * MOST_ERROR), (1, MOST_ERROR)):
        until, ahead = round(share * learning.STEPS), math.ceil(share * tested_horizon(job.dataset))
        if job.session.counters.steps_done.get("twin", 0) > until:  # a resumed run has passed this test
            continue
        twin = learner.learn(until)
        state_error, reward_error = errors_ahead(twin, job.dataset, learner.tested, ahead)
        finding |= {"state_error": state_error, "reward_error": reward_error}
        if max(state_error, reward_error) > most:
            worse = worse_error(state_error, reward_error, job.dataset.costs)
            finding["sentence"] = f"The twin had no say: {counted(ahead, 'step')} ahead, its error on held-out {worse}."
            return None
    finding["hidden_state"] = hidden_state(twin, job.dataset, learner.tested)
    if finding["hidden_state"] > MOST_HIDDEN:
        finding["sentence"] = (
            "The twin had no say: its errors persist from step to step, so the outcome depends on something that is "
            "not among the inputs."
        )
        return None
    finding["passed"] = True
    save_twin(twin.only(JUDGES), learner.tested, job.session.folder)
    return twin


def worse_error(state_error: float, reward_error: float, costs: bool) -> str:
    """The words that follow "its error on", for a twin that has failed its test."""
    paid = "costs" if costs else "rewards"
    what, error = ("observations", state_error) if state_error > reward_error else (paid, reward_error)
    return f"{what} is {min(error, 9.99):.0%} of a plain guess's, where {MOST_ERROR:.0%} would do"


def _objection(before: Trial, after: Trial) -> str | None:
    if after.lost > MOST_LOST:
        return f"{after.lost:.0%} of the new policy's steps were unlike any in the log"
    gains = after.returns - before.returns
    each_sees_it = all(standard_errors(own) > LEAST_ERRORS for own in gains.T)
    if not each_sees_it or np.ptp(gains.mean(0)) > gains.mean():
        return "members that took no part did not confirm a gain"
    return None

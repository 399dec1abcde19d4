"""Whether a log can have a twin, and whether the twin that is learned from it predicts well enough to be used."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from coil_tf.base.text import counted
from coil_tf.data.dataset import Dataset
from coil_tf.engine.job import Job
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.policies.heads.rotating import Rotating
from coil_tf.runs.settings import Settings
from coil_tf.twin.accuracy import errors_ahead, hidden_state, tested_horizon
from coil_tf.twin.learning import Learner
from coil_tf.twin.model import JUDGES, Twin
from coil_tf.twin.storage import save_twin

SCREENING_SHARE = 0.25  # of the training and of the horizon


@dataclass(frozen=True)
class TwinTest:
    """A twin that passed, or else the sentence that says why there is none. Errors are as `errors_ahead` has them."""

    twin: Twin | None
    sentence: str = "The twin passed its test."
    state_error: float | None = None
    reward_error: float | None = None


def obstacle(dataset: Dataset, settings: Settings, disturbances: np.ndarray, hyper: Hyperparameters) -> str | None:
    """Return why there can be no twin, whatever it would predict."""
    spec = dataset.spec
    if not dataset.has_step_rewards:
        return "the log has no reward or cost for each step"
    if spec.cameras:
        return "it cannot predict pictures"
    if settings.head == "flow" or (settings.chunk or 1) > 1:
        return "it cannot improve a flow or action chunks"
    if spec.extras.masks or not disturbances[spec.observation_size :].all():
        return "it cannot predict the words or masks that actions change"
    if len(dataset) < hyper.least_episodes or dataset.steps < hyper.least_rows:
        return f"it needs {hyper.least_episodes} episodes and {hyper.least_rows:,} steps to be tested on"
    return None


def learn_and_test(job: Job, disturbances: np.ndarray) -> TwinTest:
    """A first test, early and a few steps ahead, spares most of the time where the twin will fail."""
    dataset, hyper = job.dataset, job.hyper
    if why := obstacle(dataset, job.settings, disturbances, hyper):
        return TwinTest(None, f"There is no twin: {why}.")
    if isinstance(job.policy.design.head, Rotating):
        return TwinTest(None, "There is no twin: it cannot improve rotations.")
    learner = Learner(job, disturbances[: dataset.spec.observation_size], hyper.twin_steps)
    for share, most in ((SCREENING_SHARE, 1.5 * hyper.twin_error), (1, hyper.twin_error)):
        until, ahead = round(share * hyper.twin_steps), math.ceil(share * tested_horizon(dataset, hyper))
        if job.session.counters.steps_done.get("twin", 0) > until:  # a resumed run has passed this test
            continue
        twin = learner.learn(until)
        errors = errors_ahead(twin, dataset, learner.tested, ahead)
        if max(errors) > most:
            worse = worse_error(*errors, dataset.costs, hyper)
            sentence = f"The twin was not used: {counted(ahead, 'step')} ahead, its error on held-out {worse}."
            return TwinTest(None, sentence, *errors)
    # On held-out episodes alone, errors also persist wherever the twin has merely seen too few like them.
    persisting = (hidden_state(twin, dataset, some, hyper.chance_errors) for some in (learner.fitted, learner.tested))
    if min(persisting) > hyper.persistent_error:
        why = "its errors persist from step to step, so the outcome depends on something that is not among the inputs"
        return TwinTest(None, f"The twin was not used: {why}.", *errors)
    save_twin(twin.only(JUDGES), learner.tested, job.session.folder)
    return TwinTest(twin, state_error=errors[0], reward_error=errors[1])


def worse_error(state_error: float, reward_error: float, costs: bool, hyper: Hyperparameters) -> str:
    """Return the words that follow "its error on", for a twin that has failed its test."""
    paid = "costs" if costs else "rewards"
    what, error = ("observations", state_error) if state_error > reward_error else (paid, reward_error)
    return f"{what} is {min(error, 9.99):.0%} of a plain guess's, where {hyper.twin_error:.0%} would do"

"""Model-based Offline Policy Optimization (Yu et al., 2020): SAC in the twin, with a penalty for its uncertainty.

The twin, a learned dynamics model, is fitted for a tenth of `--steps`, and at least 4,000. Its held-out error 5 steps
ahead is in the run's findings; above 25% of a plain guess's error, training warns and goes on.

Differences from `tianheyu927/mopo`:
- The model is 4 deterministic networks, not the best 5 of 7 Gaussian ones. So the penalty is their disagreement, not
  the largest predicted spread, and 1 is its 95th percentile in held-out episodes.
- Rewards are in standard deviations of the log's, and centred if no episode has a terminal state.
- The penalty's weight is 1 and rollouts have 5 steps, whatever the dataset.
- Episodes end with the twin's predicted probability, not by a rule for each task. Disturbances are replayed.
- There are up to 12,800 rollouts every 250 steps, which are then dropped; there, 50,000 every 1,000, kept for 5,000.
- Logged transitions are 5% of the rows that batches are drawn from, not of each batch.
- The target entropy is minus the number of actions, not -3.
"""

from __future__ import annotations

import logging
import math

import numpy as np

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import counted
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.engine import windows
from coil_tf.engine.batch import Batch
from coil_tf.engine.job import Job
from coil_tf.engine.method import Method, Need
from coil_tf.engine.sac import SoftActorCritic
from coil_tf.engine.session import CHUNK_STEPS
from coil_tf.hyperparameters import Hyperparameters
from coil_tf.logs.log import End
from coil_tf.policies.actor import Actor
from coil_tf.policies.head import Head
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.runs.settings import Settings
from coil_tf.twin import learning, replay, testing
from coil_tf.twin.accuracy import errors_ahead
from coil_tf.twin.model import State, Twin

logger = logging.getLogger(__name__)

HORIZON, LOGGED_SHARE = 5, 0.05
PENALTY = 1.0  # λ: spreads of the reward, for as much disagreement as held-out episodes reach
LEAST_SPREAD = 0.1  # of the mean reward: a reward for staying alive has no spread of its own
TWIN_SHARE = 0.1  # of --steps, and on top of them


def twin_steps(steps: int, hyper: Hyperparameters) -> int:
    return max(hyper.twin_steps, round(TWIN_SHARE * steps))


def penalised(twin: Twin, rewards: tf.Tensor, disagreement: tf.Tensor) -> tf.Tensor:
    """r - λu, in spreads of the log's reward. It is centred only where nothing ends, or that would price an end."""
    mean, spread = float(twin.mean[-1]), float(twin.spread[-1])
    centre = 0.0 if twin.can_end else mean
    return (rewards - centre) / max(spread, LEAST_SPREAD * abs(mean - centre)) - PENALTY * disagreement


def rollouts(job: Job, twin: Twin, starts: np.ndarray, random: np.random.Generator) -> Batch:
    """The present policy's steps in the twin, from these rows of the log up to the horizon or a predicted end."""
    state, logged = replay.state_at(job.dataset, twin.inputs, starts), replay.following(job.dataset, starts, HORIZON)
    steps = []
    for ahead in range(HORIZON):
        noise = random.standard_normal((len(logged), twin.inputs.spec.action_size), np.float32)
        actions, _ = job.policy.distribution(state.rows).sample_with(tf.constant(noise))
        step = twin.step(state, actions, tf.constant(logged[:, ahead]))
        ended = random.random(len(logged)) < np.asarray(step.ending)
        rewards = penalised(twin, step.reward, step.disagreement)
        steps.append(Batch(state.rows, actions, rewards, step.state.rows, ended.astype(np.float32)))
        running = random.permutation(np.flatnonzero(~ended))  # a row's place decides its member
        if not len(running):
            break
        state, logged = State(*(tf.gather(part, running) for part in step.state)), logged[running]
    return _joined(steps)


def transitions(job: Job, twin: Twin, steps: int, random: np.random.Generator) -> Batch:
    """Rollouts and logged transitions for so many gradient steps. They are made anew, so no checkpoint holds them."""
    dataset = job.dataset
    rows = job.working_set(_with_transitions(dataset, job.episodes), CHUNK_STEPS, random)
    wanted = min(steps * job.settings.batch_size, job.rows.at_once)
    imagined = rollouts(job, twin, np.sort(random.choice(rows, math.ceil(wanted / HORIZON))), random)

    rows = rows[(windows.steps_after(dataset, rows) > 0) | windows.ends_episode(dataset, rows)]  # no time-outs
    rows = np.sort(random.choice(rows, math.ceil(imagined.size * LOGGED_SHARE / (1 - LOGGED_SHARE))))
    here, there = job.rows.gather(rows), job.rows.gather(windows.onward(dataset, rows, 1)[:, 1])
    logged = here._replace(
        rewards=penalised(twin, here.rewards, 0.0),
        next_observations=there.observations,
        terminals=windows.ends_episode(dataset, rows).astype(np.float32),
    )
    return _joined([imagined, logged])


def _with_transitions(dataset: Dataset, episodes: np.ndarray) -> np.ndarray:
    return np.asarray(episodes[((dataset.lengths > 1) | (dataset.ends == End.TERMINATED))[episodes]])


def _joined(batches: list[Batch]) -> Batch:
    return Batch(**{name: tf.concat([getattr(batch, name) for batch in batches], 0) for name in batches[0].present()})


def _finding(twin: Twin, dataset: Dataset, tested: np.ndarray, most_error: float) -> Json:
    ahead = int(min(HORIZON, dataset.lengths.max()))
    state_error, reward_error = errors_ahead(twin, dataset, tested, ahead)
    paid = "costs" if dataset.costs else "rewards"
    sentence = (
        f"In held-out episodes, {counted(ahead, 'step')} ahead, the twin's error is {min(state_error, 9.99):.0%} of a "
        f"plain guess's on observations, and {min(reward_error, 9.99):.0%} on {paid}."
    )
    passed = max(state_error, reward_error) <= most_error
    return {"passed": passed, "state_error": state_error, "reward_error": reward_error, "sentence": sentence}


class ModelBasedOptimization(Method):
    needs = (Need.RETURNS, Need.STEP_REWARDS, Need.AMOUNTS)

    def defaults(self) -> Json:
        return super().defaults() | {"steps": 1_000_000, "learning_rate": 3e-4}

    def head(self, spec: Spec, settings: Settings) -> Head:
        return Gaussian(spec, learned_std=True)

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        if not len(_with_transitions(dataset, episodes)):
            raise CoilError("has no step with a successor or a true end; mark ends with --done", dataset.origin)
        free = find_disturbances(dataset, episodes, self.hyper.controlled_gain)
        if why := testing.obstacle(dataset, settings, free, self.hyper):
            raise CoilError(f"--method mopo learns in a twin of the system, but {why}; use coil or bc", dataset.origin)
        if len(episodes) < self.hyper.least_episodes:
            left, least = counted(len(episodes), "episode"), self.hyper.least_episodes
            raise CoilError(f"has {left} to train on, but a twin needs {least}; lower --holdout", dataset.origin)
        self._replayed = free[: dataset.spec.observation_size]
        return settings

    def train(self, job: Job) -> Actor:
        session, settings = job.session, job.settings
        session.planned_steps = twin_steps(job.settings.steps, job.hyper) + settings.steps
        twin = self._tested_twin(job)
        learner = SoftActorCritic(job.policy, session.random(1), job.compute.precision)
        session.track("learner", learner.state)
        loop = job.loop(learner.step)
        for _, count in session.chunks("learning", settings.steps):
            random = session.random()
            batch = transitions(job, twin, count, random)
            session.update("learning", count, loop(batch, count, random, settings.learning_rate))
        return job.policy.to_actor()

    def _tested_twin(self, job: Job) -> Twin:
        steps = twin_steps(job.settings.steps, job.hyper)
        learner = learning.Learner(job, self._replayed, steps, job.session.seed)
        twin = learner.learn(steps)
        finding = job.session.findings["twin"] = _finding(twin, job.dataset, learner.tested, job.hyper.twin_error)
        if not finding["passed"]:
            logger.warning(
                "The twin predicts poorly, so the policy may be worse than the log; consider coil or iql. %s",
                finding["sentence"],
            )
        return twin


METHOD = ModelBasedOptimization

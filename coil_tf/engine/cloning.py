"""Behaviour cloning, which the curricula and `bc` are made of."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coil_tf.base.backend import keras, tf
from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.engine.batch import Batch
from coil_tf.engine.epochs import Epochs, Stopped
from coil_tf.engine.job import Job, Learner
from coil_tf.engine.keras_loss import apply_loss
from coil_tf.engine.method import Method
from coil_tf.engine.noise import Draws
from coil_tf.engine.optimisers import Descent, adam, follow
from coil_tf.engine.session import CHUNK_STEPS, Progress
from coil_tf.policies.actor import Actor
from coil_tf.runs.settings import Request, Settings

if TYPE_CHECKING:
    from coil_tf.policies.model import Policy

Draw = Callable[[int, np.random.Generator], np.ndarray]  # rows for so many steps

OURS = {"loss": "action", "normalize": True, "average": 0.9, "precision": "auto"}
RECIPES = {
    "default": OURS,
    "curriculum": OURS,
    "paper": {"loss": "likelihood", "normalize": False, "average": 0.0, "precision": "float32"},
}
PLAIN_SHAPE = {"history": 1, "head": "gaussian", "chunk": 1}
FLOW_HIDDEN = (256, 256, 256)
AUTHORS_BETA_1, AUTHORS_HIDDEN_BOUND = 0.25, 1 / 16
FIRST_NOISE_STREAM = 32
PICTURES_A_BATCH = 64


def learns_slowly(dataset: Dataset, settings: Settings) -> bool:
    """A flow, or a policy that sees pictures, needs many more passes over its rows."""
    return settings.head == "flow" or bool(dataset.spec.cameras)


class CloningMethod(Method):
    """A method that only clones. These follow `--recipe`, and can have a history, a plan and pictures."""

    sees_pictures, scales_flags = True, False

    @property
    def revision(self) -> int:
        return 1 if self.request.recipe == "paper" else 3

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        if request.recipe == "paper":
            self.hidden_bound = AUTHORS_HIDDEN_BOUND

    def defaults(self) -> Json:
        return super().defaults() | RECIPES[self.request.recipe] | {"std": "fixed"} | PLAIN_SHAPE

    def check(self, dataset: Dataset) -> None:
        super().check(dataset)
        if self.request.get("std") == "learned" and (
            dataset.spec.discrete or len(dataset.spec.worded) == dataset.spec.action_size
        ):
            raise CoilError("has discrete actions, which have no std; leave out --std", dataset.origin)

    def settle(self, dataset: Dataset, episodes: np.ndarray, settings: Settings) -> Settings:
        if settings.head == "flow":
            settings = self.request.fill(settings, hidden=FLOW_HIDDEN)
        if dataset.spec.cameras:
            settings = self.request.fill(settings, batch_size=PICTURES_A_BATCH)
        if settings.std == "learned":
            return self.request.fill(settings, loss="likelihood")
        return settings


class CloningLoss:
    """The loss of a policy on logged actions, and a step that lowers it."""

    def __init__(self, job: Job, policy: Policy, name: str, lasso: float = 0.0) -> None:
        self.job, self.policy = job, policy
        weights = policy.trainable_weights
        shrunk = weights[:1] if lasso and not policy.design.encoder.model else ()  # theirs has its own regularisers
        if job.parts.optimizer is None:
            descent = adam(weights, AUTHORS_BETA_1 if job.settings.recipe == "paper" else 0.9, lasso=(lasso, shrunk))
        else:
            descent = Descent(job.parts.new_optimizer(), weights, lasso=(lasso, shrunk))
        self.descent = job.tracked(name, descent)
        job.session.track(f"{name} state", list(policy.non_trainable_weights))

    def _rate(self, usual: float) -> float:
        """With the user's optimiser, every phase starts at its rate."""
        return usual if self.job.parts.optimizer is None else self.job.settings.learning_rate

    def nearness(self, batch: Batch) -> tf.Tensor:
        """log π(a|s) for each row, or what stands for it under the `action` loss."""
        return self._nearness(self._parameters(batch), batch.actions)

    def _nearness(self, parameters: tf.Tensor, actions: tf.Tensor) -> tf.Tensor:
        head = self.policy.design.head
        return (head.closeness if self.job.settings.loss == "action" else head.log_probs)(parameters, actions)

    def _parameters(self, batch: Batch, seed: tf.Tensor = None) -> tf.Tensor:
        pictures = [tf.cast(own, tf.float32) for own in batch.pictures or ()]
        return self.policy.parameters(batch.observations, batch.past, pictures, seed)

    def _step(self, batch: Batch, seed: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        return self.descent.minimise(partial(self._loss, batch, seed), None if self.job.parts.has_schedule else rate)

    def _loss(self, batch: Batch, seed: tf.Tensor) -> tf.Tensor:
        head, parameters = self.policy.design.head, self._parameters(batch, seed)
        if self.job.parts.loss is not None:
            loss = apply_loss(self.job.parts.loss, head, parameters, batch.actions)
        elif head.has_own_objective:
            loss = -tf.reduce_mean(head.objective(parameters, batch.actions, Draws(seed, FIRST_NOISE_STREAM)))
        else:
            loss = -tf.reduce_mean(self._nearness(parameters, batch.actions))
        return sum(self.policy.losses, loss)  # those of an encoder's regularisers

    def learner(self, draw: Draw, rate: float) -> Learner:
        """Return cloning of drawn rows, with the rate falling to 0, for `Job.learn_side_by_side`."""
        job, rate = self.job, self._rate(rate)
        loop = job.loop(self._step)
        return lambda first, count, steps, random: loop.prepared(
            job.rows.gather(draw(count, random)), count, random, rate, first, steps
        )


class Cloner(CloningLoss):
    """The job's policy in training, the running average of its weights, and the scorer of rows under it."""

    def __init__(self, job: Job) -> None:
        average = [keras.Variable(weight, dtype="float32", trainable=False) for weight in job.policy.get_weights()]
        super().__init__(job, job.policy, "policy")
        self.average = job.session.track("average", average)
        self._averaged = job.session.track("averaged", tf.Variable(0.0))
        self.loop = job.loop(self._step, after=self._update_average)
        self.scores = job.rows.reading(self.nearness)
        job.session.snapshot = self.snapshot
        self._epochs = Epochs(job, self.descent.optimiser) if job.parts.callbacks else None
        job.session.end_epoch = self._end_epoch

    def _end_epoch(self, progress: Progress) -> None:
        if self._epochs and self._epochs.current is not None and self._epochs.end(progress):
            raise Stopped(self.result(self.job.episodes))

    def _update_average(self) -> None:
        # Divided by the weight gathered so far, as in Adam, so that a short run keeps nothing of its random start.
        kept = self.job.settings.average
        gathered = self._averaged.assign(kept * self._averaged + (1 - kept))
        follow(self.average, self.policy.weights, 1 - (1 - kept) / gathered)

    def stage(self, episodes: np.ndarray) -> float:
        """A stage's steps on `episodes`, at a constant rate. Returns the mean loss."""
        settings = self.job.settings
        rate = self._epochs.begin(self.job.session.counters.stages) if self._epochs else settings.learning_rate
        return self.clone(partial(self.job.working_set, episodes), settings.stage_steps, rate)

    def fit(self, phase: str, draw: Draw, steps: int, rate: float, anneal: bool) -> None:
        """Take a phase's steps. For Keras callbacks, each chunk is an epoch if the method has no stages."""
        session, rate = self.job.session, self._rate(rate)
        for first, count in session.chunks(phase, steps):
            if not first:
                self._averaged.assign(0.0)  # an average over other episodes would only dilute this phase
            if self._epochs and not self.job.settings.stage_steps:
                rate = self._epochs.begin(first // CHUNK_STEPS)
            session.update(phase, count, self.clone(draw, count, rate, first, steps if anneal else 0))

    def clone(self, draw: Draw, steps: int, rate: float, first: int = 0, until: int = 0) -> float:
        """In as few graph calls as their rows allow. Returns the mean loss."""
        rows, random, loss = self.job.rows, self.job.session.random(), 0.0
        most = rows.most_steps_a_call(self.job.settings.batch_size)
        for done in range(0, steps, most):
            count = min(most, steps - done)
            loss += (
                self.loop(rows.gather(draw(count, random)), count, random, rate, first + done, until) * count / steps
            )
        return loss

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        self.job.session.counters.rows_scored += len(rows)
        return self.scores.of_rows(rows)

    def of_episodes(self, episodes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self.job.session.counters.rows_scored += int(self.job.dataset.lengths[episodes].sum())
        return self.scores.of_episodes(episodes)

    def snapshot(self) -> Actor:
        return Actor(self.policy.design, tuple(weight.numpy() for weight in self.average))

    def result(self, last_cloned: np.ndarray) -> Actor:
        """End training, and return the averaged policy, or the weights that a callback has restored."""
        if self._epochs and self._epochs.finish():
            follow(self.average, self.policy.weights, 0.0)
        return with_spread(self.job, self.snapshot(), last_cloned)


def with_spread(job: Job, actor: Actor, last_cloned: np.ndarray) -> Actor:
    """The `action` loss learns no std, so a policy gets the spread of the episodes that it cloned last."""
    lacks_spread = job.settings.loss == "action" and not actor.design.head.has_own_objective
    return with_measured_spread(job, actor, last_cloned) if lacks_spread else actor


def with_measured_spread(job: Job, actor: Actor, episodes: np.ndarray) -> Actor:
    batch = job.rows.gather(job.working_set(episodes, 16, job.session.random(0)))
    parameters = actor.parameters(np.asarray(batch.observations), batch.past, batch.pictures or ())
    return actor.with_head(actor.design.head.with_spread(parameters, np.asarray(batch.actions)))

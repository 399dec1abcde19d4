"""Keras callbacks, on a training that has stages in the place of epochs."""

from __future__ import annotations

import numpy as np

from coil_tf.base.backend import keras
from coil_tf.engine.job import Job
from coil_tf.engine.session import CHUNK_STEPS, Progress
from coil_tf.policies.actor import Actor


class Stopped(Exception):
    """A callback has set `stop_training`. `actor` is the policy that the run ends with."""

    def __init__(self, actor: Actor) -> None:
        self.actor = actor


class Epochs:
    """Calls the user's callbacks as `fit` would, with the job's policy as their model.

    An epoch's steps are one graph call, so the batch hooks are called once for all, as under `steps_per_execution`.
    """

    def __init__(self, job: Job, optimiser: keras.optimizers.Optimizer) -> None:
        self._job, self._optimiser, settings = job, optimiser, job.settings
        self._rate = job.session.track("rate", np.array(settings.learning_rate))  # a callback may change it
        self._steps = settings.stage_steps or CHUNK_STEPS
        self._callbacks: keras.callbacks.CallbackList | None = None
        self._logs: dict[str, float] = {}
        self.current: int | None = None

    def begin(self, epoch: int) -> float:
        """Start an epoch, and return its learning rate."""
        if not self._job.parts.has_schedule:  # a step leaves its annealed rate there
            self._optimiser.learning_rate = float(self._rate)
        if self._callbacks is None:  # not before: a resumed run that has no epoch left must not clear their files
            self._callbacks = self._begin_training()
        self.current = epoch
        self._callbacks.on_epoch_begin(epoch)
        self._callbacks.on_train_batch_begin(0)
        return self._read_rate()

    def _begin_training(self) -> keras.callbacks.CallbackList:
        policy, settings = self._job.policy, self._job.settings
        policy.optimizer, policy.stop_training = self._optimiser, False
        epochs = settings.max_stages if settings.stage_steps else -(-settings.steps // CHUNK_STEPS)
        own = list(self._job.parts.callbacks)
        callbacks = keras.callbacks.CallbackList(own, model=policy, epochs=epochs, steps=self._steps, verbose=0)
        callbacks.on_train_begin()
        return callbacks

    def end(self, progress: Progress) -> bool:
        """End the current epoch, and return whether a callback has asked to stop."""
        assert self._callbacks is not None
        if not self._job.parts.has_schedule:
            self._optimiser.learning_rate = float(self._rate)
        figures = {name: getattr(progress, name) for name in ("loss", "gradient_steps", "pool_size", "threshold")}
        self._logs = {name: value for name, value in figures.items() if value is not None}
        self._callbacks.on_train_batch_end(self._steps - 1, {"loss": progress.loss})
        self._callbacks.on_epoch_end(self.current, self._logs)
        self._read_rate()
        self.current = None
        return bool(self._job.policy.stop_training)

    def finish(self) -> bool:
        """End training, and return whether a callback then set the policy's weights, as `EarlyStopping` can."""
        if self._callbacks is None:
            return False
        before = self._job.policy.get_weights()
        self._callbacks.on_train_end(self._logs)
        self._callbacks = None
        return not all(map(np.array_equal, before, self._job.policy.get_weights()))

    def _read_rate(self) -> float:
        if (rate := np.float32(self._optimiser.learning_rate)) != np.float32(self._rate):
            self._rate[...] = rate
        return float(self._rate)

"""Episodes in a simulator, kept as they are played, with SAC learning between the steps or not."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.data import catalogue
from coil_tf.data.log import End
from coil_tf.data.options import ReadOptions
from coil_tf.data.readers.arrays import Episode, flat_log
from coil_tf.data.spec import Environment
from coil_tf.data.store import write_store
from coil_tf.evaluation.rollouts import Simulator, step_limit
from coil_tf.files import staged_folder, writing
from coil_tf.formats import stored
from coil_tf.policies.actor import Actor, save_actor
from coil_tf.runs.run import POLICY
from coil_tf.runs.session import Session
from coil_tf.terminal import progress
from coil_tf.text import number

STEPS, SNAPSHOTS = "steps.bin", "snapshots"
HIDDEN, BATCH_SIZE, RATE = [256, 256], 256, 3e-4
WARM_UP_STEPS, STEPS_BETWEEN_UPDATES, BUFFER_STEPS = 1000, 50, 1_000_000


class Collector:
    """A row holds the observation, action, reward, next observation, and 1 + the End of an episode's last step."""

    def __init__(self, actor: Actor, simulator: Simulator, session: Session, steps: int) -> None:
        self.actor, self.simulator, self.session, self.steps = actor, simulator, session, steps
        self.env, self.size = simulator.make(), actor.spec.observation_size
        self.rows = np.empty((steps + step_limit(self.env), 2 * self.size + actor.spec.action_size + 2), np.float32)
        self.done, self.file = session.counters.gradient_steps, session.folder / STEPS
        with stored(self.file, "delete checkpoints/ to start over"), self.file.open("ab+") as file:
            file.seek(0)
            self.rows[: self.done] = np.fromfile(file, "<f4", self.done * self.rows.shape[1]).reshape(
                self.done, self.rows.shape[1]
            )
            file.truncate(self.rows[: self.done].nbytes)

    def run(self, learn: bool, deterministic: bool, snapshots: int) -> None:
        """Checkpoints fall between episodes, where the simulator has no state to save."""
        update = self._learner() if learn else None
        if learn and not self.done:
            save_actor(self.actor, self.session.folder / SNAPSHOTS / f"{0:09d}.npz")
        with self.env, progress() as show:
            while (first := self.done) < self.steps:
                loss = self._episode(update, deterministic)
                with writing(self.file), self.file.open("ab") as file:
                    file.write(self.rows[first : self.done].astype("<f4").tobytes())
                    file.flush()
                    os.fsync(file.fileno())
                if learn and self.done * snapshots // self.steps > first * snapshots // self.steps:
                    save_actor(self.actor, self.session.folder / SNAPSHOTS / f"{self.done:09d}.npz")
                episode_return = self.rows[first : self.done, -self.size - 2].sum()
                show(f"step {self.done:,}  return {number(episode_return)}", self.done / self.steps)
                self.session.update("collecting", self.done - first, loss)
        save_actor(self.actor, self.session.folder / POLICY)

    def _episode(self, update: Any, deterministic: bool) -> float:
        spec, random, loss, updated = self.actor.spec, self.session.random(), 0.0, self.done
        observation = self.simulator.vector(self.env.reset(seed=int(random.integers(2**31)))[0])
        for left in reversed(range(step_limit(self.env))):
            action = self.actor(observation) if deterministic else self.actor.sample(observation, random)
            if update and self.done < WARM_UP_STEPS:
                action = random.uniform(spec.low, spec.high).astype(np.float32)
            seen, reward, terminated, truncated, _ = self.env.step(self.simulator.action(self.env, action))
            following, ended = self.simulator.vector(seen), terminated or truncated or not left
            mark = ended * (1 + (End.TERMINATED if terminated else End.TRUNCATED))
            stored_action = [spec.labels.index(action)] if spec.discrete else action
            self.rows[self.done] = np.concatenate([observation, stored_action, [reward], following, [mark]])
            observation, self.done = following, self.done + 1
            if update and self.done > WARM_UP_STEPS and (ended or self.done - updated >= STEPS_BETWEEN_UPDATES):
                loss, updated = update(self.done - max(updated, WARM_UP_STEPS), random), self.done
            if ended:
                break
        return loss

    def _learner(self) -> Any:
        """A function that takes so many SAC steps on the buffer: one for each step of the simulator."""
        from coil_tf.backend import choose_precision, tf
        from coil_tf.methods.graph import Compute, Loop
        from coil_tf.methods.sac import SoftActorCritic

        compute = Compute(choose_precision("auto", "CPU"))
        with tf.device("CPU"):  # it waits for the simulator every 50 steps, so a GPU would gain little
            sac = SoftActorCritic(self.actor, self.session.random(1), compute.precision)
        self.session.track("learner", sac.state)
        self.actor, loop = sac.snapshot(), Loop(sac.step, self.rows.shape[1], BATCH_SIZE, compute)
        actions = slice(self.size, self.size + self.actor.spec.action_size)

        def update(count: int, random: np.random.Generator) -> float:
            table = self.rows[random.integers(max(0, self.done - BUFFER_STEPS), self.done, 4 * count * BATCH_SIZE)]
            table[:, actions], table[:, -1] = (
                self.actor.spec.to_unit(table[:, actions]),
                table[:, -1] == 1 + End.TERMINATED,
            )
            with tf.device("CPU"):
                loss = loop(table, count, random, RATE)
            self.actor = sac.snapshot()
            return loss

        return update

    def write_dataset(self, target: Path, name: str) -> None:
        spec, rows = self.actor.spec, self.rows[: self.done]
        observations, actions, rewards, following, marks = np.split(
            rows, np.cumsum([self.size, spec.action_size, 1, self.size]), 1
        )
        last = np.flatnonzero(marks)
        steps = Episode(observations, actions, rewards, End.TRUNCATED)
        log = flat_log(steps, np.diff(last, prepend=-1), (marks[last, 0] - 1).astype(np.int8), ReadOptions(), following)
        log.fields, log.action_names, log.labels = spec.fields, spec.action_names, spec.labels
        log.bounds = None if spec.discrete else (np.array(spec.low), np.array(spec.high))
        log.environment, log.reference_scores = (
            Environment(self.simulator.id),
            catalogue.reference_scores(self.simulator.id),
        )
        with staged_folder(target) as folder:
            write_store(log, folder, name, {"format": "collect"})

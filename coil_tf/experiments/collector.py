"""Episodes in a simulator, kept as they are played, with SAC learning between the steps or not."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.files import staged_folder, writing
from coil_tf.base.formats import stored
from coil_tf.base.terminal import progress
from coil_tf.base.text import number
from coil_tf.data.store import write_store
from coil_tf.engine.batch import Batch
from coil_tf.engine.compute import choose_compute
from coil_tf.engine.loop import Loop
from coil_tf.engine.sac import SoftActorCritic
from coil_tf.engine.session import Session
from coil_tf.evaluation.rollouts import Simulator, step_limit
from coil_tf.logs import catalogue
from coil_tf.logs.arrays import Episode, flat_log
from coil_tf.logs.environments import Environment
from coil_tf.logs.log import End
from coil_tf.logs.options import ReadOptions
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import save_actor
from coil_tf.runs.collection import SNAPSHOTS
from coil_tf.runs.run import POLICY

STEPS = "steps.bin"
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
        controller = self.actor.controller()
        for left in reversed(range(step_limit(self.env))):
            action = controller(observation) if deterministic else self.actor.sample(observation, random)
            if update and self.done < WARM_UP_STEPS:
                action = random.uniform(spec.low, spec.high).astype(np.float32)
            seen, reward, terminated, truncated, _ = self.env.step(self.simulator.action(self.env, action))
            following, ended = self.simulator.vector(seen), terminated or truncated or not left
            end = End.TERMINATED if terminated else End.TRUNCATED
            mark = 1 + end if ended else 0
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
        from coil_tf.policies.model import Policy

        compute = choose_compute("cpu")  # it waits for the simulator every 50 steps, so a GPU would gain little
        with compute.in_use():
            policy = Policy(self.actor, compute.precision)
            sac = SoftActorCritic(policy, self.session.random(1), compute.precision)
        self.session.track("learner", sac.state)
        self.actor, loop = policy.to_actor(), Loop(sac.step, BATCH_SIZE)

        def update(count: int, random: np.random.Generator) -> float:
            drawn = random.integers(max(0, self.done - BUFFER_STEPS), self.done, 4 * count * BATCH_SIZE)
            observations, actions, rewards, following, marks = self._columns(self.rows[drawn])
            terminals = (marks[:, 0] == 1 + End.TERMINATED).astype(np.float32)
            transitions = Batch(observations, self.actor.spec.to_unit(actions), rewards[:, 0], following, terminals)
            with compute.in_use():
                loss = loop(transitions, count, random, RATE)
            self.actor = policy.to_actor()
            return loss

        return update

    def _columns(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([self.size, self.actor.spec.action_size, 1, self.size]), 1)

    def write_dataset(self, target: Path, name: str) -> None:
        spec = self.actor.spec
        observations, actions, rewards, following, marks = self._columns(self.rows[: self.done])
        last = np.flatnonzero(marks)
        steps = Episode(observations, actions, rewards, End.TRUNCATED)
        log = flat_log(steps, np.diff(last, prepend=-1), (marks[last, 0] - 1).astype(np.int8), ReadOptions(), following)
        log.fields, log.action_names, log.labels = spec.fields, spec.action_names, spec.labels
        log.choices_by_name, log.spellings = spec.choices, spec.spellings
        log.bounds = None if spec.discrete else (np.array(spec.low), np.array(spec.high))
        log.environment, log.reference_scores = (
            Environment(self.simulator.id),
            catalogue.reference_scores(self.simulator.id),
        )
        with staged_folder(target) as folder:
            write_store(log, folder, name, {"format": "collect"})

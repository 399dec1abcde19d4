"""Training in progress: its counters, random numbers, logs and checkpoints.

A method is written as straight-line code, and is resumed by running it again. What it `track`s is put back as it was,
and `chunks` skips the steps that are done. All randomness follows from the seed and the counters.
"""

import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from coil_tf.base.errors import CoilError, Interrupted
from coil_tf.base.files import Json
from coil_tf.engine.checkpoints import load_checkpoint, save_checkpoint
from coil_tf.policies.actor import Actor
from coil_tf.runs.journal import Journal

T = TypeVar("T")

CHUNK_STEPS = 250
LEAST_SECONDS_BETWEEN_CHECKPOINTS = 2.0
CHECKPOINT_SHARE = 0.025


@dataclass(frozen=True)
class Progress:
    """What a callback that is a function is told after each stage, and after every 250 steps outside the curriculum.

    Attributes:
        phase: Such as `curriculum`, `finish` or `cloning`.
        stage: The stages done so far.
        gradient_steps: The steps done so far, in all phases.
        loss: The mean loss of the latest steps.
        share_done: An estimate, from 0 to 1.
        pool_size: The episodes left in the pool. None outside the curriculum.
        threshold: The return threshold, likewise.
        actor: A function that returns the policy as it is now. After the curriculum, it is that candidate.

    Example:
        >>> def show(progress: coil_tf.Progress) -> None:
        ...     print(progress.phase, progress.gradient_steps)
        >>> run = coil_tf.train("demo", method="bc", steps=300, hidden=[8], callbacks=[show], evaluate=False)
        cloning 250
        cloning 300
    """

    phase: str
    stage: int
    gradient_steps: int
    loss: float
    share_done: float
    pool_size: int | None
    threshold: float | None
    actor: Callable[[], Actor]


@dataclass
class Counters:
    updates: int = 0  # stages and chunks
    stages: int = 0
    gradient_steps: int = 0
    rows_scored: int = 0
    seconds: float = 0.0
    picking_seconds: float = 0.0
    checkpoint_seconds: float = 0.0
    steps_done: dict[str, int] = field(default_factory=dict)  # by phase
    log_sizes: dict[str, int] = field(default_factory=dict)


class Session:
    def __init__(self, folder: Path, seed: int, resume_command: str, max_stages: int | None = None) -> None:
        self.folder, self.seed, self.resume_command, self.max_stages = folder, seed, resume_command, max_stages
        self.callbacks: list[Callable[[Progress], None]] = []
        self._signal = 0
        self.rewind()

    def rewind(self) -> None:
        """Go to the last checkpoint, or the start, for a method that is about to be run."""
        state, self._saved = load_checkpoint(self.folder) or ({}, {})
        self.counters = Counters(**state)
        self.journal = Journal(self.folder, self.counters.log_sizes)
        self.snapshot: Callable[[], Actor] = _no_policy_yet
        self.planned_steps = 1.0  # for the time left; a curriculum revises it as it goes
        self.end_epoch: Callable[[Progress], None] | None = None  # after the other callbacks, as it may end training
        self.stopped_by_callback = False
        self.findings: Json = {}  # what a method measured on the way, for the run's record
        self._tracked: dict[str, Any] = {}
        self._clock = self._next_checkpoint = time.perf_counter()

    def track(self, name: str, state: T) -> T:
        """Checkpoint a NumPy array, a variable or a list of them. On resuming, it is filled in place."""
        members: list[Any] = state if isinstance(state, list) else [state]
        for index, member in enumerate(members):
            self._tracked[key := f"{name}.{index}"] = member
            if key not in self._saved:  # a new run, or a phase that the checkpoint had not reached
                continue
            if self._saved[key].shape != tuple(member.shape):
                raise CoilError(
                    "its checkpoint does not fit its settings; delete checkpoints/ to train anew", self.folder
                )
            if isinstance(member, np.ndarray):
                member[...] = self._saved[key]
            else:
                member.assign(self._saved[key].astype(member.numpy().dtype))  # step counts were once floats
        return state

    def redo_without(self, name: str, phase: str) -> None:
        """Start a phase again if the checkpoint lacks the state that it has trained."""
        if f"{name}.0" not in self._saved:
            self.counters.steps_done.pop(phase, None)

    def random(self, *purpose: int) -> np.random.Generator:
        """Without `purpose`, numbers for the present update; with one, numbers that are the same at any time."""
        return np.random.default_rng([self.seed, bool(purpose), *(purpose or (self.counters.updates,))])

    def chunks(self, phase: str, steps: int, size: int = CHUNK_STEPS) -> Iterator[tuple[int, int]]:
        """The (first step, count) of each part of a phase that remains. Each must end in `update`."""
        while (first := self.counters.steps_done.get(phase, 0)) < steps:
            yield first, min(size, steps - first)

    def update(self, phase: str, steps: int, loss: float, stage: Json | None = None) -> None:
        """Record some gradient steps, or a whole `stage`. This is where training can be saved and stopped."""
        counters = self.counters
        if not np.isfinite(loss):
            raise self._diverged(f"stage {counters.stages + 1}" if stage else phase)
        counters.updates += 1
        counters.gradient_steps += steps
        counters.steps_done[phase] = counters.steps_done.get(phase, 0) + steps
        line = {"loss": loss, "gradient_steps": counters.gradient_steps}
        if stage:
            counters.stages += 1
            self.journal.append("stages", {"stage": counters.stages, **stage, **line})
        self.journal.append("losses", {"phase": phase, **line})
        self.count_time()
        share, pool = min(1.0, counters.gradient_steps / self.planned_steps), stage or {}
        progress = Progress(
            phase, counters.stages, counters.gradient_steps, loss, share, pool.get("pool_size"), pool.get("threshold"),
            self.snapshot,
        )  # fmt: skip
        for callback in self.callbacks:
            callback(progress)
        if self.end_epoch:
            self.end_epoch(progress)
        self._clock = time.perf_counter()  # watching is not training
        last_stage = bool(stage) and counters.stages == self.max_stages
        if self._signal or last_stage or self._clock >= self._next_checkpoint:
            self._checkpoint(f"stage {counters.stages}" if stage else phase, last_stage)
        if self._signal:
            raise Interrupted(f"Stopped and saved. Go on with: {self.resume_command}", self._signal)

    def count_time(self) -> None:
        now = time.perf_counter()
        self.counters.seconds += now - self._clock
        self._clock = now

    @contextmanager
    def picking(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.counters.picking_seconds += time.perf_counter() - started

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Ctrl-C and SIGTERM wait for the next update. A second one acts at once."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()

        def note(number: int, _: object) -> None:
            if self._signal:
                raise Interrupted(f"Stopped. Go on from the last checkpoint with: {self.resume_command}", number)
            self._signal = number

        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check_finite(self, arrays: Sequence[np.ndarray], where: str) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise self._diverged(where)

    def _checkpoint(self, where: str, last_stage: bool) -> None:
        started = time.perf_counter()
        arrays = {name: np.asarray(state) for name, state in self._tracked.items()}
        self.check_finite(list(arrays.values()), where)
        self.counters.log_sizes = self.journal.sync()
        save_checkpoint(self.folder, self.counters.updates, dataclasses.asdict(self.counters), arrays, last_stage)
        cost = time.perf_counter() - started
        self.counters.checkpoint_seconds += cost
        self._next_checkpoint = started + max(LEAST_SECONDS_BETWEEN_CHECKPOINTS, cost / CHECKPOINT_SHARE)

    def _diverged(self, where: str) -> CoilError:
        cure = "train again with a lower --learning-rate, or with --normalize"
        return CoilError(
            f"the loss stopped being finite in {where}; any earlier checkpoint is kept; {cure}", self.folder
        )


def _no_policy_yet() -> Actor:
    raise CoilError("there is no policy before training starts")

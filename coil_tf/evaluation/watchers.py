"""Callbacks that watch a run. None of them changes it."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from coil_tf.base.backend import tf
from coil_tf.base.errors import CoilError, import_extra
from coil_tf.base.tensorflow_paths import folder_to_write
from coil_tf.base.terminal import progress
from coil_tf.base.text import Outcome
from coil_tf.data.dataset import Dataset
from coil_tf.engine.session import Progress, Session
from coil_tf.evaluation.rollouts import Simulator, roll_out, simulator_for
from coil_tf.logs.environments import NotInstalledError, typed_environment
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)

Callback = Callable[[Progress], None]
CURVE_EPISODES = 5
PHASES = {
    "pre-training": "Learning from all episodes",
    "curriculum": "Learning from better and better episodes",
    "critics": "Cloning everything, and learning the critics",
    "rivals": "Learning from the best steps",
    "judging": "Judging the candidates",
    "envelope": "Rating the steps",
    "finish": "Learning from the best episodes",
    "twin": "Learning a model of the system (the twin)",
    "improving": "Optimising a policy in the twin",
}


class Watchers:
    """Those that the settings ask for. Making this refuses what cannot be had, before there is a run to spoil."""

    def __init__(self, dataset: Dataset, settings: Settings, typed_env: str | None, own: Iterable[Callback]) -> None:
        self._settings, self._own = settings, list(own)
        self._outcome = Outcome(dataset.costs)
        self._simulator = _simulator(dataset, typed_env, needed=bool(settings.eval_every))
        if settings.tensorboard:
            import_extra("tensorboard", "tensorboard")

    @contextmanager
    def watching(self, session: Session) -> Iterator[None]:
        with ExitStack() as stack:
            if self._simulator and self._settings.eval_every:
                session.callbacks.append(learning_curve(session, self._simulator, self._settings.eval_every))
            if self._settings.tensorboard:
                session.callbacks.append(stack.enter_context(tensorboard_scalars(session.folder)))
            session.callbacks += [stack.enter_context(progress_line(self._outcome)), *self._own]
            yield


def _simulator(dataset: Dataset, typed_env: str | None, needed: bool) -> Simulator | None:
    """For the learning curve. An environment that the user has just named must fit, whether it is needed or not."""
    if needed and not dataset.environment:
        raise CoilError("names no environment, which --eval-every needs; pass --env", dataset.origin)
    if dataset.environment and (needed or typed_env):
        source = typed_environment(dataset.environment, typed_env) if typed_env else dataset.environment
        try:
            return simulator_for(dataset.spec, source, trusted=bool(typed_env))
        except NotInstalledError:
            if needed:
                raise
    return None


@contextmanager
def progress_line(outcome: Outcome) -> Iterator[Callback]:
    verbose = logger.isEnabledFor(logging.DEBUG)
    with progress() as show:
        yield lambda now: show(
            _in_detail(now, outcome) if verbose else PHASES.get(now.phase, "Learning"), now.share_done
        )


def _in_detail(now: Progress, outcome: Outcome) -> str:
    where = f"{now.phase}  step {now.gradient_steps:,}"
    if now.threshold is not None:
        where = f"stage {now.stage}  pool {now.pool_size:,}  threshold {outcome.shown(now.threshold)}"
    return f"{where}  loss {now.loss:.3g}"


def learning_curve(session: Session, simulator: Simulator, every: int) -> Callback:
    """Outside the curriculum, 250 steps count as a stage."""

    def watch(now: Progress) -> None:
        if (session.counters.updates if now.threshold is None else now.stage) % every == 0:
            returns = roll_out(now.actor(), simulator, CURVE_EPISODES, session.seed)
            line = {"stage": now.stage, "gradient_steps": now.gradient_steps}
            session.journal.append("curve", line | {"mean_return": returns.mean(), "std_return": returns.std()})

    return watch


@contextmanager
def tensorboard_scalars(run: Path) -> Iterator[Callback]:
    def watch(now: Progress) -> None:
        with writer.as_default(now.gradient_steps):
            for name in ("loss", "threshold", "pool_size"):
                if getattr(now, name) is not None:
                    tf.summary.scalar(name, getattr(now, name))

    with folder_to_write(run / "tensorboard") as folder:
        writer = tf.summary.create_file_writer(str(folder))
        try:
            yield watch
        finally:
            writer.close()

"""Callbacks that watch a run. None of them changes it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from coil_tf.evaluation.rollouts import Simulator, roll_out
from coil_tf.runs.session import Progress, Session
from coil_tf.terminal import progress
from coil_tf.text import number

Callback = Callable[[Progress], None]
CURVE_EPISODES = 5


@contextmanager
def progress_line() -> Iterator[Callback]:
    with progress() as show:

        def watch(now: Progress) -> None:
            where = f"{now.phase}  step {now.gradient_steps:,}"
            if now.threshold is not None:
                where = f"stage {now.stage}  pool {now.pool_size:,}  threshold {number(now.threshold)}"
            show(f"{where}  loss {now.loss:.3g}", now.share_done)

        yield watch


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
    from coil_tf.backend import tf

    writer = tf.summary.create_file_writer(str(run / "tensorboard"))

    def watch(now: Progress) -> None:
        with writer.as_default(now.gradient_steps):
            for name in ("loss", "threshold", "pool_size"):
                if getattr(now, name) is not None:
                    tf.summary.scalar(name, getattr(now, name))

    try:
        yield watch
    finally:
        writer.close()

"""Training alone: from a dataset and checked options to a policy in a run's folder."""

import dataclasses
import importlib
import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from coil_tf.curriculum.elite import top_share
from coil_tf.data.dataset import Dataset
from coil_tf.data.environments import NotInstalledError
from coil_tf.errors import CoilError, import_extra
from coil_tf.evaluation.checks import held_out_checks
from coil_tf.evaluation.rollouts import Simulator, simulator_for
from coil_tf.files import Json, StrPath
from coil_tf.machine import free_memory
from coil_tf.methods import planning
from coil_tf.methods.start import continued, new_actor
from coil_tf.options import parse_size
from coil_tf.policies.actor import Actor, load_actor, save_actor
from coil_tf.runs import folder as folders
from coil_tf.runs.run import POLICY, Run, load_policy, resume_command
from coil_tf.runs.session import Progress, Session
from coil_tf.watchers import learning_curve, progress_line, tensorboard_scalars

logger = logging.getLogger(__name__)


def fit(
    dataset: Dataset,
    given: Json,
    out: StrPath | None,
    overwrite: bool = False,
    callbacks: Iterable[Callable[[Progress], None]] = (),
    typed_env: str | None = None,
    resuming: bool = False,
    on_start: Callable[[Path], None] = lambda path: None,
) -> Path:
    """All that can be refused is refused before the folder is made."""
    plan = planning.plan(dataset, given)
    settings, start = plan.settings, new_actor(dataset, plan.settings)
    if settings.init and not resuming:
        start = continued(load_policy(settings.init), start, settings.init)
    simulator = _simulator(dataset, typed_env, needed=bool(settings.eval_every))
    if settings.tensorboard:
        import_extra("tensorboard", "tensorboard")
    from coil_tf.backend import choose_device

    device = choose_device(settings.device)
    with ExitStack() as stack:
        path = Path(out) if out is not None else folders.new_path(dataset.name)
        stack.enter_context(folders.writing_run(path))
        if not resuming:
            folders.create(path, overwrite, dataset, given, settings, plan.reasons, start)
        on_start(path)
        if Run(path).result:
            return path
        session = Session(path, settings.seed, resume_command(path))
        for reason in plan.reasons:
            logger.info("%s", reason)
        if session.counters.updates:
            logger.info("Resuming after %s gradient steps.", f"{session.counters.gradient_steps:,}")
        if simulator and settings.eval_every:
            session.callbacks.append(learning_curve(session, simulator, settings.eval_every))
        if settings.tensorboard:
            session.callbacks.append(stack.enter_context(tensorboard_scalars(path)))
        session.callbacks += [stack.enter_context(progress_line()), *callbacks]
        with session.catching_signals():
            actor, computed = _learn(dataset, plan, load_actor(path / folders.START), session, device)
        _record(path, dataset, plan, actor, session, computed)
    return path


def _simulator(dataset: Dataset, typed_env: str | None, needed: bool) -> Simulator | None:
    """For the learning curve. An environment that the user has just named must fit, whether it is needed or not."""
    if needed and not dataset.environment:
        raise CoilError("names no environment, which --eval-every needs; pass --env", dataset.path)
    if dataset.environment and (needed or typed_env):
        try:
            return simulator_for(dataset.spec, dataset.environment, trusted=bool(typed_env))
        except NotInstalledError:
            if needed:
                raise
    return None


def _learn(dataset: Dataset, plan: planning.Plan, start: Actor, session: Session, device: str) -> tuple[Actor, Json]:
    from coil_tf.backend import choose_precision, tf
    from coil_tf.methods.graph import Compute
    from coil_tf.methods.job import Job
    from coil_tf.methods.rows import StreamedRows, rows_within

    settings = plan.settings
    compute = Compute(choose_precision(settings.precision, device), xla=device == "GPU")
    budget = parse_size(settings.memory_budget) if settings.memory_budget else free_memory() // 2
    method = importlib.import_module(f"coil_tf.methods.{settings.method.replace('-', '_')}")
    with tf.device(device):
        rows = rows_within(budget, dataset, start)
        streamed = isinstance(rows, StreamedRows)
        logger.info("Training on the %s in %s%s.", device, compute.precision, ", streaming the data" * streamed)
        actor = method.train(Job(dataset, plan.episodes, plan.appraisal, settings, start, rows, session, compute))
    session.check_finite([*actor.weights, actor.log_std], "the last steps")
    session.count_time()
    return actor, {"device": device.lower(), "precision": compute.precision, "streamed": streamed}


def _record(path: Path, dataset: Dataset, plan: planning.Plan, actor: Actor, session: Session, computed: Json) -> None:
    settings, counters = plan.settings, dataclasses.asdict(session.counters)
    stopped = "its steps were done"
    if counters["stages"]:
        emptied = not Run(path).stages[-1]["pool_size"]
        stopped = "the pool was empty" if emptied else "it reached --max-stages"
    names = ("stages", "gradient_steps", "rows_scored", "seconds", "picking_seconds", "checkpoint_seconds")
    result = {name: counters[name] for name in names} | computed
    result |= {"stopped_because": stopped, "weights": "averaged" if settings.average else "last"}
    wanted = len(plan.held_out) or not dataset.environment
    result["checks"] = held_out_checks(actor, dataset, plan.held_out, plan.episodes) if wanted else None
    finalists = (
        plan.appraisal.finalists if plan.appraisal and settings.finish_steps and not settings.advantage else None
    )
    if settings.method == "bc" and dataset.returns is not None:
        finalists = top_share(dataset.returns, plan.episodes, settings.top)
    save_actor(actor, path / POLICY)
    folders.finish(path, dataset, plan.held_out, finalists, result)

"""`train`: from a dataset to a finished run."""

import dataclasses
import functools
import importlib
import logging
import signal
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from coil_tf.curriculum.elite import top_share
from coil_tf.data.convert import load_dataset
from coil_tf.data.dataset import Dataset
from coil_tf.data.environments import NotInstalledError
from coil_tf.data.options import ReadOptions
from coil_tf.data.summary import log_understanding
from coil_tf.deploy.export import export
from coil_tf.errors import CoilError, Interrupted, import_extra
from coil_tf.evaluation.checks import held_out_checks
from coil_tf.evaluation.evaluate import evaluate as evaluate_policy
from coil_tf.evaluation.rollouts import Simulator, simulator_for
from coil_tf.files import Json, StrPath, write_json
from coil_tf.home import remember_latest
from coil_tf.machine import free_memory
from coil_tf.methods import recipes
from coil_tf.methods.start import continued, new_actor
from coil_tf.options import declared, parse_size
from coil_tf.policies.actor import Actor, load_actor, save_actor
from coil_tf.runs import folder as folders
from coil_tf.runs.run import EVALUATION, POLICY, RECORD, Run, load_policy, load_run, resume_command
from coil_tf.runs.session import Progress, Session
from coil_tf.watchers import learning_curve, progress_line, tensorboard_scalars

logger = logging.getLogger(__name__)


def train(
    dataset: StrPath | Dataset | None = None,
    *,
    out: StrPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    evaluate: bool = True,
    callbacks: Iterable[Callable[[Progress], None]] = (),
    **options: Any,
) -> Run:
    """Train a policy, then export it, evaluate it if the dataset names an environment, and write the report.

    `dataset` is anything that `load_dataset` takes. `options` are those of `coil-tf train`, with underscores for
    dashes. `resume` goes on with the run at `out` (by default the latest), and starts it if `out` is not there yet.
    """
    reading = {name: options.pop(name) for name in list(options) if name in declared(ReadOptions)}
    if resume and overwrite:
        raise CoilError("--resume keeps a run and --overwrite replaces it; pass one of them")
    earlier = load_run(out) if resume and (out is None or (Path(out) / RECORD).exists()) else None
    if earlier:
        options = folders.resumed_options(earlier, options)
    given = recipes.checked(options)
    if out is not None and not earlier:
        folders.check_available(Path(out), overwrite)
    if earlier and earlier.result and dataset is None:
        return _conclude(earlier.path, evaluate, reading.get("env"))
    data = load_dataset(dataset if dataset is not None or not earlier else folders.dataset_of(earlier), **reading)
    if earlier:
        folders.check_same_data(earlier, data)
        data = data.with_environment(earlier.environment.id) if earlier.environment else data
    log_understanding(data)
    out, remember = earlier.path if earlier else out, functools.partial(remember_latest, "run")
    path = fit(data, given, out, overwrite, callbacks, reading.get("env"), bool(earlier), remember)
    return _conclude(path, evaluate, reading.get("env"))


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
    """Training alone, into a run's folder. All that can be refused is refused before the folder is made."""
    plan = recipes.plan(dataset, given)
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


def _learn(dataset: Dataset, plan: recipes.Plan, start: Actor, session: Session, device: str) -> tuple[Actor, Json]:
    from coil_tf.backend import choose_precision, tf
    from coil_tf.methods.graph import Compute
    from coil_tf.methods.job import Job
    from coil_tf.methods.rows import Rows

    settings = plan.settings
    compute = Compute(choose_precision(settings.precision, device), xla=device == "GPU")
    budget = parse_size(settings.memory_budget) if settings.memory_budget else free_memory() // 2
    method = importlib.import_module(f"coil_tf.methods.{settings.method.replace('-', '_')}")
    with tf.device(device):
        rows = Rows(dataset, start, budget)
        logger.info("Training on the %s in %s%s.", device, compute.precision, ", streaming the data" * rows.streamed)
        actor = method.train(Job(dataset, plan.episodes, plan.appraisal, settings, start, rows, session, compute))
    session.check_finite([*actor.weights, actor.log_std], "the last steps")
    session.count_time()
    return actor, {"device": device.lower(), "precision": compute.precision, "streamed": rows.streamed}


def _record(path: Path, dataset: Dataset, plan: recipes.Plan, actor: Actor, session: Session, computed: Json) -> None:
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


def _conclude(path: Path, evaluate: bool, typed_env: str | None) -> Run:
    """Each step is skipped if it is done, so a run that was stopped here can be resumed."""
    from coil_tf.reports.page import report

    run = Run(path)
    try:
        with folders.writing_run(path):
            if not (path / "saved_model" / "1").exists():
                export(run)
            if evaluate and not run.evaluation:
                _evaluate(run, typed_env)
            report(run)
    except KeyboardInterrupt:
        raise Interrupted(f"Stopped after training. Finish with: {resume_command(path)}", signal.SIGINT) from None
    return run


def _evaluate(run: Run, typed_env: str | None) -> None:
    if not typed_env and not run.environment:
        return logger.info("No rollouts: the dataset names no environment (--env names one).")
    # The recorded environment has its arguments too, but only a typed one may import its module.
    recorded = run.environment and run.environment.id == typed_env and ":" not in run.environment.id
    try:
        evaluation = evaluate_policy(run, None if recorded else typed_env, seed=run.settings["seed"])
    except CoilError as error:
        return logger.warning("No rollouts: %s.", error.args[0])
    write_json(run.path / EVALUATION, evaluation.to_json())

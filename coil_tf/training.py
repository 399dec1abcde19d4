"""`train`: from a dataset to a finished run."""

import logging
import signal
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from coil_tf.base.backend import keras
from coil_tf.base.errors import CoilError, Interrupted
from coil_tf.base.files import Json, StrPath
from coil_tf.base.home import remember_latest
from coil_tf.base.options import declared, flag
from coil_tf.base.text import Outcome
from coil_tf.data.dataset import Dataset
from coil_tf.data.summary import log_understanding
from coil_tf.deploy.export import FORMATS, ensure_exported, try_export
from coil_tf.engine import planning
from coil_tf.engine.checkpoints import keep_before_limit, newest_file
from coil_tf.engine.cloning import CloningMethod
from coil_tf.engine.compute import choose_compute
from coil_tf.engine.keras_loss import check_loss
from coil_tf.engine.keras_parts import NO_PARTS, RECORD_KEY, KerasParts, sort_parts
from coil_tf.engine.learning import learn
from coil_tf.engine.limiting import warn_of_broken_limits, with_limits
from coil_tf.engine.method import Method
from coil_tf.engine.session import Progress, Session
from coil_tf.engine.start import fit_to_encoder, starting_actor
from coil_tf.evaluation.checks import held_out_checks
from coil_tf.evaluation.evaluate import record_evaluation
from coil_tf.evaluation.watchers import Watchers
from coil_tf.logs.options import ReadOptions
from coil_tf.methods import method_for, method_on
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import load_actor, save_encoders
from coil_tf.recipe.method import DefaultRecipe, with_recipe
from coil_tf.recipe.ranking import Ranking
from coil_tf.recipe.shaping import choose_shape
from coil_tf.reports.explanation import add_warnings, write_explanation
from coil_tf.reports.heard import listening
from coil_tf.runs import extending, folder, resuming
from coil_tf.runs.config import for_source
from coil_tf.runs.config_writing import keep_config
from coil_tf.runs.later import dataset_for
from coil_tf.runs.run import Run, resume_command
from coil_tf.runs.settings import Settings
from coil_tf.runs.signatures import TRAINING, with_options
from coil_tf.validation.log_checks import current_episodes, log_findings
from coil_tf.validation.reference import make_reference, save_reference, with_routine
from coil_tf.verdict.evidence import gather_evidence
from coil_tf.verdict.rules import decide

logger = logging.getLogger(__name__)


@with_options(TRAINING)
def train(
    dataset: StrPath | Dataset | None = None,
    *,
    out: StrPath | None = None,
    resume: bool = False,
    overwrite: bool = False,
    evaluate: bool = True,
    callbacks: "Iterable[Callable[[Progress], None] | keras.callbacks.Callback]" = (),
    encoder: "keras.layers.Layer | None" = None,
    optimizer: "keras.optimizers.Optimizer | str | None" = None,
    **options: Any,
) -> Run:
    """Train a policy, then export it, evaluate it if the dataset names an environment, and write the report.

    Args:
        dataset: Anything that `load_dataset` takes.
        out: The run's folder (default: a new one under `./runs/`).
        resume: Go on with the run at `out` (by default the latest). If there is none, start it on a named `dataset`.
            With a larger `max_stages` or `steps`, or another `keep`, it ends as a run that had those from the start.
        overwrite: Replace a run at `out`.
        evaluate: Whether to end with rollouts.
        callbacks: Functions of a `Progress`, or Keras callbacks. For those an epoch is a stage of the curriculum, or
            250 steps of `bc`, and `stop_training` ends the run with the policy as it is.
        encoder: A Keras model or layer from a batch of inputs, or of a camera's pictures, to [batch, features].
            A copy is trained. Its own classes must be registered with Keras, here and wherever the run is loaded.
        optimizer: A Keras optimiser, or its name. Each policy is cloned by a copy, at its rate or by its schedule.
        **options: Those of `coil-tf train`, with underscores for dashes. The run keeps its own as `config.toml`.
            `loss` may also be a Keras loss or a function of (y_true, y_pred), with continuous actions in [-1, 1].

    Returns:
        The finished run.

    Raises:
        CoilError: If the log, an option or a Keras part cannot be used, `out` is taken, or the loss diverges.
        KeyboardInterrupt: After Ctrl-C. The run is saved, and can be resumed.

    Example:
        >>> run = coil_tf.train("demo", method="bc", steps=250, hidden=[32], out="runs/quick", evaluate=False)
        >>> run.result["gradient_steps"]
        250
    """
    options = for_source(dataset, options, declared(Settings))
    parts, functions = sort_parts(encoder, options.get("loss"), optimizer, callbacks)
    if parts.loss is not None:
        del options["loss"]
    reading = {name: options.pop(name) for name in list(options) if name in declared(ReadOptions)}
    out = None if out is None else Path(out).expanduser()
    earlier = resuming.earlier_run(out, resume, overwrite, names_data=dataset is not None)
    method = method_for(resuming.resumed_options(earlier, options) if earlier else options)
    given = method.request.given
    _check_parts(parts, method, options)
    if earlier and earlier.result and dataset is None and not extending.changed_option(earlier, given):
        return _conclude(earlier, evaluate, reading.get("env"))
    with listening() as heard, folder.replacing(out, overwrite):
        data = dataset_for(dataset, reading, given.get("init"), earlier)
        log_understanding(data)
        log_findings(data, whole=_learns_from_all(given, earlier))
        out = earlier.path if earlier else out
        path = fit(
            data, given, out, overwrite, functions, reading.get("env"), bool(earlier), remember=True, parts=parts
        )
        keep_config(Run(path))
    return _conclude(Run(path), evaluate, reading.get("env"), heard)


def _check_parts(parts: KerasParts, method: Method, options: Json) -> None:
    if parts.names and not isinstance(method, CloningMethod):
        name = "a Keras callback" if parts.names[0] == "callbacks" else f"a Keras {parts.names[0]}"
        raise CoilError(f"--method {method.request.method} cannot take {name}; leave it out, or use coil or bc")
    if parts.has_schedule and options.get("learning_rate") is not None:
        raise CoilError("the optimizer has a schedule, which sets the rate; leave out learning_rate")


@threadpool_limits.wrap(1, "blas")  # NumPy's products here are small, and on a busy machine its threads spin
def fit(
    dataset: Dataset,
    given: Json,
    out: StrPath | None,
    overwrite: bool = False,
    callbacks: Iterable[Callable[[Progress], None]] = (),
    typed_env: str | None = None,
    resuming: bool = False,
    remember: bool = False,
    parts: KerasParts = NO_PARTS,
) -> Path:
    """Training alone. All that can be refused is refused before the folder is made."""
    start = load_actor(Path(str(out)) / folder.START) if resuming else None
    if resuming:
        parts = _resume_parts(Run(Path(str(out))), parts, given)
    implied = {name: value for name, value in parts.implied_options().items() if given.get(name) is None}
    method = with_recipe(method_on(dataset, given | implied))
    current = None if _learns_from_all(given, Run(str(out)) if resuming else None) else current_episodes(dataset)
    plan = choose_shape(planning.plan(dataset, method, current=current), start.design if start else None)
    plan = fit_to_encoder(plan, parts.encoder)
    settings, start = plan.settings, _starting_actor(plan, parts, start, out)
    start = start if resuming else with_limits(start, settings)
    watchers = Watchers(dataset, settings, typed_env, callbacks)
    compute = choose_compute(settings.device, settings.precision, settings.xla)
    path = Path(out) if out is not None else folder.new_path(dataset.name)
    with folder.writing_run(path):
        if not resuming:
            recorded = {RECORD_KEY: parts.to_json()} if parts.names else {}
            folder.create(path, overwrite, dataset, given, settings, plan.reasons, start, recorded)
        elif (changed := extending.changed_option(Run(path), given)) == "keep":
            logger.info("The run so far is kept in %s.", extending.keep_a_copy(Run(path), changed))
            extending.reopen(Run(path), changed, given[changed])
        elif changed:
            _extend(Run(path), changed, given[changed])
        if remember:
            remember_latest("run", path)
        if Run(path).result:
            return path
        folder.remove(path, folder.PRODUCTS)  # those of a smaller budget
        session = Session(path, settings.seed, resume_command(path), settings.max_stages)
        with listening() as heard, watchers.watching(session), session.catching_signals():
            actor, result = learn(plan, start, session, compute, parts)
        ranking = method.recipe.ranking if isinstance(method, DefaultRecipe) and method.recipe else None
        warn_of_broken_limits(actor, dataset)
        result["checks"] = None
        if len(plan.held_out) or not dataset.environment:
            standings = ranking.returns if ranking else dataset.fair_returns
            result["checks"] = held_out_checks(actor, dataset, plan.held_out, plan.episodes, standings)
        cloned = method.cloned_last(dataset, plan.episodes, settings)
        if session.stopped_by_callback and settings.stage_steps:  # it never came to fine-tuning
            cloned = None
        result |= _trust(path, actor, plan, cloned, ranking, result["findings"])
        if settings.init:
            result["findings"]["init"] = _forgetting(actor, settings.init)
        write_explanation(path, actor, plan, cloned, ranking, heard)
        save_encoders(actor, path)
        reference = make_reference(dataset, np.union1d(plan.episodes, plan.held_out), actor.spec)
        save_reference(reference, path)
        folder.finish(path, with_routine(actor, reference), dataset, plan.held_out, cloned, result)
    return path


def _resume_parts(run: Run, parts: KerasParts, given: Json) -> KerasParts:
    """Return the parts that a run goes on with. One that has no training left needs none."""
    recorded = run.record.get(RECORD_KEY, {})
    if run.result and not extending.changed_option(run, given):
        recorded = {name: part for name, part in recorded.items() if name in parts.names}
    try:
        return parts.resume(recorded)
    except CoilError as error:
        error.path = run.path
        raise


def _starting_actor(plan: planning.Plan, parts: KerasParts, resumed: Actor | None, out: StrPath | None) -> Actor:
    """Return the policy to train. A resumed run keeps the encoder that it has stored, with that one's weights."""
    start = starting_actor(plan, parts.encoder) if resumed is None or parts.encoder is not None else resumed
    if resumed and [weight.shape for weight in start.weights] != [weight.shape for weight in resumed.weights]:
        raise CoilError("was started with another encoder; leave it out to resume, or start a new run", out)
    if parts.loss is not None:
        check_loss(parts.loss, start.design.head)
    return resumed or start


def _learns_from_all(given: Json, resumed: Run | None) -> bool:
    """Return whether a run also learns from before a change of plant, as those of earlier releases did."""
    if resumed:
        return resumed.settings.get("learn_from") != "recent"
    if given.get("learn_from"):
        return bool(given["learn_from"] == "all")
    return given.get("recipe") not in (None, "default")


def _extend(run: Run, budget: str, size: int) -> None:
    copy, before = extending.keep_a_copy(run, budget), run.settings[budget]
    keep_before_limit(run.path, run.settings.get("max_stages"))
    extending.reopen(run, budget, size)
    logger.info("Raising %s from %s to %s. The run so far is kept in %s.", flag(budget), before, size, copy)
    if budget == "steps":
        logger.info("Training from the start, since a method may lay its schedule out over all of its steps.")
    elif not newest_file(run.path):
        logger.info("Training from the start, since the run has no checkpoint from its stages.")


def _trust(
    path: Path, actor: Actor, plan: planning.Plan, cloned: np.ndarray | None, ranking: Ranking | None, findings: Json
) -> Json:
    started = time.perf_counter()
    trust = decide(gather_evidence(path, actor, plan, cloned, ranking, findings), Outcome(plan.dataset.costs))
    return trust | {"verdict_seconds": time.perf_counter() - started}


def _forgetting(actor: Actor, init: str) -> Json:
    from coil_tf.prediction.forgetting import check_forgetting  # it brings Arrow, which training does without

    finding = check_forgetting(actor, init)
    logger.log(logging.WARNING if finding["worse"] else logging.INFO, "%s", finding["sentence"])
    return finding


def _conclude(run: Run, evaluate: bool, typed_env: str | None, warned: Iterable[str] = ()) -> Run:
    """Each step is skipped if it is done, so a run that was stopped here can be resumed."""
    from coil_tf.reports.page import report

    try:
        with folder.writing_run(run.path), listening() as heard:
            failure = ensure_exported(run)
            _export_as_before(run)
            if evaluate and not run.evaluation:
                record_evaluation(run, typed_env)
            add_warnings(run.path, [*warned, *heard, *([f"The export failed: {failure}"] if failure else [])])
            page = report(run)
    except KeyboardInterrupt as stop:
        number = getattr(stop, "signal_number", signal.SIGINT)
        raise Interrupted(f"Stopped after training. Finish with: {resume_command(run.path)}", number) from None
    if failure:
        raise CoilError(f"is trained, and its report is {page}, but the export failed: {failure}", run.path)
    return run


def _export_as_before(run: Run) -> None:
    """The other formats that the run's folder held under a smaller budget."""
    for format, (_, name) in FORMATS.items():
        missing = format != "savedmodel" and extending.had_before(run, name) and not (run.path / name).exists()
        if missing and (failure := try_export(run, format)):
            logger.warning("%s was not made anew: %s.", name, failure)

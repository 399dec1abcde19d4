"""`train`: from a dataset to a finished run."""

import functools
import logging
import signal
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from coil_tf.data.convert import load_dataset
from coil_tf.data.dataset import Dataset, with_environment
from coil_tf.data.options import ReadOptions
from coil_tf.data.summary import log_understanding
from coil_tf.deploy.export import export
from coil_tf.errors import CoilError, Interrupted
from coil_tf.evaluation.evaluate import evaluate as evaluate_policy
from coil_tf.files import StrPath, write_json
from coil_tf.fitting import fit
from coil_tf.home import remember_latest
from coil_tf.methods import recipes
from coil_tf.options import declared
from coil_tf.runs import folder as folders
from coil_tf.runs.run import EVALUATION, RECORD, Run, load_run, resume_command
from coil_tf.runs.session import Progress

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
        data = with_environment(data, earlier.environment.id) if earlier.environment else data
    log_understanding(data)
    out, remember = earlier.path if earlier else out, functools.partial(remember_latest, "run")
    path = fit(data, given, out, overwrite, callbacks, reading.get("env"), bool(earlier), remember)
    return _conclude(path, evaluate, reading.get("env"))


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
    except KeyboardInterrupt as stop:
        number = getattr(stop, "signal_number", signal.SIGINT)
        raise Interrupted(f"Stopped after training. Finish with: {resume_command(path)}", number) from None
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

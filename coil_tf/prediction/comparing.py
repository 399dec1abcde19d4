"""An old policy against a new log: how familiar it is, where the two differ, and what to expect under it."""

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath
from coil_tf.base.text import counted, listed
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.packing import scratch_folder
from coil_tf.prediction.aligning import Aligned, align
from coil_tf.prediction.answering import Tally
from coil_tf.prediction.differences import differences
from coil_tf.prediction.new_log import NewLog, read_new_log
from coil_tf.runs.resuming import same_dataset
from coil_tf.runs.run import Run
from coil_tf.twin.accuracy import errors_ahead, tested_horizon
from coil_tf.twin.model import Twin
from coil_tf.twin.storage import load_twin
from coil_tf.twin.testing import worse_error
from coil_tf.validation.drift import MOST_OUTSIDE, MOST_REASONS, find_drift
from coil_tf.validation.findings import Drift
from coil_tf.validation.reference import Reference, load_reference, make_reference
from coil_tf.verdict.estimate import Estimated, estimate_return
from coil_tf.verdict.evidence import least_gain
from coil_tf.verdict.rules import implausible

logger = logging.getLogger(__name__)

MOST_UNSEEN = 0.1  # of the rows


def compare_with_log(run: Run, source: Any, config: StrPath | None = None) -> tuple[Json, Estimated]:
    """What `Evaluation.new_log` holds, and the estimate under the log's conditions."""
    actor = run.actor
    with ExitStack() as stack:
        new = read_new_log(source, run, config, stack)
        summary: Json = {"path": str(new.origin), "episodes": None, "differences": None, "twin_errors": None}
        rows, unfamiliar, estimate = new.rows, new.unfamiliar, Estimated(new.why_no_dataset)
        drift: list[Drift] = []
        if new.dataset is not None:
            log = align(new, actor, scratch_folder(stack))
            _warn(new, log)
            if not unfamiliar or new.dataset.spec.schema.named("where"):  # the rows that --where drops do not count
                rows, unfamiliar = log.dataset.steps, log.unfamiliar
            summary["episodes"] = len(log.dataset)
            summary["differences"] = differences(new, log, actor) if new.has_actions else None
            summary["twin_errors"], estimate = _estimate(run, new, log)
            drift = _drift(run, new, log, summary["twin_errors"])
            if changed := next((reason for reason in drift if reason.in_response), None):
                estimate = Estimated(changed.sentence, fitted=estimate.fitted)
            if log.dataset.returns is not None:
                summary["evidence"] = {"estimated": estimate.to_json(), "least_gain": least_gain(log.dataset.returns)}
    assert unfamiliar is not None
    summary["drift"] = [reason.sentence for reason in (*drift, *_other_drift(unfamiliar, rows, drift))]
    by_column = dict(unfamiliar.by_column.most_common())
    familiarity = {"rows": rows, "familiar": rows - unfamiliar.rows, "unfamiliar": unfamiliar.rows}
    return summary | familiarity | {"unfamiliar_by_column": by_column, "has_actions": new.has_actions}, estimate


def _drift(run: Run, new: NewLog, log: Aligned, twin_errors: Json | None) -> list[Drift]:
    assert new.dataset is not None
    clock, reference = new.dataset.spec.schema.clock, _reference(run)
    drift = find_drift(
        run.actor.design.inputs, reference, log.dataset, clock.step if clock else None, _is_acted(new, log)
    )
    if reference is None:
        logger.warning(
            "The run is from an earlier release and its dataset is gone, so frozen sensors, combinations of inputs and "
            "the cameras' views are not checked for drift, nor without a twin how the plant answers. Train again."
        )
        if twin_errors and (sentence := _change(twin_errors, run)):
            drift.append(Drift(sentence, in_response=True))
    return drift


def _is_acted(new: NewLog, log: Aligned) -> bool:
    """Return whether the log tells what was done, and under which conditions, in the terms of the policy."""
    return new.has_actions and len(log.replayable) == len(log.dataset) and not _obstacle(new, log)


def _reference(run: Run) -> Reference | None:
    """Return what the run keeps of its log. For a run of an earlier release, make it from the dataset."""
    if reference := load_reference(run.path, run.actor.spec):
        return reference
    try:
        dataset = same_dataset(run, None, {})
    except CoilError:
        return None
    return make_reference(dataset, np.arange(len(dataset)), run.actor.spec)


def _other_drift(unfamiliar: Tally, rows: int, known: list[Drift]) -> Iterator[Drift]:
    """Yield the common causes of unfamiliar rows that no `known` reason names, such as new words or a dead sensor."""
    named = {column for reason in known for column in reason.columns}
    for name, count in unfamiliar.by_column.most_common(MOST_REASONS):
        if name not in named and count > MOST_OUTSIDE * rows:
            yield Drift(f"{count / rows:.0%} of the rows are unfamiliar because of {name}.", (name,))


def _warn(new: NewLog, log: Aligned) -> None:
    for warning in new.dataset.warnings if new.dataset else ():
        logger.warning("%s", warning)
    for name, own in log.other_units.items():
        logger.warning("The log has %s where the policy learned from %s; convert it, or correct its name.", own, name)
    if log.absent:
        logger.info("The log has no %s, so the policy acts without.", listed(log.absent))


def _estimate(run: Run, new: NewLog, log: Aligned) -> tuple[Json | None, Estimated]:
    """The twin's errors on the log, where it can be tested there, and the estimate."""
    findings, stored = (run.result or {}).get("findings") or {}, load_twin(run.path, run.actor.spec)
    errors = None
    if stored is not None:
        if why := _obstacle(new, log):
            return None, Estimated(why)
        errors = _errors(stored[0], log) if new.has_actions else None
        if errors and (why := _change(errors, run)):
            return errors, Estimated(why)
    estimated = estimate_return(run.path, run.actor, findings, log.dataset, by_log=_is_acted(new, log))
    own = (run.result or {}).get("evidence", {})
    if estimated.by_twin and own.get("estimated", {}).get("by_twin") and not run.estimate:
        return errors, Estimated("The twin is not to be believed, for the reason in the run's verdict.")
    # A few new episodes do not show what is usual or possible, so that is taken from the run's own log.
    if warning := implausible(dataclasses.replace(estimated, runaway=()), own.get("best_gain", 0), run.outcome):
        return errors, Estimated(warning)
    return errors, estimated


def _obstacle(new: NewLog, log: Aligned) -> str | None:
    if log.other_units:
        return f"The twin knows {listed(log.other_units)} in no other unit."
    if log.absent:
        return f"The twin needs the {listed(log.absent)} that the run's own log had."
    if log.unseen_words.rows > MOST_UNSEEN * log.dataset.steps:
        return f"The twin never saw the words that this log has in {listed(log.unseen_words.by_column)}."
    if new.has_actions and not len(log.replayable):
        return "The twin cannot be tested on this log, whose episodes all have actions that it never saw."
    return None


def _errors(twin: Twin, log: Aligned) -> Json:
    steps = tested_horizon(log.dataset, DEFAULT)
    state, reward = errors_ahead(twin, log.dataset, log.replayable, steps)
    return {"steps": steps, "observations": state, "rewards": reward if log.dataset.has_step_rewards else None}


def _change(errors: Json, run: Run) -> str | None:
    state, reward = errors["observations"], errors["rewards"] or 0.0
    if max(state, reward) <= DEFAULT.twin_error:
        return None
    ahead, worse = counted(errors["steps"], "step"), worse_error(state, reward, run.outcome.costs, DEFAULT)
    return (
        f"The system seems to have changed, or to run as the twin has not seen it: {ahead} ahead, the twin's error on "
        f"this log's {worse}. Train on recent data."
    )

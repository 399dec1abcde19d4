"""All that a verdict rests on, as plain figures for the run's record."""

import dataclasses

import numpy as np

from coil_tf.appraisal.episodes import Appraisal, appraise
from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.policies.actor import Actor
from coil_tf.verdict.coverage import uncovered
from coil_tf.verdict.imitation import imitation
from coil_tf.verdict.signs import signs
from coil_tf.verdict.unseen import unseen_error

LEAST_HELD_OUT = 2


def evidence(
    actor: Actor,
    dataset: Dataset,
    episodes: np.ndarray,
    cloned: np.ndarray | None,
    appraisal: Appraisal | None,
    findings: Json,
) -> Json:
    """`episodes` were trained on, and of those the `cloned` last. A method that made no `appraisal` gets one here."""
    if appraisal is None and dataset.returns is not None:
        appraisal = appraise(dataset, episodes, None)
    best, held_out = appraisal.finalists if appraisal else episodes, np.setdiff1d(np.arange(len(dataset)), episodes)
    if appraisal and len(best) < len(episodes):
        held_out = held_out[appraisal.merit[held_out] >= np.median(appraisal.merit[best])]
    # Held-out episodes are no test of a policy that has kept to one of their ways, or to the best of their steps.
    by_steps = findings.get("critic", {}).get("share", 0) > 0.5
    is_held_out = len(held_out) >= LEAST_HELD_OUT and "focus" not in findings and not by_steps
    errors = imitation(actor, dataset, held_out if is_held_out else best)
    found: Json = {
        "episodes": len(dataset),
        "steps": dataset.steps,
        "unacted_share": len(dataset.unacted_rows) / dataset.steps,
        "bridged_share": dataset.spec.habits.get("bridged_share", 0.0),
        "errors": dataclasses.asdict(errors),
        "held_out": is_held_out,
        "by_steps": by_steps,
        "refitted_error": None if is_held_out else unseen_error(actor, dataset, best),
        **dataclasses.asdict(signs(dataset, episodes)),
        "ranked": appraisal is not None and not appraisal.by_goal,
    }
    if appraisal is None:
        return found
    poor = np.setdiff1d(best_first(appraisal.merit, episodes)[len(episodes) // 2 :], best)
    return found | {
        "distinct": appraisal.distinct and appraisal.beyond_chance,
        "error_on_poor": imitation(actor, dataset, poor).policy if len(poor) else None,
        "cloned_share": None if cloned is None else len(cloned) / len(episodes),
        "uncovered": [] if cloned is None else uncovered(dataset, cloned, appraisal.uncontrolled),
    }

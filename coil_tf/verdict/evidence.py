"""All that a verdict rests on, as plain figures for the run's record."""

import dataclasses

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.data.pauses import for_checks
from coil_tf.engine.planning import with_actions
from coil_tf.hyperparameters import DEFAULT
from coil_tf.policies.actor import Actor
from coil_tf.recipe.default import WEIGHTED
from coil_tf.recipe.ranking import Ranking, rank_episodes
from coil_tf.recordings.findings import check_recordings
from coil_tf.validation.log_checks import check_log
from coil_tf.verdict.coverage import uncovered
from coil_tf.verdict.imitation import imitation
from coil_tf.verdict.unseen import unseen_error

LEAST_HELD_OUT = 2


def evidence(
    actor: Actor,
    dataset: Dataset,
    episodes: np.ndarray,
    cloned: np.ndarray | None,
    ranking: Ranking | None,
    findings: Json,
    current: np.ndarray | None = None,
) -> Json:
    """`episodes` were trained on, and of those the `cloned` last. A method that made no `ranking` gets one here."""
    dataset = for_checks(dataset)
    if ranking is None and dataset.returns is not None:
        ranking = rank_episodes(dataset, episodes, DEFAULT, None)
    best, held_out = ranking.elite if ranking else episodes, np.setdiff1d(with_actions(dataset), episodes)
    held_out = held_out if current is None else np.intersect1d(held_out, current)
    if ranking and len(best) < len(episodes):
        held_out = held_out[ranking.returns[held_out] >= np.median(ranking.returns[best])]
    # Held-out episodes are no test of a policy that has kept to the best of their steps.
    by_steps = any(own["kept"] and own["name"] in WEIGHTED for own in findings.get("judge", {}).get("candidates", []))
    is_held_out = len(held_out) >= LEAST_HELD_OUT and not by_steps
    errors = imitation(actor, dataset, held_out if is_held_out else best)
    found: Json = {
        "episodes": len(dataset),
        "steps": dataset.steps,
        "unacted_share": (len(dataset.unacted_rows) - len(dataset.idle_rows)) / dataset.steps,
        "bridged_share": dataset.spec.habits.get("bridged_share", 0.0),
        "errors": dataclasses.asdict(errors),
        "held_out": is_held_out,
        "by_steps": by_steps,
        "refitted_error": None if is_held_out else unseen_error(actor, dataset, best),
        "log_findings": [finding.to_json() for finding in check_log(dataset, whole=current is None)],
        **check_recordings(actor, dataset, best, held_out),
        "ranked": ranking is not None and not ranking.by_goal,
    }
    if ranking is None:
        return found
    poor = np.setdiff1d(best_first(ranking.returns, episodes)[len(episodes) // 2 :], best)
    return found | {
        "distinct": ranking.distinct,
        "error_on_poor": imitation(actor, dataset, poor).policy if len(poor) else None,
        "cloned_share": None if cloned is None else len(cloned) / len(episodes),
        "uncovered": [] if cloned is None else uncovered(dataset, cloned, ranking.disturbances),
    }

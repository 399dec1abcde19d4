"""Limits in training: those that the policy is given, and those of the log that it breaks."""

import dataclasses
import logging

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.engine import windows
from coil_tf.engine.seen import Seen
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.checking import check_limits
from coil_tf.policies.limits.limiter import Limiter, Readings
from coil_tf.policies.limits.options import Limits
from coil_tf.policies.limits.sequence import limit_in_sequence
from coil_tf.policies.limits.suggesting import suggest_limits
from coil_tf.runs.run import load_policy
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)

MOST_ROWS, MOST_PICTURES = 10_000, 500
SLIGHT = 0.01  # of a continuous action's range: a breach that is not worth a warning


def with_limits(actor: Actor, settings: Settings) -> Actor:
    """Return the policy with the limits of the settings, and those of `--init` for each kind that they leave open."""
    earlier = load_policy(settings.init).design.limits if settings.init else Limits()
    design = dataclasses.replace(actor.design, limits=earlier.updated(vars(settings)))
    check_limits(design.limiter)
    if design.limits:
        logger.info("Limits: %s.", "; ".join(design.limiter.descriptions()))
    return Actor(design, actor.weights)


def warn_of_broken_limits(actor: Actor, dataset: Dataset) -> None:
    """Warn of each limit that the log always kept, and that the policy breaks on some of the log's episodes."""
    limiter, spec = actor.design.limiter, actor.spec
    chosen = {"max_change": set(limiter.max_change), "min_hold": set(limiter.min_hold)}
    suggestions = [own for own in suggest_limits(dataset) if own.action not in chosen.get(own.option, ())]
    if not suggestions:
        return
    episodes = np.random.default_rng(0).permutation(len(dataset))
    most = MOST_PICTURES if dataset.pictures else MOST_ROWS
    rows = dataset.rows_of(episodes[: np.searchsorted(np.cumsum(dataset.lengths[episodes]), most) + 1])[:most]
    seen = Seen.at(actor, dataset, rows)
    readings, codes = Readings(seen.rows), actor.proposals(*seen, None)[0]
    restarts = windows.steps_before(dataset, rows) == 0
    codes = limit_in_sequence(limiter, codes, readings, restarts).action if limiter.limits else codes
    for suggestion in suggestions:
        kept = limit_in_sequence(Limiter(suggestion.limits, limiter.inputs, spec), codes, readings, restarts).action
        column, (low, high) = spec.action_names.index(suggestion.action), limiter.bounds[suggestion.action]
        slight = 0 if spec.labels_of(suggestion.action) else SLIGHT * (high - low)
        if suggestion.action in spec.spellings:  # a flag is sent as 0 or 1
            kept[:, column], codes[:, column] = kept[:, column] >= 0.5, codes[:, column] >= 0.5
        if broken := np.count_nonzero(np.abs(kept - codes)[:, column] > slight):
            said = "In the log, %s. The policy breaks that at %s of %s steps tried; %s keeps it."
            logger.warning(said, suggestion.sentence, f"{broken:,}", f"{len(rows):,}", suggestion.flags)

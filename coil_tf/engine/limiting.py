"""Giving the policy that training starts from its limits, which every candidate then has."""

import dataclasses
import logging

from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.checking import check_limits
from coil_tf.policies.limits.options import Limits
from coil_tf.runs.run import load_policy
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)


def with_limits(actor: Actor, settings: Settings) -> Actor:
    """Return the policy with the limits of the settings, and those of `--init` for each kind that they leave open."""
    earlier = load_policy(settings.init).design.limits if settings.init else Limits()
    design = dataclasses.replace(actor.design, limits=earlier.updated(vars(settings)))
    check_limits(design.limiter)
    if design.limits:
        logger.info("Limits: %s.", "; ".join(design.limiter.descriptions()))
    return Actor(design, actor.weights)

"""Asking a policy about a dataset's rows, at a bounded cost."""

import numpy as np

from coil_tf.engine.seen import Seen
from coil_tf.policies.actor import Actor
from coil_tf.policies.heads.flow import Flow

MOST_ACTIONS = 24
FLOW_COST = 16  # a flow's answer takes about as long as this many plain ones


def affordable_rows(actor: Actor, products: float, fewest: int, most: int) -> int:
    """How many answers that many multiplications buy. Pictures cost so much that they get the `fewest`."""
    each = sum(weight.size for weight in actor.weights) * (FLOW_COST if isinstance(actor.design.head, Flow) else 1)
    return fewest if actor.spec.cameras else int(np.clip(products // each, fewest, most))


def answered(actor: Actor, seen: Seen) -> dict[str, np.ndarray]:
    actions = actor.answers(*seen)["actions"]
    return {name: actions[name] for name in actor.spec.action_names[:MOST_ACTIONS]}


def spelled(actor: Actor, action: str, label: object) -> str:
    """A choice as the log writes it."""
    spellings = actor.spec.spellings.get(action)
    return spellings[label == 1] if spellings and label in (0, 1) else str(label)


def rounded(value: float) -> float | None:
    return float(f"{value:.6g}") if np.isfinite(value) else None

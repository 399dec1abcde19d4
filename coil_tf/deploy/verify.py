"""Every export is run against the policy before it is reported."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.policies.actor import Actor

TOLERANCE = 1e-4  # of an action's range


def probes(actor: Actor, count: int = 100) -> np.ndarray:
    """Observations spread as the data's are."""
    inputs = actor.design.inputs
    noise = np.random.default_rng(0).normal(size=(count, len(inputs.shift)))
    return np.asarray(inputs.shift + noise / np.where(inputs.gain > 0, inputs.gain, 1), np.float32)


def verify(actor: Actor, exported: Callable[[np.ndarray], np.ndarray], path: Path) -> None:
    for observations in (probes(actor), probes(actor, 1)):
        expected, actual = actor(observations), np.asarray(exported(observations))
        if actual.shape != expected.shape or not _agree(actor, observations, expected, actual):
            raise CoilError("would not act as the policy does, so it was not written; try another --format", path)


def _agree(actor: Actor, observations: np.ndarray, expected: np.ndarray, actual: np.ndarray) -> bool:
    spec = actor.spec
    if not spec.discrete:
        allowed = np.maximum(2 * TOLERANCE * spec.action_radius, 2 * np.spacing(np.abs(expected)))
        return bool((np.abs(actual - expected) <= allowed).all())
    labels = [label.decode() if isinstance(label, bytes) else label for label in actual.tolist()]
    logits = actor.parameters(observations)
    chosen = [
        row[spec.labels.index(label)] if label in spec.labels else -np.inf
        for row, label in zip(logits, labels, strict=True)
    ]
    return bool(np.allclose(chosen, logits.max(1), rtol=TOLERANCE, atol=TOLERANCE))  # a near tie may go either way

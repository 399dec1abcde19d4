"""Every export is run against the policy before it is reported."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.deploy.interface import Interface
from coil_tf.logs.fields import with_starts
from coil_tf.policies.actor import Actor
from coil_tf.policies.observations import Observations

TOLERANCE = 1e-4  # of an action's range, or of a probability

Arrays = dict[str, np.ndarray]


def probes(actor: Actor, count: int = 100, extras: bool = False) -> Arrays:
    """An export's inputs. The observations are spread as the data's are."""
    inputs, random = actor.design.inputs, np.random.default_rng(0)
    noise = random.normal(size=(count, len(inputs.shift)))
    feeds: Arrays = {
        "observation": np.asarray(inputs.shift + noise / np.where(inputs.gain > 0, inputs.gain, 1), np.float32)
    }
    words = {category.name: category.labels for category in actor.spec.extras.categories}
    for name, extra in Interface(actor.design).extras.items() if extras else ():
        if extra.name in words:
            feeds[name] = random.choice(np.array([*words[extra.name], extra.absent], object), count)
        elif extra.row_shape:
            scores = random.random((count, *extra.row_shape))
            feeds[name] = (scores >= np.median(scores, 1, keepdims=True)).astype(np.float32)
        else:
            feeds[name] = random.integers(2**31, size=count) * (random.random(count) < 0.9)
    return feeds


def verify(actor: Actor, exported: Callable[[Arrays], Mapping[str, Any]], path: Path, extras: bool = False) -> None:
    """`exported` maps inputs to outputs, by name. With `extras` it gets those too."""
    for count in (100, 1):
        feeds = probes(actor, count, extras)
        outputs = {name: np.asarray(output) for name, output in exported(feeds).items()}
        if not _agree(actor, _rows(actor, feeds), outputs):
            raise CoilError("would not act as the policy does, so it was not written; try another --format", path)


def _rows(actor: Actor, feeds: Arrays) -> np.ndarray:
    """By the way that a caller of the `Actor` takes, which shares no code with the graph's for words and times."""
    parts = {
        field.name: feeds["observation"][:, start : start + field.size]
        for field, start in with_starts(actor.spec.fields)
    }
    extras = {extra.name: feeds[name] for name, extra in Interface(actor.design).extras.items() if name in feeds}
    named = extras | parts if extras else feeds["observation"]
    return Observations(actor.design.inputs).rows(named)[0]


def _agree(actor: Actor, rows: np.ndarray, outputs: Arrays) -> bool:
    spec, interface, expected = actor.spec, Interface(actor.design), actor.answers(rows)
    if any(outputs[name].shape != own.shape for name, own in interface.outputs(actor.ops, rows, False).items()):
        return False
    for index, name in enumerate(spec.action_names):
        whole = outputs.get("action")
        actual = outputs[interface.part_names[name]] if whole is None else whole.reshape(len(rows), -1)[:, index]
        if labels := spec.labels_of(name):
            chances = expected["probabilities"][name]
            served = outputs.get(interface.probability_names[name], chances)
            if not _are_likeliest(actual, labels, chances) or not np.allclose(served, chances, atol=10 * TOLERANCE):
                return False
        else:
            own = expected["actions"][name]
            allowed = np.maximum(2 * TOLERANCE * spec.action_radius[index], 2 * np.spacing(np.abs(own)))
            if not (np.abs(actual - own) <= allowed).all():
                return False
    return True


def _are_likeliest(actual: np.ndarray, labels: tuple[Any, ...], chances: np.ndarray) -> bool:
    """A near tie may go either way."""
    picked = [label.decode() if isinstance(label, bytes) else label for label in actual.tolist()]
    if not set(picked) <= set(labels):
        return False
    own = chances[np.arange(len(picked)), [labels.index(label) for label in picked]]
    return bool(np.allclose(own, chances.max(1), rtol=10 * TOLERANCE, atol=0))

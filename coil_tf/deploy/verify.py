"""Every export is run against the policy before it is reported."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.deploy.interface import Interface
from coil_tf.logs.fields import with_starts
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.observations import Observations

TOLERANCE = 1e-4  # of an action's range, or of a probability

Arrays = dict[str, np.ndarray]


def example_inputs(actor: Actor, count: int = 100, extras: bool = False) -> Arrays:
    """An export's inputs. The observations are spread as the data's are."""
    inputs, random = actor.design.inputs, np.random.default_rng(0)
    noise = random.normal(size=(count, len(inputs.shift)))
    feeds: Arrays = {
        "observation": np.asarray(inputs.shift + noise / np.where(inputs.gain > 0, inputs.gain, 1), np.float32)
    }
    if not len(inputs.shift):
        del feeds["observation"]
    for name, camera in Interface(actor.design).cameras.items():
        feeds[name] = random.integers(256, size=(count, *camera.shape), dtype=np.uint8)
    if task := actor.spec.extras.task:
        feeds[Interface(actor.design).task_name] = random.choice(
            np.array([*task.labels, *task.by_index], object), count
        )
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


def verify(
    actor: Actor, exported: Callable[[Arrays], Mapping[str, Any]], path: Path, extras: bool = False, state: bool = False
) -> None:
    """`exported` maps inputs to outputs, by name. With `extras` it gets those too, and with `state` any that it has."""
    interface = Interface(actor.design)
    for count in (4 if interface.cameras else 100, 1):
        feeds = example_inputs(actor, count, extras)
        if state and interface.state_size:
            feeds["state"] = np.zeros((count, interface.state_size), np.float32)
        for _ in range(2 if "state" in feeds else 1):
            expected = interface.outputs(actor.ops, readings_of(actor, feeds), feeds)
            outputs = {name: _decoded(np.asarray(output)) for name, output in exported(feeds).items()}
            if not _agree(interface, expected, outputs):
                raise CoilError("would not act as the policy does, so it was not written; try another --format", path)
            if "state" in feeds:  # other observations follow, and half of the rows start anew
                feeds = {name: feed[::-1].copy() for name, feed in feeds.items()}
                feeds["state"] = expected["state"] * (np.arange(count)[:, None] % 2 == 0)


def readings_of(actor: Actor, feeds: Arrays) -> Readings:
    """Read an export's inputs as the `Actor` reads a caller's, which shares no code with a graph's words and times."""
    interface, fields = Interface(actor.design), with_starts(actor.spec.fields)
    named = {extra.name: feeds[name] for name, extra in interface.extras.items() if name in feeds}
    if task := actor.spec.extras.task:
        named[task.name] = feeds[interface.task_name]
    if (clock := actor.spec.extras.clock) in named:
        named[clock] = np.where(named[clock] == 0, np.datetime64("NaT"), named[clock].astype("datetime64[s]"))
    named |= {camera.name: feeds[name] for name, camera in interface.cameras.items()}
    parts = {field.name: feeds["observation"][:, start : start + field.size] for field, start in fields}
    reading = Observations(actor.design.inputs).read(named | parts if named else feeds["observation"])
    return Readings(reading.rows, ~reading.unseen.any(1, keepdims=True))


def _decoded(output: np.ndarray) -> np.ndarray:
    """TensorFlow's runtimes give words as bytes."""
    if output.dtype.kind not in "OS":
        return output
    return np.array([word.decode() if isinstance(word, bytes) else word for word in output.tolist()])


def _agree(interface: Interface, expected: Arrays, outputs: Arrays) -> bool:
    spec, shared = interface.design.spec, set(expected) & set(outputs)
    if any(outputs[name].shape != expected[name].shape for name in shared):
        return False
    for name in shared & {"state", *interface.probability_names.values()}:
        if not np.allclose(outputs[name], expected[name], rtol=TOLERANCE, atol=10 * TOLERANCE):
            return False
    for index, name in enumerate(spec.action_names):
        own, actual = (
            side["action"].reshape(len(side["action"]), -1)[:, index]
            if "action" in expected
            else side[interface.part_names[name]]
            for side in (expected, outputs)
        )
        if labels := spec.labels_of(name):
            agrees = np.array_equal(own, actual) or _are_likeliest(
                actual, labels, expected[interface.probability_names[name]]
            )
        else:
            allowed = np.maximum(2 * TOLERANCE * spec.action_radius[index], 2 * np.spacing(np.abs(own)))
            agrees = bool((np.abs(actual - own) <= allowed).all())
        if not agrees:
            return False
    return True


def _are_likeliest(actual: np.ndarray, labels: tuple[Any, ...], chances: np.ndarray) -> bool:
    """A near tie may go either way."""
    picked = actual.tolist()
    if not set(picked) <= set(labels):
        return False
    own = chances[np.arange(len(picked)), [labels.index(label) for label in picked]]
    return bool(np.allclose(own, chances.max(1), rtol=10 * TOLERANCE, atol=0))

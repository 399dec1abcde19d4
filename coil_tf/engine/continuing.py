"""For `--init`: an earlier policy, made ready for new data. Columns and labels are matched by name."""

import dataclasses
import logging
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.shell import command_line
from coil_tf.base.text import listed
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Label, column_names
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.head import Head
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.rotating import Rotating, inner_head
from coil_tf.policies.inputs import Inputs

logger = logging.getLogger(__name__)

NEW_LABEL_LOGIT = -10.0
SomeLabel = TypeVar("SomeLabel", bound=Label)


def widened(earlier: Spec, spec: Spec, source: str) -> Spec:
    """The data's `spec`, with all that the earlier policy could see and do: its words, labels and bounds."""
    _check_fit(earlier, spec, source)
    known = {category.name: category.labels for category in earlier.extras.categories}
    categories = [
        dataclasses.replace(c, labels=_union(c.labels, known.get(c.name, ()))) for c in spec.extras.categories
    ]
    if task := earlier.extras.task:  # the indices that callers use stay as they were
        if task.name not in (category.name for category in categories):
            raise CoilError("is told its task, which the data does not name; give --init data with tasks", source)
        categories = [task.with_labels(c.labels) if c.name == task.name else c for c in categories]
    spec = dataclasses.replace(spec, extras=dataclasses.replace(spec.extras, categories=tuple(categories)))
    if spec.discrete:
        return dataclasses.replace(spec, labels=_union(earlier.labels, spec.labels))
    places = _action_places(earlier, spec)
    old_low, old_high = np.array(earlier.low)[places], np.array(earlier.high)[places]
    low, high, choices = np.minimum(old_low, spec.low), np.maximum(old_high, spec.high), {}
    for index, name in enumerate(spec.action_names):
        before, now = earlier.labels_of(earlier.action_names[places[index]]), spec.labels_of(name)
        held_still = spec.low[index] == spec.high[index] and spec.low[index] in before
        if name in spec.as_amounts().choices or (before and (now or held_still)):
            choices[name] = _union(before, now)
        elif (low[index], high[index]) != (old_low[index], old_high[index]):
            logger.info(
                "The data's bounds of %s are wider than those of %s, whose actions are stretched.", name, source
            )
    return dataclasses.replace(spec, low=tuple(low.tolist()), high=tuple(high.tolist()), choices=choices)


def continued(earlier: Actor, new: Design) -> Actor:
    """The earlier scaling is kept, and whatever is new starts with no say, so the policy acts as it did."""
    old, weights = earlier.design, list(earlier.weights)
    size, places = new.spec.observation_size, _observation_places(old.spec, new.spec)
    angles = tuple((int(np.argmax(places == column)), turn) for column, turn in old.inputs.angles)
    woken = (old.inputs.gain[places] == 0) & (new.inputs.gain != 0)  # these vary for the first time
    woken[[column for column, _ in angles]] = False
    quaternions = tuple(
        own._replace(columns=tuple(int(np.argmax(places == column)) for column in own.columns))
        for own in old.inputs.quaternions
    )
    woken[[column for own in quaternions for column in own.columns]] = False
    jittered = tuple(int(np.argmax(places == column)) for column in old.inputs.jittered)
    inputs = dataclasses.replace(new.inputs, angles=angles, quaternions=quaternions, jittered=jittered)
    inputs = _inputs(old.inputs, inputs, places, woken)
    features = _places(old.inputs.feature_names(), inputs.feature_names())
    if set(column_names(old.spec.fields)) != set(column_names(new.spec.fields)) and inputs.size == old.inputs.size:
        features = np.arange(inputs.size)  # matched by order
    features[:size] = np.where(woken, -1, places)
    first = sum(len(layer.shapes) for layer in old.vision.layers)
    if not old.encoder.model:
        weights[first] = _taken(weights[first], np.r_[features, old.inputs.size + np.arange(old.vision.size)], axis=0)
    elif not np.array_equal(features, np.arange(old.inputs.size)):
        cause = "the data has other inputs than the Keras encoder of --init, or has them in another order"
        raise CoilError(f"{cause}; give it the same columns, or start a new run with that encoder")
    new = dataclasses.replace(new, inputs=inputs, encoder=old.encoder, vision=old.vision)
    if isinstance(old.head, Flow | Rotating):
        return Actor(dataclasses.replace(new, head=_in_its_order(old.head, new.spec, places)), tuple(weights))

    renamed = dict(
        zip(np.array(old.spec.action_names)[_action_places(old.spec, new.spec)], new.spec.action_names, strict=True)
    )
    outputs = _places(
        [output._replace(action=renamed[output.action]) for output in old.head.outputs()], new.head.outputs()
    )
    new_labels = (outputs < 0) & np.array([output.label is not None for output in new.head.outputs()])
    weights[-2] = _taken(weights[-2], outputs, axis=1)
    weights[-1] = np.where(new_labels, np.float32(NEW_LABEL_LOGIT), _taken(weights[-1], outputs, axis=0))
    return Actor(new, tuple(weights))


def _in_its_order(old: Flow | Rotating, spec: Spec, places: np.ndarray) -> Head:
    """A flow takes its own outputs, and a rotation spans several, so those keep their order and their scale."""
    own = dataclasses.replace(spec, low=old.spec.low, high=old.spec.high, choices=old.spec.choices)
    if old.spec.action_names != spec.action_names and set(old.spec.action_names) == set(spec.action_names):
        cure = command_line("--action", ",".join(old.spec.action_names))
        whose = "a flow's actions in its" if isinstance(old, Flow) else "actions with rotations in their"
        raise CoilError(f"--init needs {whose} order; pass {cure}")
    inner = inner_head(old)
    if isinstance(inner, Flow):
        anchors = tuple(-1 if column < 0 else int(np.argmax(places == column)) for column in inner.anchors)
        inner = dataclasses.replace(inner, anchors=anchors)
    if isinstance(old, Rotating):
        return dataclasses.replace(old, spec=own, inner=inner.to_json())
    return dataclasses.replace(inner, spec=dataclasses.replace(own, choices=spec.choices))


def _inputs(old: Inputs, new: Inputs, places: np.ndarray, woken: np.ndarray) -> Inputs:
    shift, gain = np.where(woken, new.shift, old.shift[places]), np.where(woken, new.gain, old.gain[places])
    seen = new.seen
    if seen is not None and old.seen is not None:
        seen = np.array([np.minimum(seen[0], old.seen[0, places]), seen[1], np.maximum(seen[2], old.seen[2, places])])
    change_gain = None if old.change_gain is None else np.r_[old.change_gain[places], old.change_gain[len(places) :]]
    return dataclasses.replace(new, shift=shift, gain=gain, seen=seen, change_gain=change_gain)


def _check_fit(earlier: Spec, spec: Spec, source: str) -> None:
    cure = "give --init a run with the same columns"
    sizes = [(side.observation_size, side.action_size, side.discrete, len(side.worded)) for side in (earlier, spec)]
    if sizes[0] != sizes[1]:
        raise CoilError(f"has {earlier.describe()}, but the data has {spec.describe()}; {cure}", source)
    if earlier.cameras != spec.cameras:
        raise CoilError(f"has other cameras than the data; {cure}", source)
    both_named = min(len(earlier.fields), len(spec.fields)) > 1
    if both_named and (missing := [field.name for field in earlier.fields if field not in spec.fields]):
        raise CoilError(f"observes {listed(missing)}, which the data lacks; {cure}", source)


def _observation_places(earlier: Spec, spec: Spec) -> np.ndarray:
    return _by_name_or_order(column_names(earlier.fields), column_names(spec.fields))


def _action_places(earlier: Spec, spec: Spec) -> np.ndarray:
    return _by_name_or_order(earlier.action_names, spec.action_names)


def _by_name_or_order(old: Sequence[str], new: Sequence[str]) -> np.ndarray:
    return _places(old, new) if set(old) == set(new) else np.arange(len(new))


def _places(old: Sequence[Hashable], new: Sequence[Hashable]) -> np.ndarray:
    """Where each of `new` stood in `old`, or -1."""
    place = {name: index for index, name in enumerate(old)}
    return np.array([place.get(name, -1) for name in new], np.int64)


def _taken(weights: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """Zeros at a place of -1."""
    return np.insert(weights, weights.shape[axis], 0, axis).take(places, axis)


def _union(first: Sequence[SomeLabel], second: Sequence[SomeLabel]) -> tuple[SomeLabel, ...]:
    return tuple(dict.fromkeys((*first, *second)))

"""What whoever serves a policy needs to know about it."""

import re

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.policies.actor import Actor
from coil_tf.runs.run import Run
from coil_tf.version import VERSION as RELEASE

FORMAT, VERSION = "coil-tf export", 1


def input_names(spec: Spec) -> list[str]:
    """The fields' names, changed where TensorFlow would refuse them."""
    names: dict[str, None] = {}
    for field in spec.fields:
        name = re.sub(r"[^A-Za-z0-9]+", "_", field.name).strip("_") or "x"
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def card(actor: Actor, run: Run | None) -> Json:
    spec, start, inputs = actor.spec, 0, []
    for field, name in zip(spec.fields, input_names(spec), strict=True):
        inputs.append({"name": field.name, "input": name, "first_column": start, "size": field.size})
        start += field.size
    action = (
        {"labels": spec.labels} if spec.discrete else {"names": spec.action_names, "low": spec.low, "high": spec.high}
    )
    return {
        "format": FORMAT,
        "version": VERSION,
        "coil_tf": RELEASE,
        "observation_size": spec.observation_size,
        "observation": inputs,
        "action": action,
        "dataset": {key: run.data[key] for key in ("name", "checksum", "episodes", "steps")} if run else None,
        "settings": run.settings if run else None,
    }

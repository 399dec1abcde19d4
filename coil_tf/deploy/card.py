"""What whoever serves a policy needs to know about it."""

from coil_tf.base.files import Json
from coil_tf.data.spec import Spec
from coil_tf.deploy.interface import LIMITED, Extra, Interface, safe_names
from coil_tf.logs.fields import Category, Mask, with_starts
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.limiter import FAMILIAR
from coil_tf.runs.run import Run
from coil_tf.version import VERSION as RELEASE

FORMAT, VERSION = "coil-tf export", 3


def card(actor: Actor, run: Run | None) -> Json:
    spec, interface = actor.spec, Interface(actor.design)
    names = safe_names(field.name for field in spec.fields)
    inputs = [
        {"name": field.name, "input": names[field.name], "first_column": start, "size": field.size}
        for field, start in with_starts(spec.fields)
    ]
    return {
        "format": FORMAT,
        "version": VERSION,
        "coil_tf": RELEASE,
        "observation_size": spec.observation_size,
        "observation": inputs,
        "extras": [_extra(spec, name, extra) for name, extra in interface.extras.items()],
        "cameras": [{"name": c.name, "input": name, "shape": c.shape} for name, c in interface.cameras.items()],
        "task": (task := spec.extras.task) and {"input": interface.task_name, "indices": task.indices},
        "state_size": interface.state_size,
        "action": _action(spec, interface),
        **({"limits": _limits(interface)} if actor.design.limits else {}),
        "dataset": {key: run.data[key] for key in ("name", "checksum", "episodes", "steps")} if run else None,
        "verdict": run.verdict if run else None,
        "estimate": run.estimate if run else None,
        "settings": run.settings if run else None,
    }


def _limits(interface: Interface) -> Json:
    limiter = interface.design.limiter
    return {
        "max_change": limiter.max_change,
        "min_hold": limiter.min_hold,
        "rules": [rule.text for rule in limiter.rules],
        "output": LIMITED,
        "notes": notes_on_limits(interface),
    }


def notes_on_limits(interface: Interface) -> list[str]:
    """Return a sentence for each kind of call that cannot keep a limit."""
    limiter, notes = interface.design.limiter, []
    if limiter.memory_size:
        lost = limiter.descriptions([rule for rule in limiter.rules if rule.formula.previous_columns])
        notes.append(
            f"A stateless call, as of serving_default, cannot keep these limits: {'; '.join(lost)}. "
            "Pass `state` to the signature step or all_inputs, or to the ONNX model."
        )
    words = {category.name for category in interface.design.spec.extras.categories}
    if lost := [rule.text for rule in limiter.rules if words & set(rule.formula.columns)]:
        notes.append(
            f"A call without the log's words, as of serving_default or step, cannot keep these: {'; '.join(lost)}. "
            "Pass them to the signature all_inputs, or to the ONNX model."
        )
    if FAMILIAR in limiter.used:
        notes.append(
            "In an export, a row is `familiar` if it has no gap, no value far outside the log's and no unseen word. "
            "Only a controller and predict also notice frozen sensors, blank pictures and unusual times."
        )
    return notes


def _extra(spec: Spec, name: str, extra: Extra) -> Json:
    described = {"name": extra.name, "input": name, "dtype": extra.dtype, "absent": extra.absent}
    if extra.name == spec.extras.clock:
        return described | {"meaning": "seconds since 1970-01-01 00:00 on the log's wall clock"}
    labelled: list[Category | Mask] = [*spec.extras.categories, *spec.extras.masks]
    return described | {"labels": next(part.labels for part in labelled if part.name == extra.name)}


def _action(spec: Spec, interface: Interface) -> Json:
    action: Json = {"names": spec.action_names}
    action |= {"labels": spec.labels} if spec.discrete else {"low": spec.low, "high": spec.high}
    optional = {
        "choices": spec.choices,
        "spellings": spec.spellings,
        "outputs": interface.part_names if spec.worded and not spec.discrete else {},
        "probabilities": interface.probability_names,
    }
    return action | {key: value for key, value in optional.items() if value}

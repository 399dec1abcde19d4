"""What a run keeps of its log, so that a newer log can be compared with it after the dataset is gone."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coil_tf.base.formats import read_arrays, stored, write_arrays
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.features import plain_inputs
from coil_tf.policies.actor import Actor
from coil_tf.policies.inputs import Inputs
from coil_tf.validation.cameras import Views, sample_views
from coil_tf.validation.routine import hold_limits, logged_weekdays
from coil_tf.validation.transitions import Transitions, disturbances_of, sample_transitions

FILE, FORMAT, VERSION = "reference.npz", "coil-tf reference", 1
MOST_ROWS, MOST_VALUES = 4000, 2**17
PLAIN = ("disturbances", "hold_limits", "weekdays")


@dataclass(frozen=True, eq=False)
class Reference:
    scaling: Inputs  # that encoded the `steps`
    steps: Transitions
    disturbances: np.ndarray  # a flag for each observed column
    hold_limits: np.ndarray
    weekdays: np.ndarray
    views: Views | None


def make_reference(dataset: Dataset, episodes: np.ndarray, spec: Spec) -> Reference:
    """Summarise the episodes that a policy with this `spec` learned from."""
    scaling = dataclasses.replace(plain_inputs(dataset), spec=spec)
    steps = sample_transitions(dataset, episodes, scaling)
    steps = steps.thinned(min(MOST_ROWS, MOST_VALUES // (steps.inputs.shape[2] + steps.actions.shape[2])))
    disturbances, views = disturbances_of(dataset, episodes), sample_views(dataset, episodes)
    return Reference(scaling, steps, disturbances, hold_limits(dataset), logged_weekdays(dataset), views)


def with_routine(actor: Actor, reference: Reference) -> Actor:
    """Return the policy with what it needs to call a frozen sensor, or a day that was never logged, unfamiliar.

    Only a log with a steady clock says how long is too long: a simulator's readings may well come to rest.
    """
    clock = actor.spec.schema.clock
    inputs = dataclasses.replace(
        actor.design.inputs,
        hold_limits=reference.hold_limits if clock and clock.step and reference.hold_limits.any() else None,
        weekdays=None if reference.weekdays.all() else reference.weekdays.astype(np.float32),
    )
    return dataclasses.replace(actor, design=dataclasses.replace(actor.design, inputs=inputs))


def save_reference(reference: Reference, folder: Path) -> None:
    arrays = {name: getattr(reference, name) for name in PLAIN}
    arrays |= {f"steps.{own.name}": getattr(reference.steps, own.name) for own in dataclasses.fields(Transitions)}
    arrays |= {f"views.{name}": own for name, own in reference.views._asdict().items()} if reference.views else {}
    write_arrays(folder / FILE, {"format": FORMAT, "version": VERSION, "scaling": reference.scaling.to_json()}, arrays)


def load_reference(folder: Path, spec: Spec) -> Reference | None:
    """Return None for a run of an earlier release, which has none."""
    if not (path := folder / FILE).exists():
        return None
    with stored(path, "restore it from a copy of the run, or delete it"):
        header, arrays = read_arrays(path, FORMAT, VERSION)
        steps = Transitions(*(arrays[f"steps.{own.name}"] for own in dataclasses.fields(Transitions)))
        views = Views(*(arrays[f"views.{name}"] for name in Views._fields)) if spec.cameras else None
        scaling, plain = Inputs.from_json(spec, header["scaling"]), {name: arrays[name] for name in PLAIN}
        if steps.inputs.shape[2] != scaling.size or len(plain["hold_limits"]) != spec.observation_size:
            raise ValueError("it is not this policy's")
        return Reference(scaling, steps, views=views, **plain)

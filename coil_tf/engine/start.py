"""The policy that training starts from."""

import dataclasses
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import as_typed
from coil_tf.base.text import counted
from coil_tf.data.spec import Spec
from coil_tf.engine import keras_encoder, measuring
from coil_tf.engine.cloning import CloningMethod
from coil_tf.engine.continuing import continued, widened
from coil_tf.engine.keras_parts import scales_inputs
from coil_tf.engine.method import Need
from coil_tf.engine.planning import Plan
from coil_tf.engine.rotations import with_rotations
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.gaussian_plan import GaussianPlan
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import Dense, initial_weights
from coil_tf.policies.shape import hidden_of
from coil_tf.runs.run import load_policy

MOST_WEIGHTS = 10**9


def starting_actor(plan: Plan, encoder: Any = None) -> Actor:
    """Return a new policy, or that of `--init` made ready for the data. `encoder` is the user's Keras layer."""
    settings = plan.settings
    takes_amounts = Need.AMOUNTS in plan.method.needs or (settings.head == "gaussian" and settings.chunk > 1)
    spec = plan.dataset.spec.as_amounts() if takes_amounts else plan.dataset.spec
    if settings.init:
        earlier = load_policy(settings.init)
        if encoder is not None:
            raise CoilError("has its own layers, which init keeps; leave out one of init and encoder", settings.init)
        if keras_encoder.has_keras_encoder(earlier.design) and not isinstance(plan.method, CloningMethod):
            raise CoilError("has a Keras encoder, which only cloning can train; use coil or bc", settings.init)
        own = hidden_of(earlier.design)
        if plan.method.request.get("hidden") not in (None, own):
            raise CoilError(f"has the layers {as_typed(own)}, which --init keeps; leave out --hidden", settings.init)
        return continued(earlier, _design(plan, widened(earlier.spec, spec, settings.init), own))
    design = _design(plan, spec, settings.hidden)
    if plan.method.chooses_shape:  # the user's encoder may be built for the observation as it is
        design = with_rotations(plan.dataset, design, among_inputs=encoder is None and settings.normalize)
        if settings.normalize:
            design = dataclasses.replace(design, inputs=measuring.with_jitter(plan.dataset, design.inputs))
    if encoder is not None:
        design = _with_encoder(plan, design, encoder)
    if sum(layer.inputs * layer.units for layer in design.layers if isinstance(layer, Dense)) > MOST_WEIGHTS:
        raise CoilError(
            f"--hidden {as_typed(settings.hidden)} makes over {MOST_WEIGHTS:,} weights; choose smaller layers"
        )
    return Actor(design, initial_weights(design.layers, np.random.default_rng(settings.seed), plan.method.hidden_bound))


def fit_to_encoder(plan: Plan, encoder: Any) -> Plan:
    """Return the plan for the user's encoder of numbers.

    One that scales its inputs gets them raw. One that was built for the bare observation gets no history and no time,
    unless the user has asked for those.
    """
    request, spec, settings = plan.method.request, plan.dataset.spec, plan.settings
    if encoder is None or settings.init or not keras_encoder.takes_numbers(encoder, bool(spec.cameras)):
        return plan
    changes: dict[str, tuple[Any, str]] = {}
    if scales_inputs(encoder):
        changes["normalize"] = False, "The encoder gets raw observations, since it has a layer that scales them."
    if keras_encoder.declared_shape(encoder) == (spec.observation_size,):
        why = "was not used, because the encoder was built for one observation; leave it unbuilt to take more"
        changes |= {"history": (1, f"The history {why}."), "clock": ("none", f"The time {why}.")}
    changes = {
        name: change
        for name, change in changes.items()
        if name not in request.given and getattr(settings, name) not in (None, change[0])
    }
    settings = dataclasses.replace(settings, **{name: value for name, (value, _) in changes.items()})
    return dataclasses.replace(plan, settings=settings, reasons=[*plan.reasons, *(why for _, why in changes.values())])


def _with_encoder(plan: Plan, design: Design, encoder: Any) -> Design:
    """An encoder of numbers takes the place of the hidden layers, unless it is frozen or the user has sized those."""
    seed, spec = plan.settings.seed, design.spec
    if not keras_encoder.takes_numbers(encoder, bool(spec.cameras)):
        return dataclasses.replace(design, vision=keras_encoder.for_cameras(encoder, design.vision, seed))
    if design.inputs.angles and keras_encoder.declared_shape(encoder) == (spec.observation_size,):
        inputs = _inputs(plan, spec, find_angles=False)
        design = dataclasses.replace(design, inputs=measuring.with_history(plan.dataset, inputs, design.inputs.history))
    described = counted(spec.observation_size, "observation value")
    if more := design.feature_size - spec.observation_size:
        described += f", and {more} for any history, time, angles, categories and cameras"
    model = keras_encoder.for_numbers(encoder, design.feature_size, described, seed)
    keeps_hidden = "hidden" in plan.method.request.given or not model.model.trainable_weights
    return dataclasses.replace(design, encoder=Encoder(design.encoder.hidden if keeps_hidden else (), model))


def _design(plan: Plan, spec: Spec, hidden: tuple[int, ...]) -> Design:
    dataset, settings = plan.dataset, plan.settings
    inputs = measuring.with_history(dataset, _inputs(plan, spec), settings.history or 1)
    vision = dataclasses.replace(measuring.vision(dataset), frames=plan.frames)
    if settings.head == "flow":  # its layers see the guess as well, so they are the head's own
        if len(set(hidden)) != 1:
            raise CoilError(f"a flow's layers have one size, unlike --hidden {as_typed(hidden)}; give such as 256,256")
        return Design(inputs, Encoder(()), measuring.flow(dataset, spec, settings.chunk, hidden), vision)
    head = GaussianPlan(spec, settings.chunk) if (settings.chunk or 1) > 1 else plan.method.head(spec, settings)
    return Design(inputs, Encoder(hidden), head, vision)


def _inputs(plan: Plan, spec: Spec, find_angles: bool = True) -> Inputs:
    """A column that never varied has taught nothing, so the policy ignores whatever it later holds."""
    figures = {name: values[: spec.observation_size] for name, values in plan.dataset.columns.items()}
    mean, std, seen = figures["mean"], figures["std"], np.array([figures[name] for name in ("min", "mean", "max")])
    if plan.settings.normalize:
        shift, gain = mean, measuring.gains(plan.dataset, plan.method.scales_flags)
    else:
        shift, gain = np.zeros_like(mean), (std > 0) | (mean != 0)
    angles = measuring.angles(plan.dataset) if plan.settings.normalize and find_angles else ()
    gain[[column for column, _ in angles]] = 0  # their sines and cosines take their place
    clock = plan.settings.clock or "none"
    return Inputs(spec, shift.astype(np.float32), gain.astype(np.float32), clock, seen.astype(np.float32), angles)

"""The policy that training starts from."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import as_typed
from coil_tf.data.spec import Spec
from coil_tf.engine import measuring
from coil_tf.engine.continuing import continued, widened
from coil_tf.engine.method import Need
from coil_tf.engine.planning import Plan
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.gaussian_plan import GaussianPlan
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import initial_weights
from coil_tf.policies.shape import hidden_of
from coil_tf.runs.run import load_policy

MOST_WEIGHTS = 10**9


def starting_actor(plan: Plan) -> Actor:
    settings = plan.settings
    takes_amounts = Need.AMOUNTS in plan.method.needs or (settings.head == "gaussian" and settings.chunk > 1)
    spec = plan.dataset.spec.as_amounts() if takes_amounts else plan.dataset.spec
    if settings.init:
        earlier = load_policy(settings.init)
        own = hidden_of(earlier.design)
        if plan.method.request.get("hidden") not in (None, own):
            raise CoilError(f"has the layers {as_typed(own)}, which --init keeps; leave out --hidden", settings.init)
        return continued(earlier, _design(plan, widened(earlier.spec, spec, settings.init), own))
    design = _design(plan, spec, settings.hidden)
    if sum(layer.inputs * layer.units for layer in design.layers) > MOST_WEIGHTS:
        raise CoilError(
            f"--hidden {as_typed(settings.hidden)} makes over {MOST_WEIGHTS:,} weights; choose smaller layers"
        )
    return Actor(design, initial_weights(design.layers, np.random.default_rng(settings.seed), plan.method.hidden_bound))


def _design(plan: Plan, spec: Spec, hidden: tuple[int, ...]) -> Design:
    dataset, settings = plan.dataset, plan.settings
    inputs = measuring.with_history(dataset, _inputs(plan, spec), settings.history or 1)
    vision = measuring.vision(dataset)
    if settings.head == "flow":  # its layers see the guess as well, so they are the head's own
        if len(set(hidden)) != 1:
            raise CoilError(f"a flow's layers have one size, unlike --hidden {as_typed(hidden)}; give such as 256,256")
        return Design(inputs, Encoder(()), measuring.flow(dataset, spec, settings.chunk, hidden), vision)
    head = GaussianPlan(spec, settings.chunk) if (settings.chunk or 1) > 1 else plan.method.head(spec, settings)
    return Design(inputs, Encoder(hidden), head, vision)


def _inputs(plan: Plan, spec: Spec) -> Inputs:
    """A column that never varied has taught nothing, so the policy ignores whatever it later holds."""
    figures = {name: values[: spec.observation_size] for name, values in plan.dataset.columns.items()}
    mean, std, seen = figures["mean"], figures["std"], np.array([figures[name] for name in ("min", "mean", "max")])
    if plan.settings.normalize:
        shift, gain = mean, measuring.gains(plan.dataset, plan.method.scales_flags)
    else:
        shift, gain = np.zeros_like(mean), (std > 0) | (mean != 0)
    angles = measuring.angles(plan.dataset) if plan.settings.normalize else ()
    gain[[column for column, _ in angles]] = 0  # their sines and cosines take their place
    clock = plan.settings.clock or "none"
    return Inputs(spec, shift.astype(np.float32), gain.astype(np.float32), clock, seen.astype(np.float32), angles)

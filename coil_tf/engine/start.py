"""The policy that training starts from."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import as_typed
from coil_tf.data.spec import Spec
from coil_tf.engine.continuing import continued, widened
from coil_tf.engine.method import Need
from coil_tf.engine.planning import Plan
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import initial_weights
from coil_tf.runs.run import load_policy

MOST_WEIGHTS = 10**9


def starting_actor(plan: Plan) -> Actor:
    settings = plan.settings
    spec = plan.dataset.spec.as_amounts() if Need.AMOUNTS in plan.method.needs else plan.dataset.spec

    def design_for(spec: Spec, encoder: Encoder) -> Design:
        return Design(_inputs(plan, spec), encoder, plan.method.head(spec, settings))

    if settings.init:
        earlier = load_policy(settings.init)
        own = earlier.design.encoder.hidden
        if plan.method.request.get("hidden") not in (None, own):
            raise CoilError(f"has the layers {as_typed(own)}, which --init keeps; leave out --hidden", settings.init)
        return continued(earlier, design_for(widened(earlier.spec, spec, settings.init), earlier.design.encoder))
    design = design_for(spec, Encoder(settings.hidden))
    if sum(layer.inputs * layer.units for layer in design.layers) > MOST_WEIGHTS:
        raise CoilError(
            f"--hidden {as_typed(settings.hidden)} makes over {MOST_WEIGHTS:,} weights; choose smaller layers"
        )
    return Actor(design, initial_weights(design.layers, np.random.default_rng(settings.seed), plan.method.hidden_bound))


def _inputs(plan: Plan, spec: Spec) -> Inputs:
    """A column that never varied has taught nothing, so the policy ignores whatever it later holds."""
    figures = {name: values[: spec.observation_size] for name, values in plan.dataset.columns.items()}
    mean, std, seen = figures["mean"], figures["std"], np.array([figures[name] for name in ("min", "mean", "max")])
    if plan.settings.normalize:
        shift, gain = mean, 1 / np.where(std > 1e-30, std, np.inf)
    else:
        shift, gain = np.zeros_like(mean), (std > 0) | (mean != 0)
    return Inputs(
        spec, shift.astype(np.float32), gain.astype(np.float32), plan.settings.clock or "none", seen.astype(np.float32)
    )

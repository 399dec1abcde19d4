"""The policy that training starts from: a new one, or an earlier run's."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.options import as_typed
from coil_tf.data.spec import Spec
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
    design = Design(_inputs(plan), Encoder(settings.hidden), plan.method.head(plan.dataset.spec, settings))
    if settings.init:
        earlier = load_policy(settings.init)
        _check_fit(earlier, design.spec, plan.method.request.get("hidden"), settings.init)
        return _continued(earlier, design)
    if sum(layer.inputs * layer.units for layer in design.layers) > MOST_WEIGHTS:
        raise CoilError(
            f"--hidden {as_typed(settings.hidden)} makes over {MOST_WEIGHTS:,} weights; choose smaller layers"
        )
    return Actor(design, initial_weights(design.layers, np.random.default_rng(settings.seed), plan.method.hidden_bound))


def _inputs(plan: Plan) -> Inputs:
    """A column that never varied has taught nothing, so the policy ignores whatever it later holds."""
    mean, std = (plan.dataset.columns[name][: plan.dataset.spec.observation_size] for name in ("mean", "std"))
    if plan.settings.normalize:
        shift, gain = mean, 1 / np.where(std > 1e-30, std, np.inf)
    else:
        shift, gain = np.zeros_like(mean), (std > 0) | (mean != 0)
    return Inputs(shift.astype(np.float32), gain.astype(np.float32))


def _check_fit(earlier: Actor, spec: Spec, hidden: tuple[int, ...] | None, source: str) -> None:
    sides = earlier.spec, spec
    names = [[field.name for field in side.fields] for side in sides]
    renamed = min(map(len, names)) > 1 and names[0] != names[1]
    sizes = [(side.observation_size, side.action_size, {type(label) for label in side.labels}) for side in sides]
    if renamed or sizes[0] != sizes[1]:
        other = spec.describe() + (" under other names" if renamed else "")
        cure = "give --init a run with the same columns"
        raise CoilError(f"has {earlier.spec.describe()}, but the data has {other}; {cure}", source)
    if hidden and hidden != earlier.design.encoder.hidden:
        own = as_typed(earlier.design.encoder.hidden)
        raise CoilError(f"has the layers {own}, which --init keeps; leave out --hidden", source)


def _continued(earlier: Actor, new: Design) -> Actor:
    """`earlier`, made ready for the data that `new` was made for. Its scaling is kept, so it acts as it did."""
    old, weights = earlier.design, [weight.copy() for weight in earlier.weights]
    woken = (old.inputs.gain == 0) & (new.inputs.gain != 0)  # these vary for the first time, and start with no say
    weights[0][woken] = 0
    inputs = Inputs(
        np.where(woken, new.inputs.shift, old.inputs.shift), np.where(woken, new.inputs.gain, old.inputs.gain)
    )
    body = sum(len(layer.shapes) for layer in old.encoder_layers)
    head, head_weights = new.head.continued(old.head, weights[body:])
    return Actor(Design(inputs, old.encoder, head), (*weights[:body], *head_weights))

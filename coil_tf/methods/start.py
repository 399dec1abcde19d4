"""The policy that training starts from: a new one, or an earlier run's."""

import dataclasses
import logging

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.errors import CoilError
from coil_tf.methods.recipes import NEED_STEP_REWARDS
from coil_tf.policies.actor import Actor, initial_weights
from coil_tf.runs.settings import Settings

logger = logging.getLogger(__name__)

HIDDEN = {"awr": [128, 64], "bail": [400, 300], "cql": [256, 256, 256]}
AUTHORS_HIDDEN_BOUND = 1 / 16


def new_actor(dataset: Dataset, settings: Settings) -> Actor:
    spec = dataset.spec
    mean, std = (dataset.columns[name][: spec.observation_size] for name in ("mean", "std"))
    # A column that never varied has taught nothing, so the policy ignores whatever it later holds.
    shift, gain = mean, 1 / np.where(std > 1e-30, std, np.inf)
    if not settings.normalize:
        shift, gain = np.zeros_like(mean), (std > 0) | (mean != 0)
    learned_std = settings.std == "learned" or settings.method == "cql"
    outputs = len(spec.labels) or spec.action_size * (1 + learned_std)
    sizes = [spec.observation_size, *HIDDEN.get(settings.method, [256, 256]), outputs]
    bound = AUTHORS_HIDDEN_BOUND if settings.recipe == "paper" and settings.method not in NEED_STEP_REWARDS else None
    weights = initial_weights(sizes, np.random.default_rng(settings.seed), bound)
    log_std = np.zeros(spec.action_size, np.float32)
    return Actor(
        spec, shift.astype(np.float32), gain.astype(np.float32), tuple(weights), log_std, settings.method != "awr"
    )


def continued(earlier: Actor, new: Actor, source: str) -> Actor:
    """`earlier`, made ready for the data that `new` was made for. Its scaling is kept, so it acts as it did."""
    old_spec, spec = earlier.spec, new.spec
    names = [[field.name for field in side.fields] for side in (old_spec, spec)]
    renamed = min(map(len, names)) > 1 and names[0] != names[1]
    sizes = [
        (side.observation_size, side.action_size, {type(label) for label in side.labels}) for side in (old_spec, spec)
    ]
    if renamed or sizes[0] != sizes[1]:
        raise CoilError(
            f"has {old_spec.describe()}, but the data has {spec.describe()}{' under other names' * renamed}; "
            "give --init a run with the same columns",
            source,
        )
    weights = [weight.copy() for weight in earlier.weights]
    woken = (earlier.gain == 0) & (new.gain != 0)  # columns that vary for the first time start with no influence
    weights[0][woken] = 0
    if spec.discrete:
        labels = (*old_spec.labels, *(label for label in spec.labels if label not in old_spec.labels))
        spec, added = dataclasses.replace(spec, labels=labels), len(labels) - len(old_spec.labels)
        weights[-2:] = np.pad(weights[-2], ((0, 0), (0, added))), np.pad(weights[-1], (0, added), constant_values=-10)
    else:
        low, high = np.minimum(old_spec.low, spec.low), np.maximum(old_spec.high, spec.high)
        spec = dataclasses.replace(spec, low=tuple(low.tolist()), high=tuple(high.tolist()))
        if (spec.low, spec.high) != (old_spec.low, old_spec.high):
            logger.info(
                "The data's action bounds are wider than those of %s, whose actions are stretched to fit.", source
            )
        width = len(new.weights[-1])  # the half of the last layer that holds a learned std is added or dropped
        weights[-2:] = (np.concatenate([last, 0 * last], -1)[..., :width] for last in weights[-2:])
    shift, gain = np.where(woken, new.shift, earlier.shift), np.where(woken, new.gain, earlier.gain)
    return Actor(spec, shift, gain, tuple(weights), new.log_std, new.squash)

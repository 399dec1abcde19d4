"""Whether an environment's spaces are those of a dataset."""

import re
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.trees import leaves
from coil_tf.data.spec import Spec


def check_fit(spec: Spec, env: Any, env_id: str) -> None:
    """Refuse an environment whose observations or actions are not those of `spec`."""
    from gymnasium import spaces

    parts, actions = leaves(env.observation_space.sample()), env.action_space
    if not isinstance(actions, spaces.Box | spaces.Discrete):
        raise CoilError(f"{env_id} takes actions from {actions}; only Box and Discrete can be used, so leave out --env")
    size = sum(np.size(part) for part in parts.values())
    if keys := observation_keys(spec, list(parts)):
        if missing := [key for key in keys if key not in parts]:
            raise CoilError(
                f"{env_id} has no observation {missing[0]!r}, only {', '.join(parts)}; pass the data's own --env"
            )
        size = sum(np.size(parts[key]) for key in keys)
    if isinstance(actions, spaces.Discrete):
        takes = f"one of {actions.n} actions"
        fits = spec.discrete and all(isinstance(label, int) and actions.contains(label) for label in spec.labels)
    else:
        takes = f"{np.size(actions.low)} continuous actions"
        fits = not spec.discrete and np.size(actions.low) == spec.action_size
    if size != spec.observation_size or not fits:
        raise CoilError(
            f"the data has {spec.describe()}, but {env_id} has {size} observation values and {takes}; "
            "pass the --env that the data came from"
        )


def observation_keys(spec: Spec, offered: list[str]) -> list[str] | None:
    """The keys to take from an environment's observation, or None to take all of it in its own order."""
    names = [field.name for field in spec.fields]
    positional = len(offered) == 1 or all(key.isdecimal() for key in offered)
    numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    return names if set(names) <= set(offered) or not (positional or numbered) else None

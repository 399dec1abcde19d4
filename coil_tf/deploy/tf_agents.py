"""The policy as a TF-Agents `TFPolicy`."""

from typing import Any

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.base.errors import CoilError
from coil_tf.base.process import quietly, variable_set
from coil_tf.base.trees import leaves
from coil_tf.data.spaces import observation_keys
from coil_tf.policies.rows import from_raw
from coil_tf.policies.tensorflow_ops import TensorFlowOps
from coil_tf.runs.run import actor_and_run

# Its last release pins versions of TFP and typing-extensions that no longer work, hence --no-deps.
INSTALL = "pip install --no-deps tf-agents==0.19.0 gin-config gym==0.26.2 gym-notices"


def to_tf_agents(policy: Any = None, time_step_spec: Any = None, action_spec: Any = None) -> Any:
    """A deterministic `TFPolicy` from a run, a Keras policy or an `Actor`, for TF-Agents' drivers and `PolicySaver`.

    Pass an environment's specs where its observations are not one float32 vector, or its actions have another type.
    A dict of observations may hold the log's words, time and masks, under their names.
    """
    actor = actor_and_run(policy)[0]
    tfd = tfp.distributions  # sets TensorFlow up before TF-Agents imports it
    try:
        with variable_set("TF_USE_LEGACY_KERAS", "1"), quietly():
            from tf_agents import specs, trajectories
            from tf_agents.policies import TFPolicy
    except ImportError as error:
        raise CoilError(f"TF-Agents cannot be imported ({error}); install it with: {INSTALL}") from error

    spec = actor.spec
    if time_step_spec is None:
        time_step_spec = trajectories.time_step_spec(tf.TensorSpec([spec.observation_size], name="observation"))
    if spec.worded:
        raise CoilError("TF-Agents has no actions that are words; number them in the log")
    if action_spec is None and spec.discrete:
        action_spec = specs.BoundedTensorSpec([], tf.int64, np.min(spec.labels), np.max(spec.labels), name="action")
    elif action_spec is None:
        action_spec = specs.BoundedTensorSpec([spec.action_size], tf.float32, *spec.float32_bounds(), name="action")

    class CoilPolicy(TFPolicy):
        def __init__(self) -> None:
            super().__init__(time_step_spec, action_spec)
            self._weights = [tf.Variable(weight) for weight in actor.weights]

        def _distribution(self, time_step: Any, policy_state: Any) -> Any:
            parts, batch = leaves(time_step.observation), tf.shape(time_step.step_type)
            extras = {field.name: parts[field.name] for field in spec.extras.fields if field.name in parts}
            extras |= {m.name: tf.cast(extras[m.name], tf.float32) for m in spec.extras.masks if m.name in extras}
            offered = [key for key in parts if key not in extras or key in actor.observation_names]
            keys = observation_keys(spec, offered) or offered
            columns = [tf.reshape(tf.cast(parts[key], tf.float32), [tf.reduce_prod(batch), -1]) for key in keys]
            observations = tf.ensure_shape(tf.concat(columns, 1), [None, spec.observation_size])
            ops = actor.design.bind(TensorFlowOps(), self._weights)
            action = actor.design.act(ops, from_raw(ops, spec, observations, extras))
            shape = tf.concat([batch, tf.constant(action_spec.shape.as_list(), tf.int32)], 0)
            return trajectories.PolicyStep(
                tfd.Deterministic(tf.reshape(tf.cast(action, action_spec.dtype), shape)), policy_state
            )

    return CoilPolicy()

"""The policy as a TF-Agents `TFPolicy`."""

from typing import Any

import numpy as np

from coil_tf.base.backend import tf, tfp
from coil_tf.base.errors import CoilError
from coil_tf.base.process import quietly, variable_set
from coil_tf.base.trees import leaves
from coil_tf.data.spaces import observation_keys
from coil_tf.policies import memory
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.rows import from_raw
from coil_tf.policies.tensorflow_ops import ServingOps, TensorFlowOps
from coil_tf.runs.run import actor_and_run

# Its last release pins versions of TFP and typing-extensions that no longer work, hence --no-deps.
INSTALL = "pip install --no-deps tf-agents==0.19.0 gin-config gym==0.26.2 gym-notices"


def to_tf_agents(policy: Any = None, time_step_spec: Any = None, action_spec: Any = None) -> Any:
    """Return a deterministic `TFPolicy`, for TF-Agents' drivers and `PolicySaver`. Its `policy_state` is its memory.

    Args:
        policy: A run or its folder (default: the latest), a `Policy` or an `Actor`.
        time_step_spec: An environment's, where its observations are not one float32 vector. A dict of observations
            may hold the log's words, time and masks, under their names, and its pictures.
        action_spec: An environment's, where its actions have another type.

    Raises:
        CoilError: If TF-Agents is not installed, or the actions are words.

    Example:
        >>> tuple(coil_tf.to_tf_agents("runs/quick").action_spec.shape)
        (3,)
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
        observed = tf.TensorSpec([spec.observation_size], name="observation")
        if spec.cameras or spec.extras.task:
            observed = {field.name: tf.TensorSpec([field.size]) for field in spec.fields}
            observed |= {camera.name: tf.TensorSpec(camera.shape, tf.uint8) for camera in spec.cameras}
            observed |= {spec.extras.task.name: tf.TensorSpec([], tf.string)} if spec.extras.task else {}
        time_step_spec = trajectories.time_step_spec(observed)
    if spec.worded:
        raise CoilError("TF-Agents has no actions that are words; number them in the log")
    if action_spec is None and spec.discrete:
        action_spec = specs.BoundedTensorSpec([], tf.int64, np.min(spec.labels), np.max(spec.labels), name="action")
    elif action_spec is None:
        action_spec = specs.BoundedTensorSpec([spec.action_size], tf.float32, *spec.float32_bounds(), name="action")

    size = memory.state_size(actor.design)

    class CoilPolicy(TFPolicy):
        def __init__(self) -> None:
            state_spec = tf.TensorSpec([size], name="state") if size else ()
            # TF-Agents' own reset refuses NumPy arrays and unbatched steps, which a policy without memory takes.
            super().__init__(time_step_spec, action_spec, state_spec, automatic_state_reset=False)
            self._weights = [tf.Variable(weight) for weight in actor.weights]
            if size:  # TF-Agents forbids overriding `action`
                self.action = self._action_from_any_state

        def _action_from_any_state(self, time_step: Any, policy_state: Any = (), seed: Any = None) -> Any:
            """A call without a state has no memory."""
            if isinstance(policy_state, tuple):
                policy_state = tf.zeros(tf.concat([tf.shape(time_step.step_type), [size]], 0))
            return super().action(time_step, policy_state, seed)

        def _distribution(self, time_step: Any, policy_state: Any) -> Any:
            ops, batch = actor.design.bind(ServingOps(), self._weights), tf.shape(time_step.step_type)
            parts = leaves(time_step.observation)
            observation = {key: parts[key] for key in leaves(time_step_spec.observation)}  # in the spec's order
            rows, pictures = _inputs(actor, ops, observation, tf.reduce_prod(batch))
            goes_on = ops.reshape(tf.cast(tf.logical_not(time_step.is_first()), tf.float32), 1)
            state = ops.reshape(policy_state, size) * goes_on if size else ()
            parameters = memory.parameters(actor.design, ops, rows, state, pictures)
            action, state, *_ = memory.step(actor.design, ops, rows, state, parameters, Readings(rows), pictures)
            shape = tf.concat([batch, tf.constant(action_spec.shape.as_list(), tf.int32)], 0)
            distribution = tfd.Deterministic(tf.reshape(tf.cast(action, action_spec.dtype), shape))
            return trajectories.PolicyStep(distribution, tf.reshape(state, tf.shape(policy_state)) if size else ())

    return CoilPolicy()


def _inputs(actor: Actor, ops: TensorFlowOps, observation: Any, count: Any) -> tuple[Any, list[Any]]:
    """The rows and the pictures in a time step's observation."""
    spec, parts = actor.spec, leaves(observation)
    if (task := spec.extras.task) and task.name not in parts and "task_index" in parts:
        parts[task.name] = parts.pop("task_index")
    extras = {field.name: parts[field.name] for field in spec.extras.fields if field.name in parts}
    extras |= {mask.name: tf.cast(extras[mask.name], tf.float32) for mask in spec.extras.masks if mask.name in extras}
    pictures = [ops.reshape(parts.pop(c.name if c.name in parts else ""), *c.shape) for c in spec.cameras]
    offered = [key for key in parts if key not in extras or key in actor.observation_names]
    keys = (observation_keys(spec, offered) or offered) if spec.fields else []
    columns = [tf.reshape(tf.cast(parts[key], tf.float32), [count, -1]) for key in keys]
    observations = tf.ensure_shape(tf.concat([tf.zeros([count, 0]), *columns], 1), [None, spec.observation_size])
    return from_raw(ops, spec, observations, extras), actor.design.vision.reduced(ops, pictures)

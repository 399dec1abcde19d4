"""A trained policy as plain arrays. It acts with NumPy alone, and is what a run stores."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Label, column_names
from coil_tf.policies.controller import Controller
from coil_tf.policies.design import Design
from coil_tf.policies.head import Head
from coil_tf.policies.limits.codes import Choose, codes_of
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.limits.sequence import limit_in_sequence
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.policies.observations import Observations, Reading, shaped
from coil_tf.policies.planning_head import PLAN_NUMBERS, PlanningHead

NO_MEMORY = "A call of the policy itself knows no earlier action, so it cannot keep all limits; use its controller()."


@dataclass(frozen=True, eq=False)
class Actor:
    """Maps one observation, or a batch, to actions in the user's units or labels: `actor(observation)`.

    An observation is a vector or a grid, or else a dict, a frame or a series with the names in `observation_names`.
    Those may also hold the log's words, time and masks; the rest of their columns are ignored. The action is a vector
    or a label, or a dict by name where there are several parts with words among them.

    Raises:
        CoilError: From a call, if an observation has the wrong size, lacks a name or holds NaN.

    Example:
        >>> actor = coil_tf.load_policy("runs/quick")
        >>> actor(np.zeros(11)).shape, actor.sample(np.zeros((5, 11))).shape, actor.controller()(np.zeros(11)).shape
        ((3,), (5, 3), (3,))
    """

    design: Design
    weights: tuple[np.ndarray, ...]  # of the design's layers, in their order

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @property
    def observation_names(self) -> list[str]:
        return [*(field.name for field in self.spec.fields), *(camera.name for camera in self.spec.cameras)]

    def __repr__(self) -> str:
        return f"<Actor: {self.spec.describe()}>"

    def __call__(self, observation: Any) -> Any:
        parameters, reading = self._parameters_of(observation)
        return self._limited(self.ops, lambda ops: self.design.head.act(ops, parameters), reading)

    def sample(self, observation: Any, random: np.random.Generator | None = None) -> Any:
        """Return an action drawn from the policy's distribution, and then held to its rules.

        Args:
            observation: One or a batch, as for a call.
            random: The source of random numbers (default: a new one).
        """
        parameters, reading = self._parameters_of(observation)
        return self._limited(NumpyOps(random), lambda ops: self.design.head.sample(ops, parameters), reading)

    @property
    def action_labels(self) -> dict[str, list[Label]]:
        """The labels of each choice among the actions, by its name."""
        return {name: list(self.spec.labels_of(name)) for name in self.spec.choice_names}

    def probabilities(self, observation: Any) -> Any:
        """Return the probabilities of a discrete action's labels, in the order of `action_labels`.

        Args:
            observation: One or a batch, as for a call.

        Returns:
            An array or, with several discrete actions, a dict of arrays by name.

        Raises:
            CoilError: If all actions are continuous.
        """
        if not self.spec.choice_names:
            raise CoilError("the actions are continuous, and so have no probabilities; use sample, or the Keras policy")
        parameters, reading = self._parameters_of(observation)
        by_name = shaped(self.design.head.probabilities(self.ops, parameters), reading.shape)
        return by_name if len(by_name) > 1 else by_name[self.spec.choice_names[0]]

    def controller(self) -> "Controller":
        """A callable like this one for running an episode. It remembers the history, the rest of a plan and its last
        actions, which a call of the actor itself does without, and bridges gaps and outliers as training did.

        Several rows are steps in a row. As in `predict`, each machine or episode that a row names has its own memory,
        and a hole in time clears it. Its `reset()` clears all. Its `familiar` says whether the last observation
        could be trusted, and was like those that the policy learned from; and its `limited`, whether a limit changed
        the last action.
        """
        return Controller(self.design, self.ops, self._observations)

    def parameters(self, rows: np.ndarray, past: np.ndarray | None = None, pictures: Sequence[np.ndarray] = ()) -> Any:
        """What the head makes its actions from, for rows that have their extras, and reduced pictures."""
        return self.design.parameters(self.ops, rows, past, [np.asarray(own, np.float32) for own in pictures])

    def answers(
        self,
        rows: np.ndarray,
        past: np.ndarray | None = None,
        pictures: Sequence[np.ndarray] = (),
        ages: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
    ) -> dict[str, dict[str, np.ndarray]]:
        """Return the `actions` within the limits, and the choices' `probabilities`, by name.

        With `restarts`, the rows follow each other except at those that it flags. Without, each is a first step.
        """
        codes, chances = self.proposals(rows, past, pictures, ages)
        if self.design.limits:
            restarts = np.ones(len(rows), bool) if restarts is None else restarts
            codes = limit_in_sequence(self.design.limiter, codes, Readings(rows), restarts).action
        actions = {}
        for name, column in zip(self.spec.action_names, codes.T, strict=True):
            labels = self.spec.labels_of(name)
            actions[name] = np.array(labels)[column.astype(int)] if labels else column
        return {"actions": actions, "probabilities": chances}

    def proposals(
        self, rows: np.ndarray, past: np.ndarray | None, pictures: Sequence[np.ndarray], ages: np.ndarray | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the actions before any limit, as `codes_of` gives them, and the choices' probabilities.

        With `ages`, they are a controller's after so many steps, whose current chunk was planned on `rows`.
        """
        head, parameters = self.design.head, self.parameters(rows, past, pictures)
        if ages is not None and isinstance(head, PlanningHead) and head.carried_out > 1:
            numbers, steps = np.divmod(ages, head.carried_out)
            plans = head.numbered_plan(self.ops, parameters, (numbers[:, None] % PLAN_NUMBERS).astype(np.float32))
            rest = plans.reshape(len(rows), -1, self.spec.action_size)[np.arange(len(rows)), steps]
            codes = codes_of(self.ops, self.spec, lambda ops: head.first_action(ops, rest))
            return codes, head.first_probabilities(self.ops, rest)
        codes = codes_of(self.ops, self.spec, lambda ops: head.act(ops, parameters))
        return codes, head.probabilities(self.ops, parameters)

    def with_head(self, head: Head) -> "Actor":
        return Actor(dataclasses.replace(self.design, head=head), self.weights)

    @cached_property
    def ops(self) -> NumpyOps:
        return self.design.bind(NumpyOps(), self.weights)

    @cached_property
    def _observations(self) -> Observations:
        return Observations(self.design.inputs)

    def _parameters_of(self, observation: Any) -> tuple[Any, Reading]:
        pictures = self.design.vision.reduced(self.ops, self._observations.pictures(observation))
        reading = self._observations.read(observation)
        if not np.isfinite(rows := reading.rows).all():
            name = column_names(self.spec.fields)[np.argmin(np.isfinite(rows).all(0))]
            raise CoilError(f"an observation holds NaN, infinity or text as {name}; a controller() imputes such gaps")
        return self.design.parameters(self.ops, rows, None, pictures), reading

    def _limited(self, ops: NumpyOps, choose: Choose, reading: Reading) -> Any:
        if not self.design.limits:
            return shaped(choose(ops), reading.shape)
        if self.design.limiter.memory_size:
            warnings.warn(NO_MEMORY, stacklevel=3)
        readings = Readings(reading.rows, ~reading.unseen.any(1, keepdims=True))
        return shaped(self.design.limiter.act(ops, choose, readings).action, reading.shape)

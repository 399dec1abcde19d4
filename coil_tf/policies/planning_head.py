"""What heads that predict several steps' actions share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from coil_tf.policies.head import Head, Output
from coil_tf.policies.ops import Array, Ops, RandomOps

PLAN_NUMBERS = 64
SHARPNESS = 50.0  # of a choice's probabilities around the planned label


@dataclass(frozen=True)
class PlanningHead(Head):
    """A plan holds one step's actions after the other, as a batch has them: amounts in [-1, 1], choices as indices."""

    chunk: int = 1

    @property
    def planned(self) -> int:
        return self.chunk

    @property
    def carried_out(self) -> int:
        """The later half only steadies the earlier."""
        return max(1, self.chunk // 2)

    def outputs(self) -> list[Output]:
        return [Output(name, step=step) for step in range(self.chunk) for name in self.spec.action_names]

    @abstractmethod
    def plan(self, ops: Ops, parameters: Array) -> Array: ...

    def numbered_plan(self, ops: Ops, parameters: Array, number: Array) -> Array:
        """For a controller, which counts its plans from 0 up to `PLAN_NUMBERS`, and then starts over."""
        return self.plan(ops, parameters)

    @abstractmethod
    def sampled_plan(self, ops: RandomOps, parameters: Array) -> Array: ...

    def act(self, ops: Ops, parameters: Array) -> Array:
        return self.first_action(ops, self.plan(ops, parameters))

    def sample(self, ops: RandomOps, parameters: Array) -> Array:
        return self.first_action(ops, self.sampled_plan(ops, parameters))

    def probabilities(self, ops: Ops, parameters: Array) -> dict[str, Array]:
        return self.first_probabilities(ops, self.plan(ops, parameters)) if self.spec.choices else {}

    def first_probabilities(self, ops: Ops, plan: Array) -> dict[str, Array]:
        """A plan has none of its own, so nearly all goes to the label that it is nearest to."""
        return {name: ops.softmax(self._nearness(ops, plan, name) * SHARPNESS) for name in self.spec.choice_names}

    def first_action(self, ops: Ops, plan: Array) -> Array:
        """In the user's units and labels."""
        spec = self.spec
        unit = ops.columns(plan, 0, spec.action_size)
        amounts = ops.clip(unit * spec.action_radius + spec.action_centre, *spec.float32_bounds())
        if not spec.choices:
            return amounts
        columns = [ops.columns(amounts, index, index + 1) for index in range(spec.action_size)]
        for name, labels in spec.choices.items():
            label = ops.best(self._nearness(ops, plan, name), [float(label) for label in labels])
            columns[spec.action_names.index(name)] = ops.reshape(label, 1)
        return ops.concat(columns)

    def _nearness(self, ops: Ops, plan: Array, name: str) -> Array:
        column, count = self.spec.action_names.index(name), len(self.spec.choices[name])
        gaps = ops.clip(ops.columns(plan, column, column + 1), 0.0, count - 1.0) - np.arange(count, dtype=np.float32)
        return gaps * gaps * -1.0

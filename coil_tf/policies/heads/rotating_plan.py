"""Action chunks with rotations among their actions."""

from dataclasses import dataclass

from coil_tf.policies.head import Output
from coil_tf.policies.heads.rotating import Rotating
from coil_tf.policies.ops import Array, Ops, RandomOps
from coil_tf.policies.planning_head import PlanningHead


@dataclass(frozen=True)
class RotatingPlan(PlanningHead, Rotating):
    def outputs(self) -> list[Output]:
        return self.head.outputs()

    def plan(self, ops: Ops, parameters: Array) -> Array:
        return self._decode_chunk(ops, self._planner.plan(ops, parameters))

    def numbered_plan(self, ops: Ops, parameters: Array, number: Array) -> Array:
        return self._decode_chunk(ops, self._planner.numbered_plan(ops, parameters, number))

    def sampled_plan(self, ops: RandomOps, parameters: Array) -> Array:
        return self._decode_chunk(ops, self._planner.sampled_plan(ops, parameters))

    @property
    def _planner(self) -> PlanningHead:
        assert isinstance(self.head, PlanningHead)
        return self.head

    def _decode_chunk(self, ops: Ops, chunk: Array) -> Array:
        steps = self.decode(ops, ops.reshape(chunk, self.inner_spec.action_size), unit=True)
        return ops.reshape(steps, self.chunk * self.spec.action_size)


HEAD = RotatingPlan

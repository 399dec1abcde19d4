"""What a policy carries from one step to the next, as one vector a row that starts from zeros.

It holds the past observations, then the rest of the plan, the next plan's number, and how many steps are left.
"""

from collections.abc import Sequence

from coil_tf.policies.design import Design
from coil_tf.policies.ops import Array, Ops
from coil_tf.policies.planning_head import PLAN_NUMBERS, PlanningHead


def state_size(design: Design) -> int:
    waiting = (design.head.carried_out - 1) * design.spec.action_size
    return design.inputs.past_size + (waiting + 2 if waiting else 0)


def parameters(design: Design, ops: Ops, rows: Array, state: Array, pictures: Sequence[Array] = ()) -> Array:
    """The head's, in view of the past that the state holds."""
    past_size = design.inputs.past_size
    return design.parameters(ops, rows, ops.columns(state, 0, past_size) if past_size else None, pictures)


def step(design: Design, ops: Ops, rows: Array, state: Array, parameters: Array | None) -> tuple[Array, Array]:
    """The action and the next state. Where no row needs a new plan, `parameters` may be None, to spare the network."""
    return planned_step(design, ops, rows, state, parameters)[:2]


def planned_step(design: Design, ops: Ops, rows: Array, state: Array, parameters: Array) -> tuple[Array, Array, Array]:
    """As `step`, and then the rest of the plan from this step on, or None for a policy that carries none out."""
    head, past_size, size = design.head, design.inputs.past_size, design.spec.action_size
    following = [_remembered(design, ops, rows, state)] if past_size else []
    if not isinstance(head, PlanningHead) or head.carried_out == 1:
        return head.act(ops, parameters), following[0] if following else state, None
    end = state_size(design)
    number, left = ops.columns(state, end - 2, end - 1), ops.columns(state, end - 1, end)
    plan = ops.concat([ops.columns(state, past_size, end - 2), ops.zeros(state, size)])
    on_old = ops.clip(left, 0.0, 1.0)
    on_new = on_old * -1.0 + 1.0
    if parameters is not None:
        new = head.numbered_plan(ops, parameters, number)
        plan = plan * on_old + ops.columns(new, 0, head.carried_out * size) * on_new
    number = number + on_new
    following.append(ops.columns(plan, size, head.carried_out * size))
    following.append(number * ops.clip(number * -1.0 + float(PLAN_NUMBERS), 0.0, 1.0))
    following.append(left + on_new * float(head.carried_out) - 1.0)
    return head.first_action(ops, plan), ops.concat(following), plan


def _remembered(design: Design, ops: Ops, rows: Array, state: Array) -> Array:
    size = design.spec.observation_size
    parts = [ops.columns(rows, 0, size), ops.zeros(rows, 1) + 1.0]
    if kept := design.inputs.past_size - size - 1:
        parts.append(ops.columns(state, 0, kept))
    return ops.concat(parts)

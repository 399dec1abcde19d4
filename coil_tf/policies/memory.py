"""What a policy carries from one step to the next, as one vector a row that starts from zeros.

It holds the past observations; then the rest of the action chunk, the next chunk's number, and how many of its steps
are left; then the memory of the limits; and last any earlier pictures.
"""

from collections.abc import Sequence
from typing import NamedTuple

from coil_tf.policies.design import Design
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.ops import Array, Ops
from coil_tf.policies.planning_head import PLAN_NUMBERS, PlanningHead


class Step(NamedTuple):
    action: Array
    state: Array  # for the next step
    parameters: Array  # the head's, or None where the network was spared
    chunk: Array  # its rest from this step on, or None for a policy that carries none out
    limited: Array  # [rows, actions]: 1 where a limit changed the action, or None for a policy without limits


def state_size(design: Design) -> int:
    return _limits_end(design) + design.vision.memory_size


def _limits_end(design: Design) -> int:
    return _chunk_end(design) + design.limiter.memory_size


def _recall(design: Design, ops: Ops, state: Array, pictures: Sequence[Array]) -> tuple[list[Array], Array]:
    return design.vision.recall(ops, pictures, ops.columns(state, _limits_end(design), state_size(design)))


def _chunk_end(design: Design) -> int:
    waiting = (design.head.carried_out - 1) * design.spec.action_size
    return design.inputs.past_size + (waiting + 2 if waiting else 0)


def is_within_chunk(design: Design, state: Array) -> bool:
    """Whether every row of a NumPy state still has actions of its chunk to carry out."""
    return design.head.carried_out > 1 and bool((state[:, _chunk_end(design) - 1] > 0).all())


def parameters(design: Design, ops: Ops, rows: Array, state: Array, pictures: Sequence[Array] = ()) -> Array:
    """Return the head's parameters, in view of the past that the state holds."""
    past_size = design.inputs.past_size
    pictures = _recall(design, ops, state, pictures)[0] if design.vision.memory_size else pictures
    return design.parameters(ops, rows, ops.columns(state, 0, past_size) if past_size else None, pictures)


def step(
    design: Design,
    ops: Ops,
    rows: Array,
    state: Array,
    parameters: Array,
    readings: Readings,
    pictures: Sequence[Array] = (),
) -> Step:
    """Take a step. Where no row needs a new chunk, `parameters` may be None, to spare the network."""
    head, end, chunk = design.head, _chunk_end(design), None
    following = [_next_past(design, ops, rows, state)] if design.inputs.past_size else []
    memory = ops.columns(state, end, _limits_end(design)) if design.limiter.memory_size else None
    if isinstance(head, PlanningHead) and head.carried_out > 1:
        chunk, carried = _advance_chunk(design, head, ops, state, parameters, readings.void)
        if readings.void is not None:  # what was planned on NaN gets no action at later steps either
            first = ops.columns(chunk, 0, 1)
            readings = readings._replace(
                void=ops.apply("choose", ops.apply("equal", first, first), readings.void, first)
            )
        following += carried
        limited = design.limiter.act(ops, lambda ops: head.first_action(ops, chunk), readings, memory)
    else:
        limited = design.limiter.act(ops, lambda ops: head.act(ops, parameters), readings, memory)
    if memory is not None:
        following.append(limited.memory)
    if design.vision.memory_size:
        following.append(_recall(design, ops, state, pictures)[1])
    if following:
        state = ops.concat(following) if len(following) > 1 else following[0]
    return Step(limited.action, state, parameters, chunk, limited.changed)


def probabilities(design: Design, ops: Ops, step: Step) -> dict[str, Array]:
    """Return the probabilities of each choice's labels at a step, before any limit."""
    if step.chunk is not None and isinstance(design.head, PlanningHead):
        return design.head.first_probabilities(ops, step.chunk)
    return design.head.probabilities(ops, step.parameters)


def _advance_chunk(
    design: Design, head: PlanningHead, ops: Ops, state: Array, parameters: Array, void: Array
) -> tuple[Array, list[Array]]:
    """Return the chunk from this step on, and the parts of the next state that belong to it."""
    end, size = _chunk_end(design), design.spec.action_size
    number, left = ops.columns(state, end - 2, end - 1), ops.columns(state, end - 1, end)
    chunk = ops.concat([ops.columns(state, design.inputs.past_size, end - 2), ops.zeros(state, size)])
    on_old = ops.clip(left, 0.0, 1.0)
    on_new = on_old * -1.0 + 1.0
    if parameters is not None:
        new = head.numbered_plan(ops, parameters, number)
        chunk = chunk * on_old + ops.columns(new, 0, head.carried_out * size) * on_new
    if void is not None:
        chunk = chunk + void
    number = number + on_new
    return chunk, [
        ops.columns(chunk, size, head.carried_out * size),
        number * ops.clip(number * -1.0 + float(PLAN_NUMBERS), 0.0, 1.0),
        left + on_new * float(head.carried_out) - 1.0,
    ]


def _next_past(design: Design, ops: Ops, rows: Array, state: Array) -> Array:
    size = design.spec.observation_size
    parts = [ops.columns(rows, 0, size), ops.zeros(rows, 1) + 1.0]
    if kept := design.inputs.past_size - size - 1:
        parts.append(ops.columns(state, 0, kept))
    return ops.concat(parts)

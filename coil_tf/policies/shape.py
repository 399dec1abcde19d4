"""The settings that a design was made with."""

from coil_tf.base.files import Json
from coil_tf.policies.design import Design
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.rotating import inner_head


def hidden_of(design: Design) -> tuple[int, ...]:
    head = inner_head(design.head)
    return (head.width,) * head.blocks if isinstance(head, Flow) else design.encoder.hidden


def shape_of(design: Design) -> Json:
    head = "flow" if isinstance(inner_head(design.head), Flow) else "gaussian"
    return {"history": max(design.inputs.history, design.vision.frames), "head": head, "chunk": design.head.planned}

"""Rows of a log as the networks take them."""

from __future__ import annotations

from typing import NamedTuple

from coil_tf.base.backend import tf


class Batch(NamedTuple):
    """Each field has a row a step. Those that a learner did not ask for are None."""

    observations: tf.Tensor  # raw, and followed by the extras: the policy's input layer encodes them
    actions: tf.Tensor  # amounts in [-1, 1]; a choice as its label's index; with a plan, those of several steps
    rewards: tf.Tensor = None
    next_observations: tf.Tensor = None
    terminals: tf.Tensor = None  # 1 at a true end, and 0 elsewhere, time-outs included
    targets: tf.Tensor = None  # a number a row that the learner worked out, such as a return or a weight
    past: tf.Tensor = None  # as `Inputs` takes it
    pictures: tuple[tf.Tensor, ...] | None = None  # a camera each: uint8 until a step has shifted them

    @property
    def size(self) -> int:
        return len(self.actions)

    def present(self) -> dict[str, tf.Tensor]:
        return {name: field for name, field in self._asdict().items() if field is not None}

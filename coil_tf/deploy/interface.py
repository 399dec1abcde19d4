"""What every export takes and gives, under names that every runtime accepts."""

import keyword
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coil_tf.logs.fields import Camera
from coil_tf.policies import memory
from coil_tf.policies.design import Design
from coil_tf.policies.limits.limiter import FAMILIAR, Readings
from coil_tf.policies.ops import Array, Ops, RawOps
from coil_tf.policies.rows import from_raw

RESERVED = ("observation", "state", "action", "probabilities", "next_state")
LIMITED = "limited"


def safe_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Return each name, changed where TensorFlow would refuse it. Case does not tell its inputs apart."""
    safe, used = {}, {name.lower() for name in taken}
    for name in names:
        changed = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "x"
        while changed.lower() in used or keyword.iskeyword(changed):
            changed += "_"
        safe[name] = changed
        used.add(changed.lower())
    return safe


@dataclass(frozen=True)
class Extra:
    """An input that a caller may leave out."""

    name: str  # the log's
    dtype: str
    row_shape: tuple[int, ...]
    absent: str | int | list[float]  # a row that says nothing


@dataclass(frozen=True)
class Interface:
    design: Design

    @property
    def reserved(self) -> tuple[str, ...]:
        return (*RESERVED, LIMITED) if self.design.limits else RESERVED

    @cached_property
    def extras(self) -> dict[str, Extra]:
        """By their names in an export. A time that the policy does not use is not asked for."""
        extras = self.design.spec.extras
        found = [Extra(category.name, "string", (), "") for category in extras.categories if category != extras.task]
        if extras.clock is not None and self.design.inputs.clock != "none":
            found.append(Extra(extras.clock, "int64", (), 0))
        found += [Extra(mask.name, "float32", (len(mask.labels),), [1.0] * len(mask.labels)) for mask in extras.masks]
        names = safe_names((extra.name for extra in found), self.reserved)
        return {names[extra.name]: extra for extra in found}

    @cached_property
    def cameras(self) -> dict[str, Camera]:
        """By their names in an export. Every call needs them, as uint8."""
        names = safe_names((camera.name for camera in self.design.spec.cameras), [*self.reserved, *self.extras])
        return {names[camera.name]: camera for camera in self.design.spec.cameras}

    @property
    def required(self) -> dict[str, tuple[tuple[int, ...], str]]:
        """The shape of a row and the type of each input that every call needs."""
        size = self.design.spec.observation_size
        vector: dict[str, tuple[tuple[int, ...], str]] = {"observation": ((size,), "float32")} if size else {}
        if self.design.spec.extras.task:
            vector[self.task_name] = ((), "string")
        return vector | {name: (camera.shape, "uint8") for name, camera in self.cameras.items()}

    @property
    def task_name(self) -> str:
        """The input for the task's text, or its index in digits, where the policy has several tasks."""
        return safe_names(["task"], [*self.extras, *self.cameras])["task"]

    @property
    def state_size(self) -> int:
        return memory.state_size(self.design)

    @cached_property
    def part_names(self) -> dict[str, str]:
        """The output for each action column, where there are several with words among them."""
        return safe_names(self.design.spec.action_names, [*self.reserved, *self.extras, *self.cameras])

    @cached_property
    def probability_names(self) -> dict[str, str]:
        choices = self.design.spec.choice_names
        if len(choices) == 1:
            return {choices[0]: "probabilities"}
        return {name: f"probabilities_{self.part_names[name]}" for name in choices}

    def readings(self, ops: RawOps, inputs: Mapping[str, Array]) -> Readings:
        """Return the rows and, for a rule that asks, which of them have no word that the policy does not know."""
        raw = {extra.name: inputs[name] for name, extra in self.extras.items() if name in inputs}
        if task := self.design.spec.extras.task:
            raw[task.name] = inputs[self.task_name]
        observations = (
            inputs["observation"] if "observation" in inputs else ops.zeros(inputs[next(iter(self.cameras))], 0)
        )
        rows, trusted = from_raw(ops, self.design.spec, observations, raw), None
        for category in self.design.spec.extras.categories if FAMILIAR in self.design.limiter.used else ():
            if category.name in raw and category != task:  # an empty word says nothing, which is familiar
                is_known = ops.clip(ops.index_of(raw[category.name], (*category.labels, "")) + 1.0, 0.0, 1.0)
                trusted = is_known if trusted is None else trusted * is_known
        return Readings(rows, trusted, self._void(ops, rows, inputs) if ops.loses_nan else None)

    def _void(self, ops: Ops, rows: Array, inputs: Mapping[str, Array]) -> Array:
        """Return a column with NaN where a row or its past holds one, and else with 0."""
        size, past_size = self.design.spec.input_size, self.design.inputs.past_size
        if "state" in inputs and past_size:
            rows, size = ops.concat([rows, ops.columns(inputs["state"], 0, past_size)]), size + past_size
        if not size:
            return None
        known = ops.affine(ops.apply("equal", rows, rows), np.ones((size, 1), np.float32), np.zeros(1, np.float32))
        return ops.apply("choose", known - float(size), ops.constant(np.nan), ops.constant(0.0))

    def pictures(self, ops: Ops, inputs: Mapping[str, Array]) -> list[Array]:
        return self.design.vision.reduced(ops, [inputs[name] for name in self.cameras])

    def named(self, action: Array) -> dict[str, Array]:
        if isinstance(action, dict):
            return {self.part_names[name]: part for name, part in action.items()}
        return {"action": action}

    def outputs(
        self, ops: Ops, readings: Readings, inputs: Mapping[str, Array], plain: bool = False
    ) -> dict[str, Array]:
        """Return the action, any probabilities, and where limits acted. With a `state`, the next one is among them.

        A `plain` call has no probabilities, and without a state nothing but the action.
        """
        design, spec, rows, pictures = self.design, self.design.spec, readings.rows, self.pictures(ops, inputs)
        if "state" in inputs:
            state = ops.zeros(rows, 1) + inputs["state"]
            parameters = memory.parameters(design, ops, rows, state, pictures)
            step = memory.step(design, ops, rows, state, parameters, readings, pictures)
            outputs = self.named(step.action) | {"state": step.state}
        else:
            parameters = design.parameters(ops, rows, None, pictures)
            limited = design.limiter.act(ops, lambda ops: design.head.act(ops, parameters), readings)
            step = memory.Step(limited.action, None, parameters, None, limited.changed)
            outputs = self.named(step.action)
        if design.limits and ("state" in inputs or not plain):
            outputs[LIMITED] = step.limited
        if not plain and spec.choice_names:
            chances = memory.probabilities(design, ops, step)
            if readings.void is not None:
                chances = {name: own + readings.void for name, own in chances.items()}
            outputs |= {self.probability_names[name]: own for name, own in chances.items()}
        return outputs

"""What every export takes and gives, under names that every runtime accepts."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from coil_tf.policies.design import Design
from coil_tf.policies.ops import Array, Ops, RawOps
from coil_tf.policies.rows import from_raw

RESERVED = ("observation", "state", "action", "probabilities")


def safe_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Each name, changed where TensorFlow would refuse it."""
    safe, used = {}, set(taken)
    for name in names:
        changed = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "x"
        while changed in used:
            changed += "_"
        safe[name] = changed
        used.add(changed)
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

    @cached_property
    def extras(self) -> dict[str, Extra]:
        """By their names in an export. A time that the policy does not use is not asked for."""
        extras = self.design.spec.extras
        found = [Extra(category.name, "string", (), "") for category in extras.categories]
        if extras.clock is not None and self.design.inputs.clock != "none":
            found.append(Extra(extras.clock, "int64", (), 0))
        found += [Extra(mask.name, "float32", (len(mask.labels),), [1.0] * len(mask.labels)) for mask in extras.masks]
        names = safe_names((extra.name for extra in found), RESERVED)
        return {names[extra.name]: extra for extra in found}

    @cached_property
    def part_names(self) -> dict[str, str]:
        """The output for each action column, where there are several with words among them."""
        return safe_names(self.design.spec.action_names, [*RESERVED, *self.extras])

    @cached_property
    def probability_names(self) -> dict[str, str]:
        choices = self.design.spec.choice_names
        if len(choices) == 1:
            return {choices[0]: "probabilities"}
        return {name: f"probabilities_{self.part_names[name]}" for name in choices}

    def rows(self, ops: RawOps, inputs: Mapping[str, Array]) -> Array:
        raw = {extra.name: inputs[name] for name, extra in self.extras.items() if name in inputs}
        return from_raw(ops, self.design.spec, inputs["observation"], raw)

    def named(self, action: Array) -> dict[str, Array]:
        if isinstance(action, dict):
            return {self.part_names[name]: part for name, part in action.items()}
        return {"action": action}

    def outputs(self, ops: Ops, rows: Array, probabilities: bool = True) -> dict[str, Array]:
        head, parameters = self.design.head, self.design.parameters(ops, rows)
        outputs = self.named(head.act(ops, parameters))
        if probabilities:
            outputs |= {self.probability_names[name]: p for name, p in head.probabilities(ops, parameters).items()}
        return outputs

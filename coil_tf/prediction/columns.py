"""Which of a table's columns hold a policy's inputs, and which only say what row it is."""

import re
from dataclasses import dataclass, field

import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import in_number_order
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Field, Mask
from coil_tf.logs.tables import times
from coil_tf.schema import names
from coil_tf.schema.matching import columns_like, units_differ

ID = re.compile(r"(^|_)(id|uuid)$|^(index|row|time|timestamp|date|datetime)$")


@dataclass
class Columns:
    """By the policy's names, the table's. A vector is in one column, or in a column for each value."""

    numbers: dict[str, list[str]] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)
    masks: dict[str, list[str]] = field(default_factory=dict)
    time: list[str] = field(default_factory=list)
    series: list[str] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)  # repeated beside the actions
    other_units: dict[str, str] = field(default_factory=dict)


def find(sample: dict[str, pa.Array], spec: Spec, given_time: str | None) -> Columns:
    """`sample` has the first rows of every column."""
    found = Columns()
    exact = {part.name for part in (*spec.fields, *spec.extras.fields)} | set(spec.action_names)
    loose = [name for name in sample if name not in exact]  # `T [K]` must not stand in for a missing `T [°C]` as well

    def called(name: str) -> list[str]:
        return [name] if name in sample else _spelled_like(name, loose)

    for part in spec.fields:
        found.numbers[part.name] = called(part.name) or _numbered(part, loose, len(spec.fields) == 1)
    if missing := [name for name, columns in found.numbers.items() if not columns]:
        raise CoilError(
            f"lacks {listed(missing)}, which the policy needs; add {'it' if len(missing) == 1 else 'them'}, "
            f"or rename among {listed(sample)}"
        )
    found.other_units = {name: own[0] for name, own in found.numbers.items() if units_differ(name, own[0])}
    found.words = {category.name: own[0] for category in spec.extras.categories if (own := called(category.name))}
    found.masks = {mask.name: own for mask in spec.extras.masks if (own := _mask_columns(mask, list(sample)))}

    inputs = {name for columns in (*found.numbers.values(), *found.masks.values()) for name in columns}
    rest = {name: column for name, column in sample.items() if name not in inputs and name not in spec.action_names}
    found.time = _time_columns(rest, spec, given_time)
    ids = [own[0] for name in spec.habits.get("series", ()) if (own := called(name))]
    found.series = list(dict.fromkeys([*ids, *names.called(rest, names.EPISODE), *names.called(rest, names.STREAM)]))
    telling = {*found.time, *found.series, *names.called(rest, names.STEP)}
    found.shown = [name for name in rest if name in telling or ID.search(names.plain(name))]
    return found


def _spelled_like(name: str, columns: list[str]) -> list[str]:
    found = columns_like(name, columns)
    if len(found) > 1:
        raise CoilError(f"any of {listed(found)} could be {name}; give the right one that very name")
    return found


def _numbered(part: Field, columns: list[str], only_field: bool) -> list[str]:
    """`pos_0` and `pos_1` for a `pos` of two. A log of arrays has one field, which goes by any usual name."""
    own = names.plain(part.name)
    for stem in (own, *(names.OBSERVATION if only_field and own in names.OBSERVATION else ())):
        whole = [name for name in columns if names.plain(name) == stem]
        parts = [name for name in columns if re.fullmatch(rf"{re.escape(stem)}(_?\d+)+", names.plain(name))]
        if len(whole) == 1 or len(parts) == part.size:
            return whole or in_number_order(parts)
    return []


def _mask_columns(mask: Mask, columns: list[str]) -> list[str]:
    own = [[name] if name in columns else _spelled_like(name, columns) for name in mask.columns]
    if not any(own):
        return _numbered(Field(mask.name, len(mask.labels)), columns, False)
    if not all(own):
        raise CoilError(f"lacks {mask.columns[own.index([])]}; give all of the mask's columns, or none")
    return [found[0] for found in own]


def _time_columns(sample: dict[str, pa.Array], spec: Spec, given: str | None) -> list[str]:
    logged = (spec.habits.get("times") or {}).get("names", [])
    if not given and logged and all(name in sample for name in logged):
        return times.find_columns({name: sample[name] for name in logged}, None) or times.find_columns(sample, None)
    return times.find_columns(sample, given)

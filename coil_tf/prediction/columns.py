"""Which of a table's columns hold a policy's inputs, and which only say what row it is."""

import re
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import in_number_order
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import TASK_KEYS, Field, Mask
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import times
from coil_tf.logs.tables.cells import CellError, holds_vectors
from coil_tf.logs.tables.cells.kinds import Sample
from coil_tf.logs.tables.roles import candidates
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import names
from coil_tf.schema.clock import Clock
from coil_tf.schema.matching import find, units_differ

ID = re.compile(r"(^|_)(id|uuid)$|^(index|row|time|timestamp|date|datetime)$")


@dataclass(frozen=True)
class Columns:
    """By the policy's names, the table's. A vector is in one column, or in a column for each value."""

    numbers: dict[str, list[str]]
    words: dict[str, str]
    masks: dict[str, list[str]]
    cameras: dict[str, str]
    actions: dict[str, str]  # those that the table has: what the operator did

    @property
    def other_units(self) -> dict[str, str]:
        return {name: own[0] for name, own in self.numbers.items() if units_differ(name, own[0])}


def columns_for(spec: Spec, offered: list[str]) -> Columns:
    wanted = [part.name for part in spec.fields] + [category.name for category in spec.extras.categories]
    found = find([*wanted, *(name for mask in spec.extras.masks for name in mask.columns)], offered, spec.action_names)
    for name, own in ((name, own) for name, own in found.items() if len(own) > 1):
        raise CoilError(f"any of {listed(own)} could be {name}; give the right one that very name")
    exact = {*wanted, *spec.action_names}
    loose = [name for name in offered if name not in exact]
    numbers = {part.name: found[part.name] or _numbered(part, loose, len(spec.fields) == 1) for part in spec.fields}
    if missing := [name for name, columns in numbers.items() if not columns]:
        raise CoilError(
            f"lacks {listed(missing)}, which the policy needs; add {'it' if len(missing) == 1 else 'them'}, "
            f"or rename among {listed(offered)}"
        )
    words = {category.name: found[category.name][0] for category in spec.extras.categories if found[category.name]}
    if (task := spec.extras.task) and task.name not in words:
        if not (keys := [key for key in TASK_KEYS if key in offered]):
            raise task.refusal()
        words[task.name] = keys[0]
    masks = {mask.name: own for mask in spec.extras.masks if (own := _mask_columns(mask, found, offered))}
    pictures = find([camera.name for camera in spec.cameras], loose)
    for name in (name for name, own in pictures.items() if len(own) != 1):
        raise CoilError(f"lacks the pictures {name}, which the policy needs; add a column with their files' names")
    inputs = {*words.values(), *(name for own in (*numbers.values(), *masks.values()) for name in own)}
    logged = find(spec.action_names, [name for name in offered if name not in inputs])
    actions = {name: own[0] for name, own in logged.items() if len(own) == 1}
    return Columns(numbers, words, masks, {name: own[0] for name, own in pictures.items()}, actions)


def roles_for(spec: Spec, sample: Sample, options: ReadOptions) -> Roles:
    """The roles under which the reader takes a policy's inputs, and what says which row is which."""
    found, schema = columns_for(spec, list(sample)), spec.schema
    parts = [(found.numbers[part.name], part.size) for part in spec.fields]
    parts += [(found.masks[mask.name], len(mask.labels)) for mask in spec.extras.masks if mask.name in found.masks]
    sizes = {name: size // len(own) for own, size in parts for name in own}
    cameras = tuple(found.cameras.values())
    rest = [name for name in sample if name not in sizes and name not in (*spec.action_names, *cameras)]
    time = _time_columns({name: sample[name] for name in rest}, schema.clock, options.time)
    ids = schema.ids_among([*rest, *(name for name in sizes if name in schema.series)])
    steps = [own[0] for own in find(schema.options().get("step", ()), rest).values() if own]
    steps = steps or names.called(rest, names.STEP)
    shown = tuple(name for name in rest if name in {*time, *ids, *steps} or ID.search(names.plain(name)))
    shown += tuple(name for name in found.actions.values() if name not in shown and not holds_vectors(sample[name]))
    words = tuple(found.words.values())
    roles = Roles(sample, options, episode=tuple(ids), time=tuple(time), categories=words, shown=shown, sizes=sizes)
    unused = roles.but(left_out=dict.fromkeys((name for name in rest if name not in {*time, *ids, *words}), ""))
    watched = candidates.labels(unused, True) if time and not ids else ()
    counters = () if time else (*steps[:1], *candidates.counters(unused))
    return roles.but(observation=tuple(sizes), cameras=cameras, watched=watched, counters=counters)


def _numbered(part: Field, columns: list[str], only_field: bool) -> list[str]:
    """`pos_0` and `pos_1` for a `pos` of two. A log of arrays has one field, which goes by any usual name."""
    own = names.plain(part.name)
    for stem in (own, *(names.OBSERVATION if only_field and own in names.OBSERVATION else ())):
        whole = [name for name in columns if names.plain(name) == stem]
        parts = [name for name in columns if re.fullmatch(rf"{re.escape(stem)}(_?\d+)+", names.plain(name))]
        if len(whole) == 1 or len(parts) == part.size:
            return whole or in_number_order(parts)
    return []


def _mask_columns(mask: Mask, found: dict[str, list[str]], offered: list[str]) -> list[str]:
    own = [found[name] for name in mask.columns]
    if not any(own):
        return _numbered(Field(mask.name, len(mask.labels)), offered, False)
    if not all(own):
        raise CoilError(f"lacks {mask.columns[own.index([])]}; give all of the mask's columns, or none")
    return [found[0] for found in own]


def _time_columns(sample: dict[str, pa.Array], clock: Clock | None, given: str | None) -> list[str]:
    logged = [own[0] for own in find(clock.columns, sample).values() if own] if clock and not given else []
    if clock and logged and len(logged) == len(clock.columns):
        with suppress(CellError):
            times.TimeColumn(logged, clock).add([sample[name][:1] for name in logged])
            return logged
    found = times.find_columns(sample, given)
    undated = len(found) == 1 and not given and times.is_elapsed(found[0], sample[found[0]])
    return [] if undated else found

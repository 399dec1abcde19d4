"""A newer log's episodes in a policy's columns, words and labels, all matched by name."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.data.store import write_store
from coil_tf.logs.fields import UNKNOWN, Field, Label, column_names, with_starts
from coil_tf.logs.log import Block, Log, starts_of
from coil_tf.policies.actor import Actor
from coil_tf.prediction.answering import Tally, open_closed_masks
from coil_tf.prediction.new_log import NewLog
from coil_tf.schema import names
from coil_tf.schema.matching import UNSEEN, find, units_differ, word_index


@dataclasses.dataclass
class Aligned:
    """In `dataset`, a label that the policy lacks is replaced by its first."""

    dataset: Dataset
    action_places: list[int]  # of the policy's actions among the log's
    unfamiliar: Tally
    unseen_words: Tally
    other_units: dict[str, str]  # by the policy's name, the log's
    absent: list[str]  # words and times that the policy takes, and the log lacks
    replayable: np.ndarray  # the episodes in which the policy has every label that was chosen


def align(new: NewLog, actor: Actor, folder: Path) -> Aligned:
    assert new.dataset is not None
    dataset, spec, own = new.dataset, actor.spec, new.dataset.spec
    try:
        places, other_units = _observation_places(spec.fields, own.fields)
        action_places = _action_places(spec, own)
        if set(spec.cameras) - set(own.cameras):
            raise CoilError("lacks the policy's cameras; give a log with pictures of the same names and sizes")
    except CoilError as error:
        error.path = error.path or new.origin
        raise
    other_unit = np.array([part.name in other_units for part in spec.fields for _ in range(part.size)], bool)
    words, cameras = [c.name for c in spec.extras.categories], [own.cameras.index(camera) for camera in spec.cameras]
    unfamiliar, unseen_words, replayable = Tally(), Tally(), []

    def blocks() -> Iterator[Block]:
        for block in dataset.blocks():
            observations, extras = block.observations[:, places], _extras(block, spec, own)
            unseen = extras[:, : len(words)] == UNSEEN
            extras[:, : len(words)][unseen] = UNKNOWN
            closed = open_closed_masks(rows := np.column_stack([observations, extras]), spec)
            causes = np.column_stack([actor.design.inputs.outside(observations) | other_unit, unseen, closed])
            unfamiliar.add([*column_names(spec.fields), *words, *(mask.name for mask in spec.extras.masks)], causes)
            unseen_words.add(words, unseen)
            logged = list(own.decoded(block.actions).values())
            actions = np.column_stack(
                [
                    stored_action(logged[place], spec, name)
                    for name, place in zip(spec.action_names, action_places, strict=True)
                ]
            )
            replayable.append(~np.logical_or.reduceat(np.isnan(actions).any(1), starts_of(block.lengths)))
            shots = (tuple(shot[index] for index in cameras) for shot in block.pictures or ())
            yield dataclasses.replace(
                block,
                observations=observations,
                extras=rows[:, len(places) :],
                actions=np.nan_to_num(actions),
                final_observations=None,
                pictures=shots if cameras else None,
            )

    log = Log(
        blocks, spec.fields, spec.action_names, spec.labels, extras=spec.extras, choices_by_name=spec.choices,
        costs=dataset.costs, ends_known=dataset.ends_known, cameras=spec.cameras,
    )  # fmt: skip
    write_store(log, folder, dataset.name, dataset.source)
    known = [category.name for category in own.extras.categories]
    absent = [name for name in words if _places([name], known) == [None]]
    absent += ["times"] if actor.design.inputs.clock != "none" and own.extras.clock is None else []
    whole = np.flatnonzero(np.concatenate(replayable))
    return Aligned(Dataset(folder), action_places, unfamiliar, unseen_words, other_units, absent, whole)


def stored_action(values: np.ndarray, spec: Spec, name: str) -> np.ndarray:
    """Amounts or labels as a dataset with `spec` holds them, with NaN for what is not among its labels."""
    labels = spec.labels_of(name)
    if not labels:
        return values.astype(np.float32) if values.dtype.kind != "U" else np.full(len(values), np.nan)
    different, inverse = np.unique(values, return_inverse=True)
    indices = np.array([_label_index(labels, value) for value in different.tolist()])
    stored = np.arange(len(labels)) if spec.discrete or name in spec.worded else np.array(labels)
    return np.asarray(np.where(indices < 0, np.nan, stored[indices.clip(0)])[inverse])


def _label_index(labels: tuple[Label, ...], value: Label | float) -> int:
    if value in labels:
        return labels.index(value)
    return int(word_index(tuple(map(str, labels)), str(value)))


def _places(wanted: Sequence[str], among: Sequence[str]) -> list[int | None]:
    found = find(wanted, among)
    return [among.index(found[name][0]) if len(found[name]) == 1 else None for name in wanted]


def _observation_places(wanted: tuple[Field, ...], fields: tuple[Field, ...]) -> tuple[np.ndarray, dict[str, str]]:
    """Where each of the policy's values is among the log's, and the fields that come in another unit."""
    places, size = _places([part.name for part in wanted], [part.name for part in fields]), len(column_names(wanted))
    unnamed = any(_is_unnamed([part.name for part in side], names.OBSERVATION) for side in (wanted, fields))
    if None in places and unnamed and size == len(column_names(fields)):
        return np.arange(size), {}
    starts, columns, other_units = list(with_starts(fields)), list[int](), {}
    for part, place in zip(wanted, places, strict=True):
        if place is None:
            among = listed(own.name for own in fields)
            raise CoilError(f"lacks {part.name}, which the policy needs; add it, or rename among {among}")
        own, start = starts[place]
        if own.size != part.size:
            raise CoilError(f"has {own.size} values in {own.name}, not {part.size}; give a log of the policy's system")
        columns += range(start, start + own.size)
        if units_differ(part.name, own.name):
            other_units[part.name] = own.name
    return np.array(columns, np.int64), other_units


def _action_places(spec: Spec, own: Spec) -> list[int]:
    places = _places(spec.action_names, own.action_names)
    if None not in places:
        return [place for place in places if place is not None]
    if spec.action_size == own.action_size and any(_is_unnamed(s.action_names, names.ACTION) for s in (spec, own)):
        return list(range(spec.action_size))
    raise CoilError(
        f"has the actions {listed(own.action_names)}, where the policy has {listed(spec.action_names)}; rename them"
    )


def _is_unnamed(columns: Sequence[str], usual: tuple[str, ...]) -> bool:
    """`obs_0` or `action[1]` says only where a value stands, so such columns are matched by order."""
    return all(names.plain(name).rstrip("0123456789_") in usual for name in columns)


def _extras(block: Block, spec: Spec, own: Spec) -> np.ndarray:
    assert block.extras is not None
    extras = np.tile(np.array(spec.extras.absent, np.float32), (len(block.actions), 1))
    for column, category in enumerate(spec.extras.categories):
        [place] = _places([category.name], [other.name for other in own.extras.categories])
        if place is not None:
            codes = [word_index(category.labels, word) for word in own.extras.categories[place].labels]
            extras[:, column] = np.array([*codes, UNKNOWN])[block.extras[:, place].astype(int)]
    if spec.extras.clock is not None and own.extras.clock is not None:
        extras[:, len(spec.extras.categories)] = block.extras[:, len(own.extras.categories)]
    theirs = _mask_columns(own)
    for key, column in _mask_columns(spec).items():
        if key in theirs:
            extras[:, column] = block.extras[:, theirs[key]]
    return extras


def _mask_columns(spec: Spec) -> dict[tuple[str, Label], int]:
    """By action and label, the column among the extras."""
    keys = [(names.plain(mask.action), label) for mask in spec.extras.masks for label in mask.labels]
    return {key: column for column, key in enumerate(keys, spec.extras.size - len(keys))}

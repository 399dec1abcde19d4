"""Which action columns are choices, and among which labels."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.data.spaces import ActionColumn
from coil_tf.logs.fields import Label
from coil_tf.logs.log import Block, Log
from coil_tf.schema.hints import ID, looks_like_ids, says

MOST_GUESSED_ACTIONS = 64


def settle_labels(log: Log, space: list[ActionColumn]) -> None:
    """For an action of one column."""
    if log.labels and log.discrete is False:
        if isinstance(log.labels[0], str):
            raise CoilError(f"the actions are words ({listed(log.labels)}), not continuous; number them in the log")
        _map_actions(log, np.arange(len(log.labels)), np.array(log.labels))
        log.labels = ()
    if log.labels or log.discrete is False:
        return
    masked = _masked_labels(log, log.action_names[0])
    log.discrete = True if masked else log.discrete
    if log.discrete is None and log.schema.columns and _are_ids(log, 0):
        log.discrete = True
        said = log.notes if says(ID, log.action_names[0]) else log.warnings
        said.append(f"Took {log.action_names[0]} as ids to choose among; --action-type continuous overrides that.")
    values = _whole_values(log, [0], limits.DISCRETE_ACTIONS if log.discrete else MOST_GUESSED_ACTIONS).get(0)
    if values is None and log.discrete:
        raise CoilError(
            f"discrete actions must be at most {limits.DISCRETE_ACTIONS:,} different whole numbers; "
            "pass --action-type continuous, or check --action and --env"
        )
    if values is None:
        return
    guessed = log.discrete is None
    if guessed and not _look_like_choices(values):
        log.notes.append("Took the whole-numbered actions as continuous; --action-type discrete overrides that.")
        return
    if guessed:
        log.notes.append(f"Took the actions {listed(values)} as discrete; --action-type continuous overrides that.")
    if len(space) == 1 and space[0].whole:
        log.choices = range(int(space[0].low), int(space[0].high) + 1)
    values = np.union1d(values, np.array(masked, np.int64))
    if 0 < len(log.choices) <= limits.DISCRETE_ACTIONS:
        values = np.union1d(values, log.choices)
    _map_actions(log, values, np.arange(len(values)))
    log.labels = tuple(values.tolist())


def settle_choices(log: Log, space: list[ActionColumn], action_type: str | None) -> None:
    """For an action of several columns. A choice among numbers is stored as it was logged, so no row changes."""
    words = {name: labels for name, labels in log.choices_by_name.items() if isinstance(labels[0], str)}
    if action_type == "continuous":
        if words:
            raise CoilError(f"the actions in {listed(words)} are words, not continuous; leave out --action-type")
        log.choices_by_name = {}
        return
    choices, guessed = dict(log.choices_by_name), []
    settled = {*words, *log.spellings} & set(choices)  # their values need no pass over the log
    unsettled = [index for index, name in enumerate(log.action_names) if name not in settled]
    whole = _whole_values(log, unsettled, limits.DISCRETE_ACTIONS if log.discrete else MOST_GUESSED_ACTIONS)
    if log.discrete is None and log.schema.columns and (ids := [index for index in unsettled if _are_ids(log, index)]):
        whole |= _whole_values(log, ids, limits.DISCRETE_ACTIONS)
        guessed = [log.action_names[index] for index in ids]
        choices |= {log.action_names[index]: tuple(whole[index].tolist()) for index in ids}
    for index, name in enumerate(log.action_names):
        if name in settled:
            continue
        declared = [*choices.get(name, ()), *_masked_labels(log, name)]
        declared += space[index].labels if len(space) == len(log.action_names) else ()
        values = whole.get(index)
        if values is None and action_type == "discrete":
            most = f"at most {limits.DISCRETE_ACTIONS:,} different whole numbers"
            raise CoilError(f"{name} is not {most}, as a choice must be; leave out --action-type")
        if values is None or len(declared) > limits.DISCRETE_ACTIONS:
            continue
        if not declared and action_type != "discrete":
            if space or log.discrete is False or len(values) < 2 or not _look_like_choices(values):
                continue
            guessed.append(name)
        choices[name] = tuple(sorted({*values.tolist(), *declared}))
    if guessed:
        log.notes.append(f"Took {listed(guessed)} as choices; --action-type continuous overrides that.")
    log.choices_by_name = {name: choices[name] for name in log.action_names if name in choices}


def _are_ids(log: Log, column: int) -> bool:
    described = next((own for own in log.schema.columns if own.name == log.action_names[column]), None)
    if not described or described.low is None or described.low % 1 or (described.high or 0) % 1:
        return False
    first = next(iter(log.blocks())).actions[:, column]
    return looks_like_ids(described.name, first) and column in _whole_values(log, [column], limits.DISCRETE_ACTIONS)


def _masked_labels(log: Log, action_name: str) -> list[Label]:
    return [label for mask in log.extras.masks if mask.action == action_name for label in mask.labels]


def _whole_values(log: Log, columns: list[int], most: int) -> dict[int, np.ndarray]:
    """The different values of each of these action columns that holds few, and only whole numbers."""
    found = dict.fromkeys(columns, np.empty(0))
    for block in log.blocks():
        for index in list(found):
            column = block.actions[:, index]
            values = np.union1d(found.pop(index), column[np.isfinite(column)])  # the store names the rest
            if len(values) <= most and (values == np.rint(values)).all() and (np.abs(values) <= 2**53).all():
                found[index] = values
        if not found:
            break
    return {index: values.astype(np.int64) for index, values in found.items() if len(values)}


def _look_like_choices(values: np.ndarray) -> bool:
    """Choices are numbered from 0 or 1 with few gaps, or are -1, 0 and 1; 20, 30, 40 are amounts."""
    return bool((values[0] in (0, 1) and values[-1] < 3 * len(values)) or values.tolist() == [-1, 0, 1])


def _map_actions(log: Log, old: np.ndarray, new: np.ndarray) -> None:
    source = log.blocks

    def blocks() -> Iterator[Block]:
        for block in source():
            mapped = new[np.searchsorted(old, block.actions).clip(max=len(old) - 1)]
            yield dataclasses.replace(block, actions=np.where(np.isfinite(block.actions), mapped, block.actions))

    log.blocks = blocks

"""One choice that a table writes as a flag for each label. Learned apart, the flags would give none or several."""

import dataclasses
import os
import re
from collections.abc import Iterator

import numpy as np

from coil_tf.base.text import listed
from coil_tf.base.trees import natural
from coil_tf.logs.log import Block, Log
from coil_tf.logs.options import ReadOptions

FEWEST_FLAGS, FEWEST_ROWS = 3, 20  # two may be opposites by chance
BITS = ((0, 1), (0, 0), (1, 1))  # the ranges of a flag


def settle_one_hot(log: Log, options: ReadOptions) -> None:
    """Replace action columns of which exactly one is set in every row by one column of their names."""
    as_they_are = options.action_type == "continuous" or options.env or options.action_low or options.action_high
    if as_they_are or log.extras.masks or log.schema.named("action") != log.action_names:
        return
    flags = [
        c.name for c in log.schema.columns if c.role == "action" and (c.type == "flags" or (c.low, c.high) in BITS)
    ]
    stems = {name: re.sub(r"[^\W_]+\W*$", "", name) for name in flags}
    groups = [flags, *([name for name in flags if stems[name] == stem] for stem in dict.fromkeys(stems.values()))]
    if options.fitted:  # the run's log has settled it
        groups = [list(options.fitted.one_hot)] if set(options.fitted.one_hot) <= set(flags) else []
    for group in groups:
        prefix = re.sub(r"[^\W_]*$", "", os.path.commonprefix(group))
        if len(group) >= FEWEST_FLAGS and _exactly_one(log, group, 1 if options.fitted else FEWEST_ROWS):
            return _join(log, sorted(group, key=natural), prefix)


def _exactly_one(log: Log, names: list[str], fewest_rows: int) -> bool:
    columns, rows = [log.action_names.index(name) for name in names], 0
    for block in log.blocks():
        flags = block.actions[slice(None) if block.acted is None else block.acted][:, columns]
        if not np.isin(flags, (0, 1)).all() or (flags.sum(1) != 1).any():
            return False
        rows += len(flags)
    return rows >= fewest_rows


def _join(log: Log, names: list[str], prefix: str) -> None:
    source, columns = log.blocks, [log.action_names.index(name) for name in names]
    others = [index for index in range(len(log.action_names)) if index not in columns]
    name, labels = re.sub(r"[\W_]+$", "", prefix) or "action", tuple(own.removeprefix(prefix) or own for own in names)
    while name in (log.action_names[index] for index in others):
        name += "_"

    def blocks() -> Iterator[Block]:
        for block in source():
            actions = np.column_stack([block.actions[:, others], block.actions[:, columns].argmax(1)])
            yield dataclasses.replace(block, actions=actions)

    log.blocks, log.action_names = blocks, (*(log.action_names[index] for index in others), name)
    log.spellings = {own: words for own, words in log.spellings.items() if own not in names}
    choices = {own: known for own, known in log.choices_by_name.items() if own not in names} | {name: labels}
    log.labels, log.choices_by_name = ((), choices) if others else (labels, {})
    log.schema = dataclasses.replace(log.schema, one_hot=tuple(names))
    log.notes.append(f"Took {listed(names, 6)} as one choice, {name}, since exactly one of them is set in each row.")

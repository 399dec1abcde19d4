"""The tasks of a robot dataset: whether they can be an input, and how they become one."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from coil_tf.base import limits
from coil_tf.base.text import counted, listed
from coil_tf.logs.fields import UNKNOWN, Task
from coil_tf.logs.log import Block, Log, Remarks, note, warning
from coil_tf.logs.options import ReadOptions
from coil_tf.schema.matching import spelling_aside

NAME = "task"
NOT_TOLD = "The policy is not told the task"


def choose_task(
    name: str, texts: Mapping[int, str], episodes: Sequence[Iterable[int]], options: ReadOptions
) -> tuple[Task | None, Remarks]:
    """Return the input for tasks with these `texts` by index, given the indices that each episode has.

    One task needs no input. Texts that seldom repeat can have none, since each would be learned from one episode.
    A later log keeps its tasks, however few, for the policy that takes them.
    """
    spellings: dict[str, str] = {}
    used = sorted({index for own in episodes for index in own if texts[index]})
    label_of = {index: spellings.setdefault(spelling_aside(texts[index]), texts[index]) for index in used}
    labels = tuple(spellings.values())
    if len(labels) < (1 if options.fitted else 2):
        return None, Remarks()
    by_episode = [{label_of[index] for index in own if index in label_of} for own in episodes]
    counts = collections.Counter(label for own in by_episode for label in own)
    repeating = [all(counts[label] > 1 for label in own) for own in by_episode if own]
    if len(labels) > limits.CATEGORIES or (np.mean(repeating) < 0.5 and not options.fitted):
        return None, warning(
            f"{NOT_TOLD}: there are {len(labels):,} different texts for {counted(len(repeating), 'episode')}, and it "
            "reads no free text. If they ask for different things, give all episodes of a task one text."
        )
    shown = listed((f"{index} ({label[:50]})" for index, label in label_of.items()), 6)
    said = f"There are {counted(len(labels), 'task')}: {shown}. Each call gives one as {name!r}, by text or index."
    return Task(name, labels, tuple(label_of.items())), note(said)


def places_of(task: Task, indices: Iterable[int]) -> np.ndarray:
    """Return the place of each index's label, or UNKNOWN for one that has no text."""
    places = task.by_index
    return np.array([places.get(str(index), UNKNOWN) for index in indices], np.float32)


def add_task(log: Log, task: Task, places: np.ndarray) -> None:
    """Make the task the log's first extra. `places` has a value for each of its steps."""
    source = log.blocks

    def blocks() -> Iterator[Block]:
        start = 0
        for block in source():
            stop = start + len(block.actions)
            others = [] if block.extras is None else [block.extras]
            yield dataclasses.replace(block, extras=np.column_stack([places[start:stop], *others]))
            start = stop

    log.blocks, log.extras = blocks, dataclasses.replace(log.extras, categories=(task, *log.extras.categories))


def replace_by_task(log: Log, column: int, task: Task, places: np.ndarray) -> None:
    """Put the task in the place of one of the log's categories. `places` has a value for each of that one's labels."""
    source, categories, lookup = log.blocks, list(log.extras.categories), np.append(places, UNKNOWN)

    def blocks() -> Iterator[Block]:
        for block in source():
            assert block.extras is not None
            block.extras[:, column] = lookup[block.extras[:, column].astype(int)]
            yield block

    categories[column] = task
    log.blocks, log.extras = blocks, dataclasses.replace(log.extras, categories=tuple(categories))

"""The named parts of a log's rows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json
from coil_tf.base.text import listed
from coil_tf.schema.matching import UNKNOWN, word_index

Label = int | str
LONGEST_SIDE = 128
TASK_KEYS = ("task", "task_index", "language_instruction")  # any of these may carry a call's task


@dataclass(frozen=True)
class Field:
    """A named run of observation columns: a table's column, or a key of a Dict space."""

    name: str
    size: int


def column_names(fields: tuple[Field, ...]) -> list[str]:
    return [f.name if f.size == 1 else f"{f.name}[{i}]" for f in fields for i in range(f.size)]


def with_starts(fields: tuple[Field, ...]) -> Iterator[tuple[Field, int]]:
    """Each field with its first column."""
    return zip(fields, itertools.accumulate((field.size for field in fields), initial=0), strict=False)


@dataclass(frozen=True)
class Category:
    """An input in words. Its one column holds an index into `labels`."""

    name: str
    labels: tuple[str, ...]

    def index_of(self, word: str) -> float:
        """Return the word's place among the labels, or UNKNOWN for a gap, or UNSEEN."""
        return word_index(self.labels, word)


@dataclass(frozen=True)
class Task(Category):
    """What the robot is asked to do. Every call must say it, by its text or by its index in the log."""

    indices: tuple[tuple[int, str], ...] = ()  # each with its label

    @property
    def by_index(self) -> dict[str, int]:
        """Each index as text, with its label's place."""
        return {str(index): self.labels.index(label) for index, label in self.indices}

    def index_of(self, word: str) -> float:
        place = super().index_of(word)
        return place if place >= 0 else self.by_index.get(word.strip().removesuffix(".0"), place)

    def with_labels(self, labels: tuple[str, ...]) -> "Task":
        """Return the task input with more labels. Its own keep their indices, and the others get the next ones."""
        further = [label for label in labels if label not in self.labels]
        return Task(self.name, labels, (*self.indices, *enumerate(further, max(self.indices)[0] + 1)))

    def refusal(self, word: str | None = None) -> CoilError:
        """Return the error for a call that gives no task, or one that the log did not have."""
        problem = f"the policy has not learned the task {word!r:.80}" if word else "the policy must be told its task"
        known = listed((f"{index} ({label[:50]})" for index, label in self.indices), 6)
        return CoilError(f"{problem}; give {self.name!r} as the text or the index of one of {known}")


@dataclass(frozen=True)
class Mask:
    """Which of an action's `labels` are allowed: a column for each, holding 1 or 0."""

    name: str  # of the one list-valued column or key, or what the columns' names share
    action: str
    labels: tuple[Label, ...]
    columns: tuple[str, ...] = ()  # the log's names, if it has a column a label


@dataclass(frozen=True)
class Camera:
    """Pictures of uint8 [height, width, channels], as the log has them and as a policy takes them."""

    name: str
    height: int
    width: int
    channels: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, self.channels

    @property
    def factor(self) -> int:
        """Large pictures are stored, and seen, as the means of squares of this side."""
        return min(math.ceil(max(self.height, self.width) / LONGEST_SIDE), self.height, self.width)

    @property
    def reduced_shape(self) -> tuple[int, int, int]:
        return self.height // self.factor, self.width // self.factor, self.channels

    def reduced(self, pictures: np.ndarray) -> np.ndarray:
        """For [rows, height, width, channels]. The last rows and columns, which fill no square, are dropped."""
        (height, width, channels), factor = self.reduced_shape, self.factor
        if factor == 1:
            return pictures
        squares = pictures[:, : height * factor, : width * factor].reshape(-1, height, factor, width, factor, channels)
        return np.asarray(np.rint(squares.sum(2, np.float32).sum(3) / factor**2), np.uint8)


@dataclass(frozen=True)
class Extras:
    """The inputs that a caller may leave out, and the task. Their columns follow the observation's, in this order."""

    categories: tuple[Category, ...] = ()
    clock: str | None = None  # the name of the times. Its one column holds hours since Monday 00:00, on the wall clock
    masks: tuple[Mask, ...] = ()

    @property
    def task(self) -> Task | None:
        return next((category for category in self.categories if isinstance(category, Task)), None)

    @property
    def fields(self) -> tuple[Field, ...]:
        clock = [Field(self.clock, 1)] if self.clock is not None else []
        masks = [Field(mask.name, len(mask.labels)) for mask in self.masks]
        return (*(Field(category.name, 1) for category in self.categories), *clock, *masks)

    @property
    def size(self) -> int:
        return sum(field.size for field in self.fields)

    @property
    def absent(self) -> list[float]:
        """The columns of a row that has none of them: nothing is known, and everything is allowed."""
        allowed = [1.0 for mask in self.masks for _ in mask.labels]
        return [UNKNOWN] * (self.size - len(allowed)) + allowed

    @classmethod
    def from_json(cls, content: Json) -> "Extras":
        categories = map(_category_from_json, content["categories"])
        masks = (
            Mask(str(m["name"]), str(m["action"]), tuple(m["labels"]), tuple(m["columns"])) for m in content["masks"]
        )
        return cls(tuple(categories), content["clock"], tuple(masks))


def _category_from_json(content: Json) -> Category:
    name, labels = str(content["name"]), tuple(map(str, content["labels"]))
    if "indices" not in content:
        return Category(name, labels)
    indices = tuple((int(index), str(label)) for index, label in content["indices"])
    if not {label for _, label in indices} <= set(labels):
        raise ValueError("a task's index has no text")
    return Task(name, labels, indices)

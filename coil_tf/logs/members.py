"""The arrays of an observation or an action, and what each holds: numbers, words or neither."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from coil_tf.base.trees import leaves
from coil_tf.logs.fields import UNKNOWN
from coil_tf.logs.keys import stacked

NOT_NUMBERS = np.empty(0, object)  # stands for images or text that a reader leaves undecoded
LONGEST_WORD = 1000


def as_array(value: Any) -> Any:
    if hasattr(value, "shape") and isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "iloc"):
        return value
    if isinstance(value, list) and value and isinstance(value[0], str):
        return np.array(value, object)  # NumPy would write a gap among words as "nan"
    return np.asarray(value)


def members(tree: Any) -> dict[str, Any]:
    """Arrays by their path. Rows that mix words with numbers, or numbers with vectors, give an array a column."""
    if isinstance(tree, tuple) and tree and all(isinstance(item, str) for item in tree):
        tree = list(tree)
    return {
        "/".join(filter(None, (key, column))): as_array(array)
        for key, leaf in leaves(stacked(tree)).items()
        for column, array in _columns(leaf)
    }


def _columns(leaf: Any) -> Iterator[tuple[str, Any]]:
    kind = getattr(leaf, "dtype", None)
    if isinstance(kind, np.dtype) and kind.names:
        yield from ((name, leaf[name]) for name in kind.names)
    elif hasattr(leaf, "iloc") and leaf.ndim == 2 and np.asarray(leaf[:1]).dtype == object:
        yield from ((str(name), leaf[name].tolist()) for name in leaf.columns)
    elif _has_mixed_rows(leaf):
        rows = leaf if isinstance(leaf, list) else leaf[:].tolist()
        yield from ((str(index), list(column)) for index, column in enumerate(zip(*rows, strict=True)))
    else:
        yield "", leaf


def _has_mixed_rows(leaf: Any) -> bool:
    kind = getattr(leaf, "dtype", None)
    if not (isinstance(leaf, list) or (isinstance(kind, np.dtype) and kind.kind in "OSUT" and len(leaf.shape) == 2)):
        return False
    row = leaf[0] if len(leaf) else None
    if not isinstance(row, list | tuple | np.ndarray) or (isinstance(row, np.ndarray) and not row.ndim) or len(row) < 2:
        return False
    if isinstance(row, np.ndarray) and row.dtype.kind in "fiub":
        return False
    vectors = {isinstance(cell, list | tuple | np.ndarray) for cell in row}
    return len(vectors) > 1 or any(isinstance(cell, str | bytes) for cell in row)


def is_image(shape: tuple[int, ...]) -> bool:
    """Whether one step's value is a picture: two long sides, whatever the channels."""
    return sum(side >= 16 for side in shape) >= 2 and math.prod(shape) >= 768


def width(array: Any) -> int:
    return math.prod(array.shape[1:])


def holds_numbers(array: Any) -> bool:
    return bool(array.shape) and array.dtype.kind in "fiub" and width(array) > 0 and not is_image(array.shape[1:])


def holds_words(array: Any) -> bool:
    """Whether there is a word a step, to judge by the first steps."""
    if not array.shape or array.dtype.kind not in "OSUT" or width(array) != 1:
        return False
    cells = np.ravel(array[:100]).tolist()
    return any(isinstance(cell, str | bytes) for cell in cells) and words_of(array[:100]) is not None


def words_of(array: np.ndarray) -> list[str] | None:
    """Each step's word, which is empty for a gap. None for what is no text, such as an encoded picture."""
    cells = np.ravel(array).tolist()
    try:
        spelled = {cell: word_of(cell) for cell in set(cells)}
    except (TypeError, UnicodeDecodeError):
        return None
    if any(len(word) > LONGEST_WORD or "\0" in word for word in spelled.values()):
        return None
    return [spelled[cell] for cell in cells]


def word_of(cell: object) -> str:
    if isinstance(cell, str | bytes):
        return (cell.decode() if isinstance(cell, bytes) else cell).strip()
    return "" if (text := str(cell)) in ("None", "nan", "<NA>") else text


def encoded(array: np.ndarray, labels: tuple[str, ...]) -> np.ndarray:
    """Each word's index among the labels, as a column."""
    index = {label: place for place, label in enumerate(labels)}
    return np.array([index.get(word, UNKNOWN) for word in words_of(array) or ()], np.float32)[:, None]

"""What a column holds, judged by its first rows."""

import collections
import enum
import functools
import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.logs.tables import cells
from coil_tf.schema import cell_text

BARE_NUMBER = r"^\s*[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?\s*$"
DATE_OR_TIME = r"\d[:h]\d\d|\d{4}[-/.]\d\d?[-/.]\d|\d[-/.]\d\d?[-/.]\d\d"
TEXTS_JUDGED = 300
STRAY_WORD_SHARE, STRAY_WORDS_SHARE = 0.01, 0.1  # among flags, a word so rare is a status, not a third state
FEW, MOST_CODES = 10, 200
CODE_LIST = re.compile(r"\s*\d+(\s*[;|/+&]\s*\d+|,\s+\d+)+\s*")


class Kind(enum.Enum):
    NUMBERS = enum.auto()  # or vectors of them
    FLAGS = enum.auto()  # in words, such as ON and OFF
    WORDS = enum.auto()
    EMPTY = enum.auto()  # or only status words
    OTHER = enum.auto()


class Sample(dict[str, pa.Array]):
    """The first rows of every column."""

    def __init__(self, columns: Mapping[str, pa.Array]) -> None:
        super().__init__(columns)
        self.kind = functools.cache(lambda name: kind_of(self[name]))
        self.numbers = functools.lru_cache(256)(lambda name: values_of(self[name]))


def kind_of(column: pa.Array) -> Kind:
    if not pa.types.is_string(column.type):
        return Kind.NUMBERS if cells.holds_numbers(column) else Kind.EMPTY if column.type == pa.null() else Kind.OTHER
    if _are_codes_with_lists(column):
        return Kind.WORDS
    if pc.all(pc.match_substring_regex(column[:200], BARE_NUMBER), skip_nulls=False).as_py():
        return Kind.NUMBERS
    found = column.drop_null().value_counts()
    texts, counts = found.field("values"), found.field("counts").to_numpy()
    bare = pc.match_substring_regex(texts, BARE_NUMBER).to_numpy(zero_copy_only=False)
    others = np.flatnonzero(~bare)[:TEXTS_JUDGED]
    groups: dict[str, dict[str, int]] = collections.defaultdict(dict)
    for text, count in zip(texts.take(others).to_pylist(), counts[others].tolist(), strict=True):
        groups[_group(text)][text] = count
    flags, words, spelled = groups["flag"], groups["word"], groups["number"]
    if not bare.any() and len(spelled) <= FEW and all(map(_is_code, spelled)):
        words, spelled = words | spelled, {}
    numbers, different = counts[bare].sum() + sum(spelled.values()), bare.sum() + len(spelled)
    worded, flagged = sum(words.values()), sum(flags.values())
    if numbers > STRAY_WORD_SHARE * flagged:
        # A sensor may have been out of order for most of these rows.
        varied = different > max(FEW, 2 * len(words)) and len(words) <= FEW
        return Kind.NUMBERS if varied or numbers + flagged > (1 if different > FEW else 3) * worded else Kind.WORDS
    both = len(set(map(cell_text.flag_value, flags))) == 2
    if (
        flags
        and are_strays(list(words.values()) if both else [worded], flagged)
        and (both or all(len(text.strip()) > 1 for text in flags))
    ):
        return Kind.FLAGS
    return Kind.WORDS if words or flags else Kind.EMPTY


def are_strays(counts: list[int], rows: int) -> bool:
    return max(counts, default=0) <= STRAY_WORD_SHARE * rows and sum(counts) <= STRAY_WORDS_SHARE * rows


def _group(text: str) -> str:
    if cell_text.flag_value(text) is not None:
        return "flag"
    if cell_text.is_missing(text) or cell_text.is_known_status(text):
        return "gap"
    return "number" if cells.looks_numeric(text) else "word"


def _is_code(text: str) -> bool:
    """Such as line 2B, or size 10kg."""
    return text.isalnum() and cell_text.parse_number(text, None) is None


def _are_codes_with_lists(column: pa.Array) -> bool:
    """Such as `4; 8` among a few whole numbers."""
    different = column.drop_null().unique()
    if len(different) > MOST_CODES or not pc.any(pc.match_substring_regex(different, CODE_LIST.pattern)).as_py():
        return False
    texts = [text.strip() for text in different.to_pylist() if _group(text) != "gap"]
    lists = [text for text in texts if not text.isdecimal()]
    return 0 < len(lists) < len(texts) and all(map(CODE_LIST.fullmatch, lists))


def values_of(column: pa.Array) -> np.ndarray:
    """The numbers that it holds, without the gaps."""
    values = values_with_gaps(column)
    return values[np.isfinite(values)]


def values_with_gaps(column: pa.Array) -> np.ndarray:
    commas = pa.types.is_string(column.type) and pc.any(pc.match_substring_regex(column, r"^[^.]*\d,\d+\s*$")).as_py()
    try:
        return cells.numbers_among_text(column, "," if commas else None)
    except cells.CellError:
        return np.full(len(column), np.nan)


def is_whole(values: np.ndarray) -> bool:
    return bool(len(values) and (values == np.rint(values)).all())


def is_flag(values: np.ndarray) -> bool:
    return bool(len(values) and np.isin(values, (0, 1)).all())


def change_share(values: np.ndarray) -> float:
    return float(np.mean(values[1:] != values[:-1])) if len(values) > 1 else 0.0


def mostly_rises(values: np.ndarray) -> bool:
    """As a clock or a running total does, which may start again now and then."""
    moves = np.diff(values)
    return bool((moves > 0).sum() > max(9 * (moves < 0).sum(), len(moves) / 5))


def numbers_rows(values: np.ndarray) -> bool:
    return len(values) > 4 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def counts_up(values: np.ndarray) -> bool:
    return is_whole(values) and bool((np.diff(values) >= 0).all()) and len(np.unique(values)) > 3


def only_starts_like_numbers(column: pa.Array) -> bool:
    """As `3 filters changed` does."""
    return pa.types.is_string(column.type) and bool(pc.any(pc.match_substring_regex(column, r"^\s*\d+ \pL\pL")).as_py())


def holds_times(column: pa.Array) -> bool:
    if not pa.types.is_string(column.type):
        return bool(pa.types.is_temporal(column.type))
    return bool((pc.mean(pc.match_substring_regex(column[:200], DATE_OR_TIME)).as_py() or 0) > 0.9)

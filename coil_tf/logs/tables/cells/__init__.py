"""Cells as people write them: numbers, vectors, flags and labels."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.schema.cell_text import (
    GOOD_MARK,
    MISSING,
    WORDS,
    decimal_evidence,
    is_status,
    label,
    parse_number,
    proven_mark,
    tidied,
)

WRAPPING = r"(?i)(np\.|numpy\.|torch\.)?(array|tensor|u?int\d+|float\d+|bool_?)\(|,?\s*(dtype|device)=[^,)]*|[\[\](){}]"
NUMBER_LIKE = re.compile(r"[-+(]?[$€£]?[-+]?[.,]?\d[\d.,' ]*(e[-+]?\d+)? ?[%a-zµ°/€)-]{0,5}")
DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
DOTTED = re.compile(r"\d+(\.\d+){3,}")  # an address or a tag's path
PLAIN_NUMBER = r"^-?\d+(\.\d+)?([eE][-+]?\d+)?$"


class CellError(Exception):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = int(row)

    def refusal(self, place: str, column: str, cell: object, path: Path | None) -> CoilError:
        problem = "is empty; fill it in or remove that row" if cell in (None, "") else f"is {cell!r:.60}, {self}"
        return CoilError(f"{place}, column {column} {problem}", path)


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _is_scalar(text: str) -> bool:
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def _is_vector(text: str) -> bool:
    if _is_scalar(text) or DATE.fullmatch(text.strip()):
        return False
    parts = re.split(r"[,;|\s]+", re.sub(WRAPPING, " ", text[:200]).strip(" ,"))[:8]
    return all(part == "..." or _is_scalar(part) for part in parts[:-1] or parts) and any(map(str.isdigit, parts[0]))


def looks_numeric(text: str) -> bool:
    """Whether a cell is meant as a number, a flag or a vector, even one that cannot be read."""
    tidy = GOOD_MARK.sub("", tidied(text[:200]))
    if tidy in MISSING or DATE.fullmatch(tidy) or (DOTTED.fullmatch(tidy) and not _is_scalar(tidy)):
        return tidy == "nan"
    return (len(tidy) > 1 and tidy in WORDS) or bool(NUMBER_LIKE.fullmatch(tidy)) or _is_vector(text)


def _sample(column: pa.Array, size: int = 50) -> list[str]:
    texts = (text for start in range(0, 2000, size) for text in column[start : start + size].to_pylist())
    return list(itertools.islice((text for text in texts if text and tidied(text[:200]) not in MISSING), size))


def holds_numbers(column: pa.Array) -> bool:
    kind = column.type
    while is_list(kind):
        kind = kind.value_type
    if pa.types.is_string(column.type):
        sample = _sample(column)
        flags = all(tidied(text) in WORDS for text in sample) and len({WORDS.get(tidied(text)) for text in sample}) == 2
        return flags or 2 * sum(map(looks_numeric, sample)) > len(sample)
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    )


def holds_vectors(column: pa.Array) -> bool:
    if not pa.types.is_string(column.type):
        return is_list(column.type)
    sample = _sample(column)
    return 2 * sum(map(_is_vector, sample)) > len(sample)


def marks_in(columns: Iterable[pa.Array], separator: str | None) -> tuple[str | None, dict[str, str]]:
    """The decimal mark that the cells prove, if any does, and the cells that leave it in doubt."""
    texts, floats = [], 0
    for column in columns:
        floats += bool(separator) and pa.types.is_floating(column.type)  # the reader has seen the proof
        if pa.types.is_string(column.type) and not holds_vectors(column):
            marked = column.filter(pc.or_(pc.match_substring(column, "."), pc.match_substring(column, ",")))
            texts += _sample(marked, 200)
    proof, doubts = decimal_evidence(texts)
    return proven_mark(proof + Counter({".": floats})), doubts


def decimal_mark(columns: Iterable[pa.Array], separator: str | None) -> str | None:
    """As `marks_in`, but refuses a doubt that matters."""
    mark, doubts = marks_in(columns, separator)
    if not mark and (example := doubts.get(",") or (separator == ";" and doubts.get("."))):
        raise CoilError(f'{example} could be a fraction or thousands; pass --decimal "." or --decimal ","')
    return mark


def numbers(column: pa.Array, decimal: str | None) -> np.ndarray:
    """float64 values, with NaN where a cell is missing."""
    return _numbers(column, decimal, lambda text: False)


def numbers_with_gaps(column: pa.Array, decimal: str | None, statuses: Counter[str] | None = None) -> np.ndarray:
    """Likewise, with NaN for status words too, which are counted in `statuses`."""
    return _numbers(column, decimal, is_status, statuses)


def numbers_among_text(column: pa.Array, decimal: str | None) -> np.ndarray:
    """Likewise, with NaN for whatever is no number."""
    return _numbers(column, decimal, lambda text: True)


def _numbers(
    column: pa.Array, decimal: str | None, is_gap: Callable[[str], bool], statuses: Counter[str] | None = None
) -> np.ndarray:
    if is_list(column.type):
        return single(column, decimal)
    if not pa.types.is_string(column.type):
        if not holds_numbers(column) and not pa.types.is_null(column.type):
            raise CellError(0, "which is not a number; leave the column out")
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    values, rest = _plain_numbers(column, decimal)
    if not len(rest):
        return values
    encoded = column.take(rest).fill_null("").dictionary_encode()
    indices, texts = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    parsed = [parse_number(text, decimal) for text in texts]
    for index, (text, count) in enumerate(zip(texts, np.bincount(indices).tolist(), strict=True)):
        if parsed[index] is None and not is_gap(text):
            cure = "correct it, or pass --decimal" if _is_scalar(text) else "correct or remove it"
            raise CellError(rest[np.argmax(indices == index)], f"which is not a number; {cure}")
        if parsed[index] is None and statuses is not None and (len(statuses) < 100 or text.strip() in statuses):
            statuses[text.strip()] += count
    signs = [re.sub("[^$€£¥%]", "", text) if value else None for text, value in zip(texts, parsed, strict=True)]
    if len({sign for sign in signs if sign}) > 1 or ("%" in signs and np.nan_to_num(values).any()):
        row = rest[np.argmax(indices == max(index for index, sign in enumerate(signs) if sign))]
        raise CellError(row, "whose unit other cells do not have; write them all in one unit")
    values = values.copy()
    values[rest] = np.array(parsed, np.float64)[indices]
    return values


def _plain_numbers(column: pa.Array, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """What Arrow can read at its speed, and the rows that are left to Python."""
    if decimal == ",":
        if pc.any(pointed := pc.match_substring(column, ".")).as_py():
            column = pc.if_else(pointed, None, column)
        column = pc.replace_substring(column, ",", ".")
    plain = ends_in_digit(column)
    try:
        values = (column if plain.all() else pc.if_else(plain, column, None)).cast(pa.float64())
    except pa.ArrowInvalid:
        column = pc.utf8_trim_whitespace(column)
        plain = pc.match_substring_regex(column, PLAIN_NUMBER).fill_null(False).to_numpy(zero_copy_only=False)
        values = pc.if_else(plain, column, None).cast(pa.float64())
    if not plain.any() and (trimmed := pc.utf8_trim_whitespace(column)) != column:
        return _plain_numbers(trimmed, None)
    return np.asarray(values.to_numpy(zero_copy_only=False)), np.flatnonzero(~plain)


def ends_in_digit(column: pa.Array) -> np.ndarray:
    """Read from Arrow's buffers, since a pattern takes longer than the conversion itself."""
    _, offsets, content = column.buffers()
    if not len(column) or not content:
        return np.zeros(len(column), bool)
    edges = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    last = np.frombuffer(content, np.uint8)[edges[1:] - 1]
    digits = (last >= ord("0")) & (last <= ord("9")) & (edges[1:] > edges[:-1])
    return np.asarray(digits & column.is_valid().to_numpy(zero_copy_only=False) if column.null_count else digits)


def without_statuses(column: pa.Array) -> pa.Array:
    """A column of vectors in text, with null where a status word stands in for a whole vector."""
    if not pa.types.is_string(column.type):
        return column
    suspects = column.filter(pc.match_substring_regex(column, r"^\s*#|^[^\d\[(]*$")).unique().to_pylist()
    statuses = [text for text in suspects if not any(part in WORDS for part in re.split(r"[,;|\s]+", tidied(text)))]
    return pc.if_else(pc.is_in(column, pa.array(statuses, pa.string())), None, column) if statuses else column


def blank_as_null(column: pa.Array) -> pa.Array:
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)


def vectors(column: pa.Array, decimal: str | None, size: int | None) -> np.ndarray:
    """[rows, size] from lists, or from text such as `[0.1, 0.2]` or `0.1 0.2`. A missing cell is all NaN."""
    if pa.types.is_string(column.type):
        column = _split(column, decimal)
    if not is_list(column.type):
        column = pa.FixedSizeListArray.from_arrays(column, 1, mask=column.is_null())
    owners, depth = np.arange(len(column)), 0
    rows = len(column)
    while is_list(column.type):
        limits.check_nesting(depth := depth + 1)
        owners = np.repeat(owners, pc.list_value_length(column).fill_null(0).to_numpy())
        column = column.flatten()
    counts = np.bincount(owners, minlength=rows)
    size = size or int(counts[np.argmax(counts > 0)]) or 1
    limits.check_width(size)
    if (wrong := (counts != size) & (counts > 0)).any():
        row = np.argmax(wrong)
        raise CellError(int(row), f"which has {counted(counts[row], 'value')} where others have {size}; correct it")
    result = np.full((rows, size), np.nan)
    try:
        result[counts > 0] = numbers(column, None).reshape(-1, size)
    except CellError as error:
        raise CellError(owners[error.row], "which is not a list of numbers; write it out in full") from error
    return result


def _split(column: pa.Array, decimal: str | None) -> pa.Array:
    text = pc.replace_substring_regex(column, WRAPPING, " ")
    commas_inside = pc.any(pc.match_substring_regex(text, r"\d,\d+(;|\||\s+[-+\d])")).as_py()
    spaced = decimal == "," and pc.any(pc.match_substring_regex(text, r",\s|;")).as_py()
    if (commas_inside or spaced) and not pc.any(pc.match_substring(text, ".")).as_py():  # decimal commas
        text = pc.replace_substring_regex(text, r"(\d),(\d)", r"\1.\2")
    text = blank_as_null(pc.replace_substring_regex(text, r"[,;|\s]+", " "))
    missing = pc.is_in(pc.utf8_lower(text), pa.array(MISSING))
    return pc.split_pattern(pc.if_else(missing, None, text), " ")


def single(column: pa.Array, decimal: str | None) -> np.ndarray:
    """One number a cell, which may be written as a list of one."""
    try:
        return numbers(column, decimal) if not is_list(column.type) else vectors(column, decimal, 1)[:, 0]
    except CellError:
        if not holds_vectors(column):
            raise
        return vectors(column, decimal, 1)[:, 0]


def labels(column: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Each cell's index into the different texts. `7`, ` 7` and `7.0` are one text; a missing cell is empty."""
    column = column.flatten() if is_list(column.type) and len(column.flatten()) == len(column) else column
    encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
    return encoded.indices.to_numpy(), [label(text) for text in encoded.dictionary.to_pylist()]

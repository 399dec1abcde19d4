"""The rows of tables without their filler, and a look ahead at the first of them."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base import limits
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells.kinds import Sample
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.schema import cell_text
from coil_tf.schema.matching import find

STATISTIC = re.compile(
    r"(?i)((grand |sub)?totals?|sum|summe|gesamt|somme|suma|average|avg|mean|median|mittel(wert)?|durchschnitt|moyenne"
    r"|media|promedio|m[ií]n(im\w+)?|m[aá]x(im\w+)?|range|count|anzahl|var(iance)?|std?\.? ?dev\w*|std"
    r"|summary|statistics|(\d+\w* )?(percentile|quartile))"
    r"( values?)?\.?:?"
)
FOOTER_ROWS, FEWEST_NAMES = 20, 3
SAMPLE_ROWS, SAMPLE_BYTES, SAMPLE_BATCHES = 10_000, 2**23, 200

Piece = tuple[Table, Batch]


def look_ahead(tables: Iterable[Table]) -> tuple[Sample, Iterator[Piece]]:
    """The first rows by column, from several files if they are short; and every batch, from the start."""
    pieces, seen = _pieces(tables), []
    rows = size = 0
    for table, batch in pieces:
        seen.append((table, batch))
        rows, size = rows + len(batch.lines), size + sum(column.nbytes for column in batch.columns)
        if rows >= SAMPLE_ROWS or size >= SAMPLE_BYTES or len(seen) >= SAMPLE_BATCHES:
            break
    by_name = [dict(zip(table.names, batch.columns, strict=True)) for table, batch in seen]
    first = by_name[0] if by_name else {}
    sample = {name: _joined([part[name] for part in by_name if name in part])[:SAMPLE_ROWS] for name in first}
    return Sample(sample), itertools.chain(iter(seen), pieces)


def _pieces(tables: Iterable[Table]) -> Iterator[Piece]:
    for table in tables:
        with reading(table.path):
            limits.check_width(len(table.names))
            for batch in without_filler(table):
                yield table, batch


def _joined(parts: list[pa.Array]) -> pa.Array:
    types = {part.type for part in parts}
    if types == {pa.string(), pa.float64()}:
        return pa.concat_arrays([part.cast(pa.string()) for part in parts])
    return pa.concat_arrays([part for part in parts if part.type == parts[0].type])


def places_of(table: Table, wanted: Iterable[str]) -> dict[str, list[int]]:
    """Where each column is. Files of one folder may order and spell them differently."""
    places: dict[str, list[int]] = {}
    for index, name in enumerate(table.names):
        places.setdefault(name, []).append(index)
    return {name: [place for own in found for place in places[own]] for name, found in find(wanted, places).items()}


def without_filler(table: Table) -> Iterator[Batch]:
    """Drop blank rows, the header where joined files repeat it, and the statistics or remarks at the end."""
    for batch in table.batches:
        filler = np.ones(len(batch.lines), bool)
        named = zip(table.names, batch.columns, strict=True)
        for name, column in sorted(named, key=lambda pair: pa.types.is_string(pair[1].type)):  # numbers are quicker
            blank = column.is_null(nan_is_null=True)
            if pa.types.is_string(column.type):
                blank = pc.or_(blank, pc.is_in(pc.utf8_trim(column, " \t\xa0\ufeff"), pa.array(["", name])))
            filler &= blank.to_numpy(zero_copy_only=False)
            if not filler.any():
                break
        filler |= header_rows(batch)
        filler[_footer_rows(batch)] = True
        if filler.any():
            batch = Batch([column.filter(pa.array(~filler)) for column in batch.columns], batch.lines[~filler])
        if len(batch.lines):
            yield batch


def _odd_rows(batch: Batch) -> np.ndarray:
    """The rows without a digit in the first column of text that nearly always has one, such as the time or the id."""
    for column in (column for column in batch.columns[:3] if pa.types.is_string(column.type)):
        if _mostly_has_digits(column):
            rows = np.flatnonzero(~cells.ends_in_digit(column))
            return rows[~np.asarray(pc.match_substring_regex(column.take(rows), r"\d").fill_null(False))]
    return np.arange(0)


def header_rows(batch: Batch) -> np.ndarray:
    """Flag the rows of names or units that joined exports repeat in other words, in place of numbers."""
    found, odd = np.zeros(len(batch.lines), bool), _odd_rows(batch)
    if not 0 < len(odd) <= len(found) / 4:
        return found
    texts = [column for column in batch.columns[:100] if pa.types.is_string(column.type)]
    numeric = [column.take(odd).to_pylist() for column in texts if cells.holds_numbers(column)]
    for row, own in zip(odd, zip(*numeric, strict=True), strict=False):
        words = [
            text for text in own if text and cell_text.parse_number(text, ".") is None and not cells.looks_numeric(text)
        ]
        names = {text for text in words if not cell_text.is_known_status(text)}
        found[row] = len(names) >= FEWEST_NAMES and 2 * len(words) > len(batch.columns)
    return found


def _footer_rows(batch: Batch) -> list[int]:
    """Rows near the end that begin with a statistic's name, and last rows that hold a remark and little else."""
    first, found, closing = batch.columns[0], [], True
    if not pa.types.is_string(first.type):
        return []
    numbered = _mostly_has_digits(first)
    for row, label in reversed(list(enumerate(first[-FOOTER_ROWS:].to_pylist(), max(0, len(first) - FOOTER_ROWS)))):
        cells_after = (own[row].as_py() for own in batch.columns[1:50]) if closing else ()
        filled, text = [str(cell) for cell in cells_after if cell not in (None, "")], (label or "").strip()
        if STATISTIC.fullmatch(text or "".join(filled[:1])):
            # Among words it may be a label of the column, which comes again.
            is_footer = numbered or (closing and pc.sum(pc.equal(first, label)).as_py() == 1)
        else:
            little = len(filled) < 2 and 3 * (len(filled) + 1) <= len(batch.columns)
            is_footer = closing and (
                not (text or filled) or (numbered and little and _is_remark(text, first[0].as_py() or ""))
            )
        found += [row] if is_footer else []
        closing = closing and is_footer
    return found


def _is_remark(text: str, usual: str) -> bool:
    """It begins with a word, unlike a `usual` cell of its column."""
    worded = [re.match(r"[\W_]*[^\W\d_]{3,}\b", own) for own in (text, usual)]
    return bool(worded[0]) and not worded[1] and not cell_text.is_known_status(text)


def _mostly_has_digits(column: pa.Array) -> bool:
    return bool((pc.mean(pc.match_substring_regex(column[:200], r"\d")).as_py() or 0) > 0.5)

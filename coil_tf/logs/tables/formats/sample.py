"""The rows of tables without their filler, and a look ahead at the first of them."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.base import limits
from coil_tf.logs.sources import reading
from coil_tf.logs.tables.formats.table import Batch, Table
from coil_tf.schema import names

TOTAL = r"^\s*((grand )?totals?|sum|summe|gesamt|average|mean):?\s*$"
SAMPLE_ROWS, SAMPLE_BYTES, SAMPLE_BATCHES = 10_000, 2**23, 200

Piece = tuple[Table, Batch]


def look_ahead(tables: Iterable[Table]) -> tuple[dict[str, pa.Array], Iterator[Piece]]:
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
    return sample, itertools.chain(iter(seen), pieces)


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
    return {
        name: places.get(name) or [i for i, other in enumerate(table.names) if names.plain(other) == names.plain(name)]
        for name in wanted
    }


def without_filler(table: Table) -> Iterator[Batch]:
    """Drop blank rows, the header where joined files repeat it, and a spreadsheet's totals at the end."""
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
        if pa.types.is_string(batch.columns[0].type) and len(filler):
            totals = pc.match_substring_regex(batch.columns[0][-20:], TOTAL, ignore_case=True).fill_null(False)
            filler[-len(totals) :] |= totals.to_numpy(zero_copy_only=False)
        if filler.any():
            batch = Batch([column.filter(pa.array(~filler)) for column in batch.columns], batch.lines[~filler])
        if len(batch.lines):
            yield batch

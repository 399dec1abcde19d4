"""Long tables, with a row for each time and tag: recognising them, and handing them on as one wide table."""

import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.logs.options import ReadOptions
from coil_tf.logs.packing import scratch_folder
from coil_tf.logs.sources import reading
from coil_tf.logs.tables import cells, times
from coil_tf.logs.tables.formats.pivot import pivoted
from coil_tf.logs.tables.formats.readings import MOST_TAGS, Layout, Readings
from coil_tf.logs.tables.formats.table import Table
from coil_tf.schema import names
from coil_tf.schema.matching import picked_by

TAG_STEMS = (
    "tag", "variable", "signal", "field", "metric", "parameter", "point", "datapoint", "measurement", "sensor",
    "channel", "item", "attribute", "series", "entity", "node", "topic", "messstelle", "messpunkt", "datenpunkt",
    "kanal", "capteur", "mesure", "etiqueta", "señal", "variabile", "variabele", "segnale", "key", "name", "nom",
    "nombre", "nome", "naam",
)  # fmt: skip
TAG = tuple(stem + ending for stem in TAG_STEMS for ending in ("_name", "", "_id", "_path"))
VALUE = (
    "value", "val", "values", "tag_value", "reading", "measured_value", "wert", "messwert", "valeur", "valor", "valore",
    "waarde", "värde", "verdi", "wartość", "значение", "state",
)  # fmt: skip
QUALITY = (
    "quality", "data_quality", "quality_code", "qualität", "qualitaet", "qualité", "calidad", "qualità", "kwaliteit",
    "status", "status_code",
)  # fmt: skip
UNIT = ("unit", "units", "uom", "eng_units", "einheit", "unité", "unidad", "unità", "eenheid")
ACTION = re.compile(rf"({'|'.join(names.ACTION)})(_|\d|$)")
MOST_OTHER_COLUMNS = 8


def widened(tables: Iterator[Table], options: ReadOptions, stack: ExitStack) -> Iterator[Table]:
    """Long tables become one wide table, whose cells keep their text. Any others pass through."""
    first = next(tables, None)
    if first is None:
        return
    with reading(first.path):
        layout = _layout(first, options)
    if layout is None:
        yield first
        yield from tables
        return
    readings = Readings(layout, scratch_folder(stack), options)
    for table in itertools.chain([first], tables):
        with reading(table.path):
            readings.add(table)
    with reading(readings.path):
        wide = pivoted(readings, options)
    yield wide


def _layout(table: Table, options: ReadOptions) -> Layout | None:
    if table.objects or not 3 <= len(table.names) <= 3 + MOST_OTHER_COLUMNS:
        return None
    is_wide = picked_by(options.observation, table.names) or picked_by(options.action, table.names)
    if is_wide or (batch := next(table.batches, None)) is None:
        return None
    table.batches = itertools.chain([batch], table.batches)
    sample = dict(zip(table.names, batch.columns, strict=True))
    tags, values = names.called(sample, TAG), names.called(sample, VALUE)
    tags = tags or [name for name, column in sample.items() if _lists_wanted(column, options)]
    acts = not options.action and any(ACTION.match(names.plain(name)) for name in sample)
    if len(tags) != 1 or acts or not (time := times.find_columns(sample, options.time)):
        return None
    quality, unit = (next(iter(names.called(sample, usual)), None) for usual in (QUALITY, UNIT))
    others = [name for name in sample if name and name not in (*time, *tags, *values[:1], quality, unit)]
    if not values and len(others) == 1 and _lists_wanted(sample[tags[0]], options):
        values, others = others, []
    if not values or cells.is_list(sample[values[0]].type) or not _holds_tags(sample[tags[0]]):
        return None
    # Further measurements beside the value make it a wide table, in which one column happens to be called so.
    if any(pa.types.is_floating(sample[name].type) or cells.is_list(sample[name].type) for name in others):
        if not _lists_wanted(sample[tags[0]], options):
            return None
        others = [name for name in others if not cells.is_list(sample[name].type)]
    return Layout(time, tags[0], values[0], quality, unit, others)


def _lists_wanted(column: pa.Array, options: ReadOptions) -> bool:
    """Whether the cells name what an option asks for."""
    if column.type != pa.string():
        return False
    texts = pc.unique(column.drop_null())[:MOST_TAGS].to_pylist()
    return any(picked_by([name], texts) for name in (*options.action[:1], *options.observation[:1]))


def _holds_tags(column: pa.Array) -> bool:
    """Words, or whole numbers that stand for them."""
    if column.type != pa.string():
        return bool(pa.types.is_integer(column.type))
    measured = pc.match_substring_regex(column[:1000], r"^\s*[-+]?\d*[.,]\d+\s*$")
    return not pc.any(measured).as_py()

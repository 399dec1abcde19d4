"""Answers as the columns of a table, in the log's own names, labels and units."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.data.spec import Spec
from coil_tf.logs.tables.cells import numbers_among_text
from coil_tf.prediction.answering import Answers, batch_rows
from coil_tf.prediction.reading import Rows
from coil_tf.prediction.values import DIGITS, OPERATOR, probability_names, written_amounts, written_labels


def batches(rows: Rows, answers: Answers, spec: Spec) -> Iterator[pa.RecordBatch]:
    """In the order of the table's rows."""
    choices = {name: pa.array(written_labels(spec, name)) for name in spec.choice_names}
    logged = {name: own for name, own in rows.columns.actions.items() if own in rows.parsed.shown}
    shown = {name: file for name, file in rows.parsed.shown.items() if name not in logged.values()}
    # A column that turned out to tell machines apart is shown too.
    found = {name: pa.array([*rows.parsed.texts[name], ""]) for name in rows.keys if name and name not in shown}
    found = {name: texts for name, texts in found.items() if name not in rows.parsed.sizes}
    names = [*shown, *found, *spec.action_names, *probability_names(spec), "familiar"]
    names += [*(["limited"] if answers.limited else []), *(OPERATOR.format(name) for name in logged)]
    step = batch_rows(answers.matrix.width)
    for start in range(0, rows.count, step):
        taken = np.arange(start, min(start + step, rows.count))
        values = answers.matrix.read(answers.places[taken]).T.astype(np.float64)
        columns = [_as_it_came(file.take(taken), file.types) for file in shown.values()]
        for name, texts in found.items():
            codes = rows.keys[name][taken].astype(np.int64) % len(texts)
            columns.append(_as_it_came(texts.take(codes), {rows.parsed.roles.sample[name].type}))
        for place, name in enumerate(spec.action_names):
            if name in choices:
                columns.append(choices[name].take(pa.array(values[place], from_pandas=True).cast(pa.int32())))
            elif name in spec.spellings:
                columns.append(pa.array(spec.spellings[name]).take((values[place] >= 0.5).astype(np.int8)))
            else:
                columns.append(pa.array(written_amounts(values[place], spec, place, exact=bool(answers.limited))))
        columns += [pa.array(chance.round(DIGITS), from_pandas=True) for chance in values[spec.action_size : -2]]
        columns += [pa.array(flags > 0) for flags in values[-2 : None if answers.limited else -1]]
        for name, own in logged.items():
            file = rows.parsed.shown[own]
            if name in choices or name in spec.spellings:
                columns.append(_as_it_came(file.take(taken), file.types))
            else:
                columns.append(pa.array(numbers_among_text(file.take(taken), rows.parsed.decimal), from_pandas=True))
        yield pa.record_batch(columns, names=names)


def _as_it_came(text: pa.Array, kinds: set[pa.DataType]) -> pa.Array:
    """Times and numbers that had a type get it back."""
    kind = next(iter(kinds))
    typed = pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_integer(kind)
    if len(kinds) == 1 and (typed or pa.types.is_floating(kind)):
        with contextlib.suppress(pa.ArrowNotImplementedError):
            return pc.if_else(pc.equal(text, ""), None, text).cast(kind)
    return text

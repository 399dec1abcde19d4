"""Answers as the columns of a table, in the log's own names, labels and units."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coil_tf.data.spec import Spec
from coil_tf.prediction.answering import Answers, batch_rows
from coil_tf.prediction.reading import Rows

DIGITS = 6  # of an amount's range, and of a probability. float32 holds little more


def batches(rows: Rows, answers: Answers, spec: Spec) -> Iterator[pa.RecordBatch]:
    """In the order of the table's rows."""
    choices = {name: _labels(spec, name) for name in spec.choice_names}
    chances = [f"P({name}={label})" for name, labels in choices.items() for label in labels.to_pylist()]
    shown = rows.parsed.shown
    # A column that turned out to tell machines apart is shown too.
    found = {name: pa.array([*rows.parsed.texts[name], ""]) for name in rows.keys if name and name not in shown}
    found = {name: texts for name, texts in found.items() if name not in rows.parsed.sizes}
    names = [*shown, *found, *spec.action_names, *chances, "familiar"]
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
                columns.append(pa.array(_rounded(values[place], spec.low[place], spec.high[place])))
        columns += [pa.array(chance.round(DIGITS), from_pandas=True) for chance in values[spec.action_size : -1]]
        yield pa.record_batch([*columns, pa.array(values[-1] > 0)], names=names)


def _labels(spec: Spec, name: str) -> pa.Array:
    labels, flag = spec.labels_of(name), spec.spellings.get(name)
    return pa.array(np.array([flag[int(label)] if flag and label in (0, 1) else label for label in labels]))


def _rounded(amounts: np.ndarray, low: float, high: float) -> np.ndarray:
    scale = high - low or abs(high) or 1.0
    if not math.isfinite(scale):
        return amounts
    decimals = max(0, DIGITS - 1 - math.floor(math.log10(scale)))
    # A bound is float32's reading of the log: 0.1 was logged, not 0.10000000149.
    low, high = (float(str(np.float32(bound))) for bound in (low, high))
    return np.asarray(amounts.round(decimals).clip(low, high) + 0.0)  # adding zero turns -0 into 0


def _as_it_came(text: pa.Array, kinds: set[pa.DataType]) -> pa.Array:
    """Times and numbers that had a type get it back."""
    kind = next(iter(kinds))
    typed = pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_integer(kind)
    if len(kinds) == 1 and (typed or pa.types.is_floating(kind)):
        with contextlib.suppress(pa.ArrowNotImplementedError):
            return pc.if_else(pc.equal(text, ""), None, text).cast(kind)
    return text

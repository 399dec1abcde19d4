"""Gaps and outliers: which values are which, and what takes their place."""

import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coil_tf.logs.tables import cells
from coil_tf.logs.tables.imputation.outliers import Nature, survey
from coil_tf.schema.imputer import Imputer, Rules

NAN = np.nan
ROWS = 5000
RULES = Rules(np.array([[-50.0, -50], [50, 50]]), np.array([[-2000.0, -2000], [2000, 2000]]), longest_gap=2)
STORED = Rules.from_json(json.loads(json.dumps(RULES.to_json())))


def one_by_one(rows):
    """The rules, written out plainly."""
    last, ages, results, trusted = [NAN, NAN], [0, 0], [], []
    for row in rows:
        outliers = [abs(value) > 2000 or value == -999 for value in row]
        for column, value in enumerate(row):
            gap = outliers[column] or np.isnan(value)
            last[column], ages[column] = (last[column], ages[column] + 1) if gap else (value, 0)
        results.append(list(last))
        trusted.append(not any(outliers) and max(ages) <= 2 and not np.isnan(last).any())
    return np.array(results), trusted


CELL = st.sampled_from([NAN, NAN, -999, 32767, np.inf, 1500, 1.5, 2.5, -3])


@given(st.lists(st.tuples(CELL, CELL), min_size=1, max_size=30), st.lists(st.integers(0, 30), max_size=30))
def test_rows_are_bridged_alike_however_they_are_divided(rows, cuts):
    bridge, original = Imputer(STORED, 2), np.array(rows, float)
    given_rows = original.copy()
    values, trusted = map(np.concatenate, zip(*map(bridge, np.split(given_rows, sorted(cuts))), strict=True))
    expected, expected_trust = one_by_one(rows)
    np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(given_rows, original)
    assert trusted.tolist() == expected_trust


def test_without_rules_only_what_is_not_finite_is_a_gap():
    values, trusted = Imputer(None, 1)(np.array([[NAN], [-9999], [np.inf], *[[NAN]] * 50]))
    assert np.isnan(values[0, 0]) and (values[1:] == -9999).all() and not trusted[0] and trusted[-1]


def test_nothing_is_carried_over_a_restart():
    bridged = Imputer(STORED, 2).in_detail(
        np.array([[1, 1], [NAN, 2], [NAN, 3], [4, NAN]]), np.array([0, 0, 1, 0], bool)
    )
    np.testing.assert_array_equal(bridged.values, [[1, 1], [1, 2], [NAN, 3], [4, 3]])
    assert np.argwhere(bridged.lost).tolist() == [[2, 0]]


def smooth():
    return 20 + 2 * np.sin(np.arange(ROWS) / 15) + np.random.default_rng(0).normal(0, 0.05, ROWS)


def changed(values, rows, value):
    values[rows] = value
    return values


def outlier_rows(values, nature=Nature.SIGNAL, later=None):
    column = np.float32(values)[:, None]
    found = survey(column.__getitem__, len(column), [nature])
    rules = Rules.from_json(json.loads(json.dumps(Rules(found.usual, found.fences, 3).to_json(), allow_nan=False)))
    outliers = Imputer(rules, 1).in_detail(column.copy() if later is None else np.array(later)[:, None]).outliers
    assert later is not None or found.dirty[0] == outliers.any()
    return np.flatnonzero(outliers).tolist()


@pytest.mark.parametrize("value", [-9999, -999, -999.25, 9999, 32767, 3276.7, 65535, 3.4e38, 850, -273.15, 1e6])
def test_sentinels_and_spikes_are_outliers(value):
    assert outlier_rows(changed(smooth(), [7, 900, 901], value)) == [7, 900, 901]


def test_a_sentinel_is_one_however_often_it_comes():
    assert outlier_rows(changed(smooth(), slice(3000), -9999)) == list(range(3000))
    assert outlier_rows(changed(np.full(ROWS, 21.0), 5, -9999)) == [5]
    assert outlier_rows(changed(changed(np.zeros(ROWS), [3, 9], 4), 5, -9999)) == [5]


def test_a_large_outlier_does_not_hide_a_smaller_one():
    assert outlier_rows(changed(changed(changed(smooth(), 5, 1e9), 50, 700), 500, 9999)) == [5, 50, 500]


def test_the_rules_of_a_clean_column_catch_tomorrows_outliers():
    assert outlier_rows(smooth(), later=[20, -9999, 30, 850, 12]) == [1, 3]


@pytest.mark.parametrize(
    "values, nature",
    [
        (changed(smooth(), 100, -5), Nature.SIGNAL),
        (changed(smooth(), slice(100, 112), 150), Nature.SIGNAL),  # it lasts
        (changed(np.zeros(ROWS), [5, 700], [0.1, 4000]), Nature.SIGNAL),
        (changed(smooth() * 50, 9, 999), Nature.SIGNAL),  # nines within the range
        (changed(smooth(), slice(None, None, 3), 999), Nature.FEATURE),
        (changed(smooth(), 9, 900), Nature.COST),
        (changed(smooth(), [9, 99], [-9999, 1e7]), Nature.REWARD),
    ],
)
def test_real_extremes_are_kept(values, nature):
    assert outlier_rows(values, nature) == []


@pytest.mark.parametrize("seed", range(10))
def test_heavy_tails_are_kept(seed):
    random = np.random.default_rng(seed)
    for values in (random.standard_cauchy(ROWS), random.lognormal(0, 3, ROWS), random.pareto(1, ROWS)):
        assert outlier_rows(values) == []


@pytest.mark.parametrize(
    "word", ["", "Bad", "I/O Timeout", "Err 502", "Störung", "故障", "#DIV/0!", "#¡VALOR!", "-", "-1.#IND", "<0.5"]
)
@pytest.mark.parametrize("decimal", [".", ","])
def test_a_status_word_is_a_gap(word, decimal):
    column = pa.array(["0", f"1{decimal}5", word, None, f" -2{decimal}25 "])[1:]
    np.testing.assert_array_equal(cells.numbers_with_gaps(column, decimal), [1.5, NAN, NAN, -2.25])


@pytest.mark.parametrize("text, decimal", [("1,5", "."), ("1.5", ","), ("1;2", None), ("EUR 1.20", "."), ("5 kW", ".")])
def test_a_misread_number_is_no_gap(text, decimal):
    with pytest.raises(cells.CellError) as caught:
        cells.numbers_with_gaps(pa.array(["1", "Bad", text]), decimal)
    assert caught.value.row == 2

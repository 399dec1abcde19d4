"""Formulas: what is refused, and that what is accepted means what it means in Python and NumPy."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coil_tf import CoilError
from coil_tf.formulas import rows
from coil_tf.formulas.evaluation import Words
from coil_tf.formulas.parsing import parse
from coil_tf.formulas.rows import check_words, evaluate_rows, first_fault

COLUMNS = dict(zip("abc", np.random.default_rng(0).integers(-6, 7, (3, 40)) / 2, strict=True))
MODE = Words(np.array([0, 1, 2, -1, np.nan]), ("Heat", "cool", "off"))


def _grown(parts):
    """Pairs of a formula and the same thing written for NumPy."""
    two, three = st.tuples(parts, parts), st.tuples(parts, parts, parts)

    def written(formula, numpy, operands):
        return operands.map(lambda own: (formula.format(*(x for x, _ in own)), numpy.format(*(x for _, x in own))))

    signs = ("+", "-", "*", "/", "//", "%", "<", "<=", ">", ">=", "==", "!=")
    return st.one_of(
        *(written(f"({{}} {sign} {{}})", f"(1.0 * ({{}} {sign} {{}}))", two) for sign in signs),
        written("({} ** 2)", "({} ** 2)", st.tuples(parts)),
        written("(-{})", "(-{})", st.tuples(parts)),
        written("abs({})", "np.abs({})", st.tuples(parts)),
        written("(not {})", "(1.0 * ({} == 0))", st.tuples(parts)),
        written("({} and {})", "np.where({0}, {1}, {0})", two),
        written("({} or {})", "np.where({0}, {0}, {1})", two),
        written("min({}, {})", "np.minimum({}, {})", two),
        written("max({}, {}, {})", "np.maximum(np.maximum({}, {}), {})", three),
        written("clip({}, {}, {})", "np.clip({}, {}, {})", three),
        written("({} if {} else {})", "np.where({1}, {0}, {2})", three),
        written("({} < {} <= {})", "(1.0 * (({0} < {1}) & ({1} <= {2})))", three),
        written("({} in ({}, {}))", "(1.0 * (({0} == {1}) | ({0} == {2})))", three),
    )


LEAVES = [*((name, name) for name in "abc"), ("`a`", "a"), ("previous(b)", "np.r_[b[0], b[:-1]]")]
LEAVES += [(text, f"np.float64({text})") for text in ("0", "2", ".5", "1e1", "True")]
FORMULAS = st.recursive(st.sampled_from(LEAVES), _grown, max_leaves=8)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(FORMULAS)
def test_a_formula_gives_what_numpy_gives(pair):
    formula = parse(pair[0])
    values = evaluate_rows(formula, COLUMNS)
    with np.errstate(all="ignore"):
        expected = np.broadcast_to(eval(pair[1], {"np": np, **COLUMNS}), 40)
    known = ~np.isnan(values)
    np.testing.assert_array_equal(values[known], expected[known])
    if fault := first_fault(formula, values, COLUMNS):
        assert fault.cause.endswith("divides by zero")
    total = sum(evaluate_rows(term, COLUMNS) for term in formula.terms)
    np.testing.assert_allclose(total, values, atol=1e-9)


def test_columns_are_named_as_options_name_them():
    text = "price * Power[kW] + 0.15 * max(Setpoint - `Room temp`, 0) ** 2 - (class + previous(Außen))"
    table = ["Price [EUR/kWh]", "Power [kW]", "Setpoint", "Room temp (°C)", "class", "Außen", "Other"]
    formula = parse(text).matched(table)
    assert formula.columns == tuple(table[:-1])
    assert formula.previous_columns == ("Außen",)
    terms = ["price * Power[kW]", "0.15 * max(Setpoint - `Room temp`, 0) ** 2", "-(class + previous(Außen))"]
    assert [term.text for term in formula.terms] == terms
    assert [term.text for term in parse("(a + b) + c").terms] == ["a + b", "c"]
    with pytest.raises(CoilError, match=">>Prize<<.*character 5.*Price"):
        parse("2 * Prize").matched(table)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a.real + 1", ">>a.real<<.*attribute"),
        ("__import__('os').system('x')", "attribute"),
        ("1 + exp(a)", ">>exp<<.*character 5.*none of the functions"),
        ("Room temp * 2", ">>Room temp<<.*backticks"),
        ("  a ^ 2", r">>\^<<.*character 5.*\*\*"),
        ("a = 2", ">>=<<.*=="),
        ("0,15 * a", "decimals with a point"),
        ("a + `b", ">>`<<.*close it"),
        ("a +", "cannot be read"),
        ("", "cannot be read"),
        ("[a for a in b]", "lacks an operator"),
        ("min(a)", "two or more"),
        ("previous(a + 1)", "one column"),
        ("9 ** 9 ** 9", r">>9 \*\* 9<<.*limit of 16"),
        ("1e999", "too large"),
        ("a + " * 600 + "a", "limit of 2,000 characters"),
        ("-" * 1900 + "a", "limit of 100"),
        ("(" * 900 + "a" + ")" * 900, "limit of 100"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_no_formula_is_refused_with_its_place(text, said):
    with pytest.raises(CoilError, match=said) as caught:
        parse(text, "--cost")
    assert str(caught.value).startswith("--cost") and len(str(caught.value)) < 300


def test_shared_parts_are_computed_once():
    text = "0 < (" * 40 + "a" + ") < 2" * 40
    np.testing.assert_array_equal(evaluate_rows(parse(text), COLUMNS), (COLUMNS["a"] > 0) & (COLUMNS["a"] < 2))


@pytest.mark.parametrize(
    ("text", "row", "cause"),
    [
        ("min(x / y, 5)", 1, "x / y divides by zero"),
        ("x / y if y != 0 else 0", 2, "x has a gap"),
        ("y > 0 and x / y > 1", 2, "x has a gap"),
        ("y + previous(x)", 3, "x has a gap in the row before"),
        ("(y - 1) ** 0.5", 1, "(y - 1) ** 0.5 is no finite number"),
    ],
)
def test_the_first_row_without_a_value_is_explained(text, row, cause):
    columns = {"x": np.array([1, 2, np.nan, 4]), "y": np.array([1, 0, 1, 1])}
    fault = first_fault(parse(text), evaluate_rows(parse(text), columns), columns)
    assert (fault.row, fault.cause) == (row, cause)


def test_previous_stays_within_an_episode_and_crosses_blocks(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK", 2)
    starts = np.array([1, 0, 0, 1, 0], bool)
    changes = evaluate_rows(parse("x - previous(x)"), {"x": np.array([1, 2, 4, 8, 16])}, starts)
    assert changes.tolist() == [0, 1, 2, 0, 8]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Mode == 'heat'", [1, 0, 0, 0]),
        ("'off' != Mode", [1, 1, 0, 1]),
        ("Mode not in ('cool', 'never')", [1, 0, 1, 1]),
        ("Mode != previous(Mode)", [0, 1, 1, 1]),
        ("Mode == Asked", [0, 1, 1, 0]),
        ("('off' if On else Mode) == 'off'", [1, 0, 1, 1]),
        ("(On == 'yes') + On + (Mode == 'cool')", [2, 1, 0, 2]),
    ],
)
def test_words_are_compared_by_their_labels(text, expected):
    asked = Words(np.array([0, 1, 0, 0, 0]), ("off", "cool"))
    columns = {"Mode": MODE, "Asked": asked, "On": Words(np.array([1, 0, 0, 1, 0]), ("no", "yes"), flag=True)}
    np.testing.assert_array_equal(evaluate_rows(parse(text), columns), [*expected, np.nan])


@pytest.mark.parametrize(
    ("text", "said"),
    [("Mode == 'heet'", ">>'heet'<<.*Heat, cool"), ("Mode + 1", ">>Mode<<.*is a word"), ("a == 'x'", ">>a<<.*number")],
)
def test_words_that_cannot_be_meant_are_refused(text, said):
    with pytest.raises(CoilError, match=said):
        check_words(parse(text), {"Mode": MODE, **COLUMNS})


def test_no_text_gives_a_traceback():
    pieces = [*"abc()[],.+-*/%<>=!'\"`\\#:;{}@\n\t\0 é°\ud800", " ", "**", "==", "1", "0", "1e", "1_", ".5", "'off'"]
    pieces += [" if ", " else ", " and ", " or ", "not ", " in ", "if", "True", "Mode", "lambda", "...", " is "]
    pieces += ["min(", "abs(", "clip(", "previous("]
    seeds = ["a + b * 2", "min(a, b) if Mode == 'off' else previous(c) ** 2", "not a < b <= 1 or c in (1, 2)"]
    columns, chance, accepted = {"Mode": MODE} | {name: own[:5] for name, own in COLUMNS.items()}, random.Random(0), 0
    for _ in range(10_000):
        text = chance.choice([*seeds, ""])
        for _ in range(chance.randint(1, 4)):
            place = chance.randint(0, len(text))
            text = text[:place] + chance.choice(pieces) + text[place + chance.randint(0, 2) :]
        try:
            formula = parse(text).matched(columns)
            first_fault(formula, evaluate_rows(formula, columns), columns)
            accepted += bool(formula.terms)
        except CoilError as error:
            assert ">>" in str(error)
    assert accepted > 100

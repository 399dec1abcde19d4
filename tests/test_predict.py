import csv
import dataclasses
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import python

import coil_tf
from coil_tf import CoilError
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Category, Extras, Field, Mask
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.categorical import Categorical
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.storage import save_actor
from coil_tf.prediction import answering
from coil_tf.schema.clock import Clock
from coil_tf.schema.imputer import Rules
from coil_tf.schema.schema import Schema

ROOM, PRICE, VALVE = "Room [°C]", "Price", "Valve [%]"
PLANT = Spec(
    (Field(ROOM, 1), Field(PRICE, 1)),
    (VALVE, "Boost"),
    (-50.0, 0.0),
    (50.0, 1.0),
    extras=Extras((Category("Tariff", ("day", "night")),), "Timestamp"),
    choices={"Boost": (0, 1)},
    spellings={"Boost": ("OFF", "ON")},
    schema=Schema(series=("Site",), rules=Rules(np.array([[0, 0], [40, 40]]), np.array([[-99, -99], [99, 99]]), 3)),
)


def actor_of(spec, clock="none"):
    """With random weights, as if it had learned from values between 10 and 30."""
    ones = np.ones(spec.observation_size, "f")
    inputs = Inputs(spec, 20 * ones, ones / 5, clock, np.outer([10, 20, 30], ones).astype("f"))
    head = Categorical(spec) if spec.labels else (Mixed if spec.choices else Gaussian)(spec, (0.0,))
    design, random = Design(inputs, Encoder(()), head), np.random.default_rng(0)
    return Actor(
        design, tuple(random.normal(0, 0.4, shape).astype("f") for one in design.layers for shape in one.shapes)
    )


@pytest.fixture
def actor():
    save_actor(actor := actor_of(PLANT, "day"), Path("policy.npz"))
    return actor


@pytest.fixture
def day():
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "Timestamp": pd.date_range("2025-10-13", periods=24, freq="h"),
            ROOM: random.uniform(10, 30, 24).round(2),
            PRICE: random.uniform(10, 30, 24).round(2),
            "Tariff": random.choice(["day", "night"], 24),
        }
    )


def valves(actor, table):
    return coil_tf.predict(actor, table)[VALVE].to_pylist()


def test_the_table_has_times_as_spelled_and_actions_as_logged(cli, actor, day):
    spelled = day.assign(Timestamp=day["Timestamp"].dt.strftime("%d.%m.%Y %H:%M"), Note="x").iloc[:, ::-1]
    spelled.rename(columns={ROOM: "room", PRICE: "PRICE"}).to_csv("day.csv", index=False, sep=";", decimal=",")
    result = pd.read_csv(io.StringIO(cli("predict", "policy.npz", "day.csv").out))
    assert list(result) == ["Timestamp", VALVE, "Boost", "P(Boost=OFF)", "P(Boost=ON)", "familiar"]
    assert result["Timestamp"].tolist() == spelled["Timestamp"].tolist() and result["familiar"].all()
    np.testing.assert_allclose(result[VALVE], actor(day)[:, 0], atol=1e-3)
    np.testing.assert_allclose(result["P(Boost=ON)"], actor.probabilities(day)[:, 1], atol=1e-5)
    assert result["Boost"].tolist() == [("OFF", "ON")[int(boost)] for boost in actor(day)[:, 1]]


def test_every_kind_of_table_gives_the_same_actions(actor, day):
    day.to_parquet("day.parquet")
    day.to_json("day.jsonl", orient="records", lines=True, date_format="iso")
    day.melt("Timestamp", var_name="Tag", value_name="Value").to_csv("long.csv", index=False)
    with pd.ExcelWriter("day.xlsx") as book:
        pd.DataFrame({"About": ["a", "b"], "Rows": [1, 2]}).to_excel(book, sheet_name="Cover", index=False)
        day.to_excel(book, sheet_name="Trend", index=False)
    Path("parts").mkdir()
    day[:9].to_csv("parts/1.csv", index=False)
    day[9:].iloc[:, ::-1].to_parquet("parts/2.parquet", index=False)
    for table in ("day.parquet", "day.jsonl", "long.csv", "day.xlsx", "parts", day.set_index("Timestamp")):
        assert valves(actor, table) == valves(actor, day)


def test_gaps_are_bridged_in_time_order_within_each_series(actor, day, monkeypatch):
    monkeypatch.setattr(answering, "BATCH_ROWS", 5)
    clean = pd.concat([day.assign(Site="a"), day.assign(Site="b")], ignore_index=True)
    dirty = clean.astype({ROOM: object})
    dirty.loc[[3, 5, 8, 24], ROOM] = ["Bad", None, -9999, "#N/A"]
    dirty.loc[12:16, ROOM] = ""
    clean.loc[[3, 5, 8, 24], ROOM] = [*clean[ROOM][[2, 4, 7]], 20]
    clean.loc[12:16, ROOM] = clean[ROOM][11]
    shuffle = np.random.default_rng(0).permutation(48)
    result = coil_tf.predict(actor, dirty.iloc[shuffle]).to_pandas()
    np.testing.assert_allclose(result[VALVE], actor(clean)[shuffle, 0], atol=1e-3)
    assert sorted(shuffle[~result["familiar"]]) == [8, 15, 16, 24]
    assert result["Site"].tolist() == clean["Site"][shuffle].tolist()


def test_files_of_one_time_are_separate_series(actor, day):
    Path("rooms").mkdir()
    day.to_csv("rooms/a.csv", index=False)
    day.assign(Price=[12.0] * 23 + [None]).to_csv("rooms/b.csv", index=False)
    assert valves(actor, "rooms")[24:] == valves(actor, day.assign(Price=12.0))


def test_unfamiliar_rows_are_marked_and_their_columns_named(cli, actor, day):
    day.loc[2, ROOM], day.loc[4, "Tariff"], day.loc[6, PRICE] = 68.0, "holiday", np.nan
    day.to_csv("day.csv", index=False)
    outcome = cli("predict", "policy.npz", "day.csv", "--out", "actions.parquet", "--json")
    summary = json.loads(outcome.out)
    assert (summary["unfamiliar_by_column"], summary["bridged_by_column"]) == ({ROOM: 1, "Tariff": 1}, {PRICE: 1})
    assert "2 of 24 rows" in outcome.err and "'holiday'" in outcome.err and "1 row: Price" in outcome.err
    assert np.flatnonzero(~pq.read_table("actions.parquet")["familiar"].to_numpy()).tolist() == [2, 4]


def test_another_unit_does_not_pass_silently(actor, day, caplog):
    assert all(coil_tf.predict(actor, day.rename(columns={ROOM: "room (degC)"}))["familiar"].to_pylist())
    assert not any(coil_tf.predict(actor, day.rename(columns={ROOM: "Room [°F]"}))["familiar"].to_pylist())
    assert "has Room [°F] where the policy learned from Room [°C]" in caplog.text


@pytest.mark.parametrize("name", ["room (degC)", "Room {°C}", "Room（℃）", "room [°c]", "Room °C", "ROOM"])
def test_a_controller_knows_a_column_by_the_names_that_predict_does(actor, day, name):
    renamed = day.rename(columns={ROOM: name})
    assert valves(actor, renamed) == valves(actor, day)
    np.testing.assert_allclose(actor.controller()(renamed)[:, 0], valves(actor, day), atol=1e-3)


def test_no_input_stands_in_for_another():
    actor = actor_of(Spec((Field("T", 1), Field("T [K]", 1)), ("a",), (-1.0,), (1.0,)))
    for act in (actor.controller(), lambda frame: coil_tf.predict(actor, frame)):
        with pytest.raises(CoilError, match="lacks '?T[',;]"):
            act(pd.DataFrame({"T [K]": [20.0]}))


@pytest.mark.parametrize(
    "word, label, familiar",
    [
        ("Night.", "night", True),
        ("\u200bｎｉｇｈｔ", "night", True),
        (b"night", "night", True),
        (7.0, "7", True),
        ("a", "", False),
        ("holiday", "", False),
        ("Bad", "", True),
        (None, "", True),
    ],
)
def test_a_controller_reads_and_judges_a_word_as_predict_does(word, label, familiar):
    actor = actor_of(dataclasses.replace(PLANT, extras=Extras((Category("Tariff", ("7", "A", "night", "none")),))))
    controller, reading = actor.controller(), {ROOM: 18.0, PRICE: 21.0, "Tariff": word}
    (row,) = coil_tf.predict(actor, pd.DataFrame([reading])).to_pylist()
    expected = pytest.approx(actor(reading | {"Tariff": label})[0], abs=1e-3)
    assert controller(reading)[0] == expected and row[VALVE] == expected
    assert controller.familiar == row["familiar"] == familiar
    controller(pd.DataFrame([reading, reading | {"Tariff": "night"}]))
    assert controller.familiar


def test_a_controller_imports_neither_arrow_nor_tensorflow(actor):
    reading = {"room (degC)": "Bad", PRICE: 20, "Tariff": "holiday"}
    code = f"import sys, coil_tf; coil_tf.load_policy('policy.npz').controller()({reading!a})"
    assert python(f"{code}; print(sorted({{'pyarrow', 'tensorflow'}} & set(sys.modules)))").stdout.strip() == "[]"


def test_words_and_times_may_be_absent_but_numbers_may_not(cli, actor, day):
    np.testing.assert_allclose(valves(actor, day[[PRICE, ROOM]]), actor(day[[ROOM, PRICE]].to_numpy())[:, 0], atol=1e-3)
    day.drop(columns=PRICE).to_csv("day.csv", index=False)
    assert "day.csv: lacks Price" in cli.refuses("predict", "policy.npz", "day.csv")


def test_times_in_utc_are_moved_to_the_logs_clock(day):
    actor = actor_of(dataclasses.replace(PLANT, schema=Schema(clock=Clock(offset=120))), "day")
    utc = day.assign(Timestamp=(day["Timestamp"] - pd.Timedelta(hours=2)).dt.tz_localize("UTC"))
    assert valves(actor, utc) == valves(actor, day)


def test_no_forbidden_action_is_given():
    mask = Mask("mask", "mode", ("cool", "heat", "off"), ("mask_0", "mask_1", "mask_2"))
    actor = actor_of(Spec((Field("obs", 2),), ("mode",), labels=mask.labels, extras=Extras(masks=(mask,))))
    frame = pd.DataFrame(np.eye(4, 3, dtype=int), columns=mask.columns).assign(obs_1=15, obs_0=25)
    result = coil_tf.predict(actor, frame).to_pydict()
    assert (result["mode"], result["P(mode=heat)"]) == (["cool", "heat", "off", None], [0, 1, 0, None])
    assert result["familiar"] == [True, True, True, False]
    with pytest.raises(CoilError, match="lacks mask_1"):
        coil_tf.predict(actor, frame.drop(columns="mask_1"))


def test_names_and_labels_stay_text_in_a_spreadsheet():
    spec = Spec((Field("x", 1),), ("=up", "@mode"), (-9.0, 0.0), (-1.0, 1.0), choices={"@mode": ("+a", '=b,"c"')})
    frame = pd.DataFrame({"episode": ["-1", "-1+1", "a;=b"], "x": [10.0, 20.0, 30.0]})
    with coil_tf.predict(actor_of(spec), frame, "actions.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["episode", "'=up", "'@mode", "P(@mode=+a)", 'P(@mode==b,"c")', "familiar"]
    assert [row[0] for row in rows] == ["-1", "'-1+1", "a;=b"]
    assert all(float(row[1]) < 0 and row[2] in ("'+a", '\'=b,"c"') for row in rows)


def test_nothing_is_overwritten_by_mistake_or_left_half_written(cli, actor, day):
    day.to_csv("day.csv", index=False)
    assert "being read" in cli.refuses("predict", "policy.npz", "day.csv", "--out", "./day.csv")
    assert ".parquet" in cli.refuses("predict", "policy.npz", "day.csv", "--out", "actions.xlsx")
    cli("predict", "policy.npz", "day.csv", "--out", "actions.jsonl")
    before = Path("actions.jsonl").read_text()
    assert [json.loads(line)[VALVE] for line in before.splitlines()] == valves(actor, day)
    Path("day.csv").write_text(Path("day.csv").read_text().replace("2025-10-13 23:00:00", "later"))
    assert "line 25, column Timestamp" in cli.refuses("predict", "policy.npz", "day.csv", "--out", "actions.jsonl")
    assert Path("actions.jsonl").read_text() == before and not list(Path().glob(".*partial"))


def test_tensorflow_is_not_imported(actor, day):
    day.to_csv("day.csv", index=False)
    code = "import sys; from coil_tf_cli.main import run; run(['predict', 'policy.npz', 'day.csv', '--out', 'a.csv'])"
    python(f"{code}; assert 'tensorflow' not in sys.modules")
    assert len(pd.read_csv("a.csv")) == 24

"""Tables as a plant exports them: times for episodes, dirty cells, words, masks and costs."""

import re
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coil_tf import CoilError
from coil_tf.base import limits
from coil_tf.base.options import build
from coil_tf.logs import memory
from coil_tf.logs.fields import UNKNOWN, Category, Mask
from coil_tf.logs.log import End
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.readers import table as reader
from coil_tf.schema.imputer import Imputer

DAY = 48  # rows
ROOM, OUTSIDE, VALVE, COST = "Room [°C]", "Outside [°C]", "Valve [%]", "Cost [€]"


def plant(days=10, seed=0):
    random, step = np.random.default_rng(seed), np.arange(days * DAY)
    return pd.DataFrame(
        {
            "Timestamp": pd.date_range("2025-01-27", periods=len(step), freq="30min"),
            ROOM: (20 + np.sin(step / 9) + random.normal(0, 0.05, len(step))).round(2),
            OUTSIDE: (5 + 6 * np.sin(step / 40 + seed)).round(2),
            "Mode": np.array(["auto", "manual", "eco"])[step // DAY % 3],
            VALVE: (50 + 40 * np.sin(step / 7) + random.normal(0, 2, len(step))).round(1),
            "Boost": np.where(step % 11 < 3, "ON", "OFF"),
            COST: random.uniform(0.1, 0.5, len(step)).round(3),
        }
    )


def trials(episodes=20, length=10):
    random, rows = np.random.default_rng(0), episodes * length
    columns = {name: random.uniform(-1, 1, rows).round(3) for name in ("x", "y", "action", "reward")}
    return pd.DataFrame({"episode": np.arange(rows) // length, **columns})


def with_cells(table, column, rows, value):
    table = table.astype({column: object})
    table.loc[rows, column] = value
    return table


def joined(log):
    blocks, whole = list(log.blocks()), SimpleNamespace(log=log, inputs=[field.name for field in log.fields])
    for name in ("observations", "actions", "rewards", "lengths", "ends", "extras", "acted", "final_observations"):
        parts = [getattr(block, name) for block in blocks]
        setattr(whole, name, None if parts[0] is None else np.concatenate(parts))
    whole.notes, whole.warnings = "\n".join(log.notes), "\n".join(log.warnings)
    return whole


def read(table, **options):
    """A frame as one CSV, or several as a folder."""
    path, first = Path("log.csv"), table
    if isinstance(table, pd.DataFrame):
        table.to_csv(path, index=False)
    else:
        path, first = Path("logs"), table[0]
        path.mkdir()
        for index, part in enumerate(table):
            part.to_csv(path / f"part-{index}.csv", index=False)
    options = {"action": "Valve,Boost"} | options if VALVE in first else options
    with ExitStack() as stack:
        return joined(reader.read(path, build(ReadOptions, options), stack))


def assert_same(first, second):
    assert first.inputs == second.inputs
    for name in ("observations", "actions", "rewards", "lengths", "ends", "extras", "acted"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), name)


def refused(table, message, **options):
    with pytest.raises(CoilError, match=re.escape(message)):
        read(table, **options)


def test_an_export_needs_nothing_but_its_actions():
    table = plant()
    got = read(table)
    assert got.inputs == [ROOM, OUTSIDE] and got.log.extras.clock == "Timestamp" and not got.warnings
    assert got.lengths.tolist() == [DAY] * 10 and set(got.ends) == {End.TRUNCATED} and got.log.ends_known
    assert got.log.episode_ids[:2] == ["2025-01-27", "2025-01-28"] and got.extras[DAY + 1].tolist() == [24.5]
    assert got.log.costs and got.rewards.tolist() == (-table[COST]).tolist()
    assert got.log.choices_by_name == {"Boost": (0, 1)} and got.log.spellings == {"Boost": ("OFF", "ON")}
    assert got.actions[:, 1].tolist() == (table["Boost"] == "ON").tolist()
    assert got.log.schema.in_charge == ("Mode",) and "Mode: only says who was in charge" in got.notes


@pytest.mark.parametrize("rows_a_file", [4, DAY, 5 * DAY + 7])
def test_a_folder_gives_the_episodes_of_its_rows_in_one_file(rows_a_file):
    table = with_cells(plant(), OUTSIDE, range(150), "Bad")
    parts = [table[start : start + rows_a_file] for start in range(0, len(table), rows_a_file)]
    assert_same(read(parts), read(table))


def test_the_order_and_layout_of_rows_do_not_matter():
    table = with_cells(plant(), ROOM, [5, 96, 200], "Bad")
    expected = read(table)
    assert_same(read(table.sample(frac=1, random_state=0)), expected)
    assert_same(read(pd.concat([table[:300], table[250:]])), expected)
    assert_same(read(table.melt("Timestamp", var_name="Tag", value_name="Value"), action="Valve,Boost"), expected)
    with memory.opened("dataframe", table, None, build(ReadOptions, {"action": "Valve,Boost"})) as log:
        assert_same(joined(log), expected)


def test_a_folder_of_short_runs_keeps_a_file_an_episode():
    table = plant().assign(Timestamp=pd.date_range("2025-01-27 23:58", periods=10 * DAY, freq="s"))
    got = read([table[start : start + DAY] for start in range(0, len(table), DAY)])
    assert got.lengths.tolist() == [DAY] * 10 and got.extras is None


def test_flags_that_come_late_win_over_the_clock():
    got = read(plant(220).assign(done=lambda table: (table.index == 10_100) * 1))
    assert got.lengths.tolist() == [10_101, 459] and got.extras is None


def test_an_outage_cuts_its_day_short_and_nothing_is_bridged_over_it():
    got = read(with_cells(plant(), ROOM, [2 * DAY, 3 * DAY], "").drop(range(DAY + 10, 2 * DAY)))
    assert got.lengths[:3].tolist() == [DAY, 10, DAY] and got.ends[1] == End.CUT_SHORT
    assert np.flatnonzero(~got.acted).tolist() == [DAY + 10]
    assert got.observations[2 * DAY + 10, 0] == got.observations[2 * DAY + 9, 0]


def test_episode_every_sets_the_period():
    assert read(plant(), episode_every="8h").lengths.tolist() == [16] * 30
    refused(trials(), "--episode-every needs a column of times", episode_every="1d")


@pytest.mark.parametrize(
    "name, labels, lag", [("Kessel", ["Nord", "Süd"], 0), ("machine_id", [7, 9], 0), ("Unit", ["A", "B"], 60)]
)
def test_machines_that_share_a_table_are_separate_series(name, labels, lag):
    first, second = plant(seed=1), with_cells(plant(seed=2), ROOM, [7], "Bad")
    second["Timestamp"] += pd.Timedelta(seconds=lag)
    both = pd.concat([first.assign(**{name: labels[0]}), second.assign(**{name: labels[1]})])
    got = read(both.sort_values("Timestamp", kind="stable"))
    assert got.lengths.tolist() == [DAY] * 20 and got.log.schema.series == (name,)
    np.testing.assert_array_equal(got.observations, np.vstack([read(first).observations, read(second).observations]))
    assert got.log.episode_ids[10] == f"{labels[1]} 2025-01-27"


def test_a_bad_time_is_refused_by_line():
    refused(with_cells(plant(), "Timestamp", [300], "soon"), "line 302, column Timestamp is 'soon'")


def test_ends_are_known_where_ids_are_dates_or_flags_tell_time_outs():
    table, last = trials(), np.arange(200) % 10 == 9
    assert not read(table).log.ends_known and not read(table.assign(done=last)).log.ends_known
    assert read(table.assign(episode=[f"2025-03-{day + 1:02}" for day in table["episode"]])).log.ends_known
    assert read(table.assign(terminated=last & (table["x"] > 0), truncated=last & (table["x"] <= 0))).log.ends_known


@given(st.dictionaries(st.integers(1, 4 * DAY - 1), st.sampled_from(["", "Bad", "#N/A", "Ausfall", -9999]), min_size=1))
def test_training_bridges_as_a_controller_does_from_earlier_values(dirt):
    clean = plant(4)
    got = read(with_cells(clean, ROOM, list(dirt), list(dirt.values())))
    expected = clean[ROOM].mask(clean.index.isin(dirt)).ffill()
    np.testing.assert_array_equal(got.observations[:, 0], np.float32(expected))
    live = clean[[ROOM, OUTSIDE]].to_numpy(np.float32, copy=True)
    live[list(dirt), 0] = [-9999 if cell == -9999 else np.nan for cell in dirt.values()]
    bridge = Imputer(got.log.schema.rules, 2)
    np.testing.assert_array_equal([bridge(row[None])[0][0] for row in live], got.observations)


def test_gaps_are_counted_and_a_row_without_its_action_is_not_imitated():
    table = with_cells(with_cells(plant(), ROOM, [3, 70], "Bad"), VALVE, [10], "#N/A")
    got = read(with_cells(with_cells(table, "Boost", [20], "Gestört"), COST, [30], ""))
    assert np.flatnonzero(~got.acted).tolist() == [10, 20] and got.log.choices_by_name == {"Boost": (0, 1)}
    assert got.actions[10, 0] == got.actions[9, 0] and got.rewards[30] == got.rewards[29]
    assert f"2 in {ROOM} (Bad; first at line 5)" in got.notes and "Imputed 5 gaps" in got.notes


@pytest.mark.parametrize("word", ["Bad", "Schlecht", ""])
def test_a_sensor_that_starts_out_of_order_is_a_number_with_a_gap(word):
    got = read(with_cells(plant(20), ROOM, range(300), word))
    assert got.inputs == [ROOM, OUTSIDE] and np.flatnonzero(~got.acted).tolist() == list(range(300))
    assert "partly a guess" in got.warnings


def test_a_long_gap_is_imitated_only_at_its_start():
    got = read(with_cells(plant(), ROOM, range(100, 120), "Bad"))
    assert np.flatnonzero(~got.acted).tolist() == list(range(106, 120))


def test_what_is_mostly_missing_is_left_out_or_refused():
    got = read(with_cells(plant(), ROOM, range(100, 480), "Bad").assign(Spare="", Dead=-9999))
    assert got.inputs == [OUTSIDE] and got.acted.all() and f"{ROOM} is missing in 79%" in got.warnings
    assert got.log.schema.rules.fences.shape == (2, 1) and "Spare, Dead: without a single reading" in got.notes
    refused(with_cells(plant(), VALVE, range(2, 480), "Bad"), "too few steps to learn from")
    refused(with_cells(plant(), COST, range(200, 480), ""), "too many to impute")


def test_nothing_is_bridged_from_another_episode():
    got = read(with_cells(trials(), "x", [10, 25], ""))
    assert np.flatnonzero(~got.acted).tolist() == [10] and got.observations[10, 0] != got.observations[9, 0]
    assert got.observations[25, 0] == got.observations[24, 0]


def test_outliers_are_named_by_line_and_spoil_no_range():
    table = with_cells(with_cells(plant(), VALVE, [50], 32767), ROOM, [7, 300], [-9999, 850])
    got = read(with_cells(table, COST, [99], -9999))
    assert got.actions[:, 0].max() < 100 and np.ptp(got.observations[:, 0]) < 3 and got.rewards.max() < 0
    assert all(
        f"{cell} at line {line}" in got.warnings for cell, line in [(32767, 52), (-9999, 9), (850, 302), (-9999, 101)]
    )
    assert np.flatnonzero(~got.acted).tolist() == [50]


def test_a_rare_large_reward_is_kept():
    got = read(with_cells(trials(), "reward", [9, 19], [-999, 50_000]))
    assert got.rewards[[9, 19]].tolist() == [-999, 50_000] and not got.warnings


def test_a_status_word_may_stand_for_a_whole_vector():
    table = trials().assign(obs=lambda t: [f"[{x}, {y}]" for x, y in zip(t["x"], t["y"], strict=True)])
    got = read(with_cells(table, "obs", [5], "#N/A"))
    assert got.observations[5].tolist() == got.observations[4].tolist() and got.observations.shape == (200, 2)


@pytest.mark.parametrize("name", ["Kosten", "Energiekosten [€]", "Coût", "penalty", "Cost [€/h]", "成本"])
def test_a_cost_is_known_by_its_name(name):
    got = read(plant().rename(columns={COST: name}))
    assert got.log.costs and got.rewards.max() < 0 and got.inputs == [ROOM, OUTSIDE]


def test_prices_are_inputs_and_other_costs_are_not():
    table = plant()
    prices = dict.fromkeys(("Cost per kWh", "Price", "Gas cost [€/m³]"), table[OUTSIDE] + 9)
    got = read(table.assign(**prices, **{"Cost so far": table[COST].cumsum(), "Fuel cost": table[COST] / 2}))
    assert got.inputs == [ROOM, OUTSIDE, *prices] and got.rewards.tolist() == (-table[COST]).tolist()
    assert (
        "Cost so far: a running total" in got.notes and f"Took {COST} as each step's cost, not Fuel cost" in got.notes
    )


def test_a_doubtful_cost_is_not_guessed():
    table = plant()
    rivals = table.rename(columns={COST: "Fuel cost"}).assign(Penalty=table[COST] / 2)
    refused(rivals, "could be the cost; name one with --cost")
    assert read(rivals, cost="Penalty").rewards.tolist() == (-table[COST] / 2).tolist()
    total = read(table.assign(**{COST: table[COST].cumsum()}))
    assert total.rewards is None and "running total" in total.warnings and COST not in total.inputs


def test_options_on_a_cost():
    got = read(plant(), reward="Cost")
    assert not got.log.costs and got.rewards.min() > 0 and "pass --cost" in got.warnings
    refused(plant(), "--reward or --cost", score="Cost")
    refused(plant(), "pass one of them", reward="Room", cost="Cost")
    assert read(plant().drop(columns=COST)).rewards is None


def test_beside_a_reward_a_cost_stays_an_input():
    got = read(trials().assign(cost=lambda table: table["x"] ** 2))
    assert got.inputs == ["x", "y", "cost"] and not got.log.costs


def test_a_running_score_counts_by_its_last_value():
    table = trials().drop(columns="reward").assign(points=np.arange(200) % 10 * 2)
    assert read(table, score="points").log.scores.tolist() == [18] * 20


def test_a_name_is_only_a_hint():
    table, step = plant(), np.arange(10 * DAY)
    sensors = {
        "State": step // 5 % 2,
        "Run": step // 30 % 2,
        "T [°C]": table[ROOM].round(),
        "Return [°C]": table[ROOM] + 9,
    }
    sensors |= {"Step": step // 20 % 5, "O2 [%]": table[OUTSIDE] + 9, "Heat index": table[ROOM] + 1}
    got = read(table.assign(**sensors))
    assert got.inputs == [ROOM, OUTSIDE, *sensors] and got.lengths.tolist() == [DAY] * 10
    marked = table.assign(**dict(list(sensors.items())[:4]), episode=step // 24)
    assert read(marked).inputs == [ROOM, OUTSIDE, *list(sensors)[:4]]


def test_words_become_categories_and_the_rest_gets_a_reason():
    segment = np.array(["student", "business", "family", "", "family"] * 40)
    others = {
        "order": [f"A-{row}" for row in range(200)],
        "comment": ["fine", "late"] * 100,
        "outcome": ["won", "lost"] * 100,
        "action_label": ["up", "down"] * 100,
        "customer_id": ["ann", "bob"] * 100,
        "site": "north",
        "next_x": 0.5,
    }
    got = read(trials().assign(segment=segment, **others))
    assert got.log.extras.categories == (Category("segment", ("business", "family", "student")),)
    assert got.extras[:5, 0].tolist() == [2, 0, 1, UNKNOWN, 1] and got.inputs == ["x", "y"]
    assert all(re.search(rf"^(\w+, )*{name}(, \w+)*: \w+", got.notes, re.MULTILINE) for name in others)


def test_past_the_limits_of_words(monkeypatch):
    monkeypatch.setattr(limits, "CATEGORIES", 20)
    monkeypatch.setattr(limits, "DISCRETE_ACTIONS", 20)
    table = trials().assign(product=[f"p{row % 25}" for row in range(200)])
    assert "product: more than 20 different texts" in read(table).notes
    refused(table, "limit of categories", observation="x,product")
    refused(table, "limit of choices", action="product")


def test_who_was_in_charge_is_no_input():
    day = np.arange(10 * DAY) // DAY
    got = read(plant().assign(Schicht=day % 3, Betriebsart=np.where(day % 2, "Hand", "Automatik")))
    assert got.log.schema.in_charge == ("Mode", "Betriebsart", "Schicht") and got.inputs == [ROOM, OUTSIDE]
    season = read(plant().assign(Mode=np.where(day < 5, "heating", "cooling")))
    assert [category.name for category in season.log.extras.categories] == ["Mode"]
    assert read(trials().assign(operator=lambda table: table["episode"] % 3)).inputs == ["x", "y", "operator"]


def test_actions_mix_amounts_words_and_flags():
    table = plant().assign(Damper=["Open", "Closed"] * 240, Fan=["off"] * 400 + ["low", "high"] * 40)
    got = read(with_cells(table, "Damper", [3], "Bad"), action="Valve,Boost,Damper,Fan")
    assert got.log.choices_by_name == {"Boost": (0, 1), "Damper": ("Closed", "Open"), "Fan": ("high", "low", "off")}
    assert got.actions[[0, 401], 2:].tolist() == [[1, 2], [0, 0]] and np.flatnonzero(~got.acted).tolist() == [3]
    alone = read(plant(), action="Boost")
    assert not alone.log.choices_by_name and alone.log.spellings == {"Boost": ("OFF", "ON")}
    assert read(trials().assign(action=["none", "buy"] * 100)).log.labels == ("buy", "none")


def masked():
    taken = np.arange(200) % 3
    return trials().assign(action=taken), 1 - np.eye(3, dtype=int)[(taken + 1) % 3]


def test_masks_are_found_by_name_or_option():
    table, allowed = masked()
    columns = ("action_mask_2", "action_mask_0", "action_mask_1")
    got = read(table.assign(**{name: allowed[:, int(name[-1])] for name in columns}))
    assert got.log.extras.masks == (Mask("action_mask", "action", (2, 0, 1), columns),) and got.inputs == ["x", "y"]
    np.testing.assert_array_equal(got.extras, allowed[:, [2, 0, 1]])
    got = read(table.assign(legal=list(map(str, allowed.tolist()))), mask="legal")
    assert got.log.extras.masks == (Mask("legal", "action", (0, 1, 2)),) and got.log.choices == range(3)
    words = ("off", "heat", "cool")
    table = table.assign(
        action=np.array(words)[table["action"]], **{f"mask_{w}": allowed[:, i] for i, w in enumerate(words)}
    )
    assert read(table).log.extras.masks[0].labels == words


def test_a_mask_that_forbids_logged_actions():
    table, allowed = masked()
    allowed[30, 0] = 0
    got = read(table.assign(**{f"mask_{i}": allowed[:, i] for i in range(3)}))
    assert "forbids 1 logged action, the first at line 32" in got.warnings and not got.acted[30]
    inverted = table.assign(**{f"mask_{i}": 1 - allowed[:, i] for i in range(3)})
    assert read(inverted).extras is None and "will not heed it" in read(inverted).warnings
    refused(inverted, "of the logged actions", mask="mask_*")
    assert read(trials().assign(mask=1)).extras is None


@pytest.mark.parametrize("marks", ["episode", "done"])
def test_actions_beside_the_observation_they_led_to_are_shifted(marks):
    table, first = trials(), np.arange(200) % 10 == 0
    late = table.assign(action=table["action"].shift().mask(first), reward=table["reward"].shift().mask(first, 0))
    got = read(late if marks == "episode" else late.drop(columns="episode").assign(done=np.roll(first, -1)))
    assert_same(got, read(table[~np.roll(first, -1)].assign(done=(np.arange(180) % 9 == 8) & (marks == "done"))))
    assert (
        got.final_observations[0].tolist() == np.float32(table.loc[9, ["x", "y"]]).tolist() and "shifted" in got.notes
    )


def test_one_word_in_several_spellings_is_one_label():
    got = read(trials().assign(action=["Open", "Shut", "Open", "OPEN", "open."] * 40, piece=["k", "K"] * 100))
    assert got.log.labels == ("Open", "Shut") and got.actions[:5, 0].tolist() == [0, 1, 0, 0, 0]
    assert set(got.log.extras.categories[0].labels) == {"k", "K"} and "read 'OPEN' as 'Open'" in got.notes


def test_rows_that_are_mostly_words_are_not_taken_for_the_header():
    table = plant().assign(**{f"Door {name}": ["ajar", "shut"] * 240 for name in "ABCDEFGHIJ"})
    assert read(table).lengths.sum() == read(table.drop(columns="Timestamp"), episode_length=DAY).lengths.sum() == 480
    for column in (ROOM, OUTSIDE, VALVE, "Boost", COST):
        table = with_cells(table, column, [0, 1], "Bad")
    assert read(table).lengths.sum() == 480


def test_a_row_of_units_may_be_mostly_blank():
    units = pd.DataFrame({ROOM: ["°C"], VALVE: ["%"]})
    assert_same(read(pd.concat([units, plant()])[plant().columns]), read(plant()))


def test_a_long_file_loses_no_row_as_new_status_words_turn_up():
    clean = plant(2200)
    dirt = {5: "Bad", 50_000: "Bad", 50_001: "Comm Fail", 100_000: "Bad"}
    got = read(with_cells(clean, ROOM, list(dirt), list(dirt.values())))
    np.testing.assert_array_equal(got.observations[:, 0], np.float32(clean[ROOM].mask(clean.index.isin(dirt)).ffill()))


def test_a_german_export():
    names = {"Timestamp": "Zeit", "Mode": "Betriebsart", VALVE: "Ventil [%]", COST: "Kosten [€]"}
    table = plant().assign(**{ROOM: plant()[ROOM].mask(plant().index == 9)})
    german = table.rename(columns=names).replace({"ON": "EIN", "OFF": "AUS"})
    german.to_csv("de.csv", sep=";", decimal=",", na_rep="Störung", date_format="%d.%m.%Y %H:%M", index=False)
    with ExitStack() as stack:
        got = joined(reader.read(Path("de.csv"), ReadOptions(action=("Ventil", "Boost")), stack))
    assert_same(got, read(table))
    assert got.log.schema.decimal == ","


def test_cells_formatted_as_money_or_percent_are_numbers():
    table = plant()
    formatted = table.assign(**{VALVE: table[VALVE].map("{}%".format), COST: table[COST].map("{:.4f} €".format)})
    assert_same(read(formatted), read(table))
    refused(with_cells(table, VALVE, [4], "45%"), "line 6, column Valve [%] is '45%', whose unit")
    refused(with_cells(formatted, COST, [4], "$0.25"), "write them all in one unit")


def test_counters_and_remarks_are_no_inputs_of_a_plant():
    step = np.arange(10 * DAY)
    got = read(plant().assign(Batch=step // 30, Comment=np.where(step % 100, "", "3 filters")))
    assert got.inputs == [ROOM, OUTSIDE] and "Batch: an id" in got.notes and "Comment: free text" in got.notes


@pytest.mark.parametrize("words, labels", [(("OFF", "ON"), (0, 1)), (("Closed", "Open"), ("Closed", "Open"))])
def test_a_sentinel_among_words_is_a_gap(words, labels):
    got = read(with_cells(plant().assign(Boost=words * 240), "Boost", [5], -9999))
    assert got.log.choices_by_name == {"Boost": labels} and np.flatnonzero(~got.acted).tolist() == [5]

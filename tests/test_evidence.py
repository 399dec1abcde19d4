"""Roles, order and episodes that are found from a table's values, and files that disagree."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import write_hdf5
from test_plant_logs import COST, DAY, OUTSIDE, ROOM, VALVE, assert_same, plant, read, refused, trials, with_cells

import coil_tf
from coil_tf import CoilError, Dataset

STEP = np.arange(10 * DAY)


def walks(episodes=20, length=30):
    """Episodes whose input moves smoothly, each from its own start."""
    random, step = np.random.default_rng(0), np.tile(np.arange(length), episodes)
    position = np.repeat(random.normal(0, 5, episodes), length) + step / 10
    return trials(episodes, length).assign(x=position.round(3)), step


def converted(text, **options):
    Path("log.csv").write_text(text, "utf-8")
    return coil_tf.convert("log.csv", **{"action": "Valve,Boost"} | options)


def as_plain(dataset, table=None):
    expected = converted((plant() if table is None else table).to_csv(index=False))
    return np.array_equal(*(own.rows.read(np.arange(own.steps)) for own in (dataset, expected)))


@pytest.mark.parametrize("name, other", [(OUTSIDE, "Outside [°F]"), (COST, "Cost (ct)"), (VALVE, "valve [V]")])
def test_files_in_other_units_are_named(name, other):
    refused([plant()[:240], plant()[240:].rename(columns={name: other})], f"has {other} where part-0.csv has {name}")


def test_files_with_other_columns_are_named():
    table = plant().assign(Door=["Open", "Shut", "Shut"] * 160)
    got = read([table[:240], table[240:].drop(columns="Door").assign(Humidity=50)])
    assert "Door is missing from part-1.csv" in got.warnings and "Humidity: in part-1.csv" in got.notes


def test_a_decimal_mark_holds_for_a_whole_folder():
    table = plant().assign(**{ROOM: "4.669", OUTSIDE: STEP, VALVE: STEP % 99, COST: 1})
    Path("logs").mkdir()
    table[:240].assign(**{OUTSIDE: 0.5}).to_csv("logs/1.tsv", sep="\t", decimal=",", index=False)
    table[240:].to_csv("logs/2.tsv", sep="\t", index=False)
    dataset = coil_tf.convert("logs", action="Valve,Boost")
    assert dataset.columns["min"][0] == dataset.columns["max"][0] == 4669


@pytest.mark.parametrize("name", ["step", "sequence_number", "k", "timestamp", "Logged at"])
@pytest.mark.parametrize("disorder", ["shuffled", "as text"])
def test_rows_are_in_the_order_of_whatever_orders_them(name, disorder):
    table, step = walks()
    values = {"timestamp": step / 8, "Logged at": pd.Timestamp("2025-01-01") + pd.to_timedelta(table.index, "s")}
    mixed = table.assign(**{name: values.get(name, step)})
    within = step.astype(str) if disorder == "as text" else np.random.default_rng(0).random(len(step))
    assert_same(read(mixed.iloc[np.lexsort((within, table["episode"]))]), read(table))


@pytest.mark.parametrize("name", ["hour", "time", "left", "card"])
def test_a_count_that_wraps_or_runs_down_or_is_dealt_orders_nothing(name):
    table, step = walks()
    values = {"left": 29 - step, "card": np.tile(np.random.default_rng(0).permutation(30), 20)}
    got = read(table.assign(**{name: values.get(name, (step + 6) % 30)}))
    np.testing.assert_array_equal(got.observations[:, 0], np.float32(table["x"]))


def test_a_log_that_is_written_newest_first_is_turned():
    table, step = walks()
    got = read(table.assign(sequence_number=step).iloc[np.lexsort((-step, table["episode"]))])
    assert_same(got, read(table))
    assert "pass it as --step" in read(table.assign(time=29 - step)).warnings


def test_ids_that_start_again_are_new_episodes_unless_the_inputs_carry_on():
    table, step = walks()
    got = read(table.assign(episode=table["episode"] % 10))
    assert got.lengths.tolist() == [30] * 20 and "come back after others, first at line 302" in got.warnings
    in_pieces = read(table.iloc[np.argsort(step // 15, kind="stable")])
    assert_same(in_pieces, read(table))
    assert not in_pieces.warnings and "were joined" in read(trials().eval("episode = episode % 10")).warnings


@pytest.mark.parametrize("labels, lag", [(["CH1", "CH2"], 7), ([1, 2, 3], 11), (["a", "b"], 900)])
def test_machines_that_are_polled_in_turn_are_found_under_any_name(labels, lag):
    machines = [plant(seed=at).assign(Chiller=label) for at, label in enumerate(labels)]
    both = pd.concat(
        own.assign(Timestamp=own["Timestamp"] + pd.Timedelta(seconds=at * lag)) for at, own in enumerate(machines)
    )
    got = read(both.sort_values("Timestamp"))
    assert got.lengths.tolist() == [DAY] * 10 * len(labels) and got.log.schema.series == ("Chiller",)


def test_a_column_that_mostly_differs_between_machines_is_not_their_name():
    modes = np.where(STEP < 2 * DAY, "auto", plant()["Mode"].shift(DAY, fill_value="eco"))
    later = plant(seed=1).assign(Mode=modes, Timestamp=plant()["Timestamp"] + pd.Timedelta(seconds=7))
    assert read(pd.concat([plant().assign(Kreis=1), later.assign(Kreis=2)])).log.schema.series == ("Kreis",)
    assert "in turns of 2" in read(pd.concat([plant(), later]).drop(columns="Mode")).warnings


def test_a_word_that_alternates_names_no_machine():
    assert read(plant().assign(Side=["left", "right"] * 240)).lengths.tolist() == [DAY] * 10


@pytest.mark.parametrize("milliseconds", [20, -20, 900])
def test_one_scan_is_one_row(milliseconds):
    long = plant().melt("Timestamp", var_name="Tag", value_name="Value")
    places = long["Tag"].map({tag: at for at, tag in enumerate([VALVE, "Boost", ROOM, OUTSIDE, "Mode", COST])})
    long["Timestamp"] += pd.to_timedelta(places * milliseconds - min(0, 5 * milliseconds), "ms")
    assert_same(read(long, action="Valve,Boost"), read(plant()))


def test_lost_rows_and_other_rates_are_warned_of():
    assert "missing from 5 episodes, up to 33%" in read(plant()[(STEP // DAY % 2 == 0) | (STEP % 3 != 1)]).warnings
    slower = read(plant()[(STEP < 240) | (STEP % 2 == 0)])
    assert "every 30min at line 2 and every 1h" in slower.warnings and slower.log.schema.clock.step is None
    table, step = walks()
    timed = read(table.assign(timestamp=(step / np.where(table["episode"] < 10, 10, 30)).round(5)))
    assert "(10 Hz" in timed.warnings and "(30 Hz" in timed.warnings
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(0, 90, 480), "s")
    assert not read(plant().assign(Timestamp=plant()["Timestamp"] + jitter).drop([7, 99])).warnings


@pytest.mark.parametrize("states", [("OFF", "ON"), ("Closed", "Open")])
def test_quality_marks_in_a_switch_are_gaps(states):
    marks = ["[-11059] No Good Data For Calculation", "Comms Lost", "No Result", "Bad_NotConnected"] * 3
    got = read(with_cells(plant().assign(Boost=states * 240), "Boost", range(10, 130, 10), marks))
    assert len(got.log.choices_by_name["Boost"]) == 2 and np.flatnonzero(~got.acted).tolist() == [*range(10, 130, 10)]


@pytest.mark.parametrize("cell", ["??? 80.564", "80.5?", "*80.5", "80.5 (Bad)", "Uncertain: 80.5", "80.5 {fault}"])
def test_a_number_with_a_quality_mark_is_a_gap(cell):
    assert_same(read(with_cells(plant(), ROOM, [9], cell)), read(with_cells(plant(), ROOM, [9], "")))


def test_a_mode_that_changes_within_episodes_is_an_input_and_another_is_doubted():
    assert "Occupancy Mode" in read(plant().assign(**{"Occupancy Mode": 1 * (STEP % DAY > 20)})).inputs
    by_day = read(plant().assign(Mode=np.where(STEP // DAY % 2, "eco", "comfort")))
    assert not by_day.log.extras.categories and "add it to --observation" in by_day.warnings


def test_a_name_alone_leaves_no_measurement_out_in_silence():
    table = trials()
    got = read(table.assign(**{"ID fan speed": table["x"] + 9, "dist": table["y"] * 7, "next_x": table["x"]}))
    assert got.inputs == ["x", "y", "ID fan speed"] and "by name alone: dist." in got.warnings


def test_a_sawtooth_is_a_cost_and_a_running_total_is_no_input():
    table = trials(20, 40).drop(columns="reward")
    ages = np.concatenate([np.arange(age) for age in np.random.default_rng(0).integers(12, 40, 60)])[:800]
    assert read(table.assign(cost=1 + ages / 10)).rewards.tolist() == (-1 - ages / 10).tolist()
    total = read(table.assign(cost=table["x"].abs().groupby(table["episode"]).cumsum()))
    assert total.rewards is None and total.inputs == ["x", "y"] and "running total" in total.warnings


@pytest.mark.parametrize("written", [np.array, np.log, np.reciprocal])
@pytest.mark.parametrize("by_context", [False, True])
def test_the_probability_of_the_logged_action_is_no_input(written, by_context):
    random, table = np.random.default_rng(0), trials(400)
    favourite = (table["x"].to_numpy() > 0) * by_context
    chances = np.where(np.arange(3) == favourite[:, None], 0.8, 0.1) + random.uniform(0, 0.05, (4000, 3)) * by_context
    chances /= chances.sum(1, keepdims=True)
    action = (chances.cumsum(1) < random.random((4000, 1))).sum(1)
    table = table.assign(action=action, w=written(chances[np.arange(4000), action]).round(4))
    others = {"propensity": random.uniform(0.1, 0.7, 4000), "share": 0.2 + 0.1 * action + random.uniform(0, 0.3, 4000)}
    got = read(table.assign(**others))
    assert got.inputs == ["x", "y", *others] and "w: the probability of the logged action" in got.notes


@pytest.mark.parametrize("name, first", [("item_id", 500), ("sku", 10_000), ("item_id", 10**9)])
def test_ids_are_one_discrete_action(name, first):
    random = np.random.default_rng(0)
    items = first + random.choice(80_000, 100, replace=False)
    table = trials(100).drop(columns="action").assign(**{name: np.resize(items, 1000)})
    assert sorted(map(int, Dataset.from_dataframe(table, action=name).spec.labels)) == sorted(items)
    assert not Dataset.from_dataframe(table.assign(rpm=table[name] % 90 * 50), action="rpm").spec.discrete


def test_flags_of_which_one_is_set_are_one_choice():
    choice = np.arange(200) % 3
    flags = {f"action_{name}": 1 * (choice == at) for at, name in enumerate(["pass", "shot", "carry"])}
    table = trials().drop(columns="action").assign(**flags)
    assert Dataset.from_dataframe(table).episode(0)["actions"][:3].tolist() == ["pass", "shot", "carry"]
    assert Dataset.from_dataframe(table.assign(action_force=table["x"])).spec.choices == {
        "action": ("carry", "pass", "shot")
    }
    assert Dataset.from_dataframe(table.assign(action_pass=1)).spec.action_size == 3


@pytest.mark.parametrize("names", [("o:x", "o:y", "a:dose", "r:reward"), ("x", "y", "agent/action", "env/reward")])
def test_names_with_prefixes(names):
    got = read(trials().rename(columns=dict(zip(("x", "y", "action", "reward"), names, strict=True))))
    assert got.inputs == list(names[:2]) and got.rewards.tolist() == trials()["reward"].tolist()


def test_rows_that_describe_or_sum_up_the_log_are_passed_over():
    names, *rows = plant().to_csv(index=False).splitlines()
    described = ",".join(f"Logged {name} of hall B" for name in names.split(","))
    again = "," + ",".join(f"{name}.Present Value" for name in names.split(",")[1:])
    footer = ["Minimum,1,2,,3,,4", "Max,1,2,,3,,4", "Std. dev.,1,2,,3,,4", "", "End of report,,,,,,"]
    assert as_plain(converted("\n".join([names, described, ",°C,°C,,%,,€", *rows[:99], again, *rows[99:], *footer])))
    levels = trials().assign(level=["min", "max"] * 100)[["level", *trials()]]
    sparse = trials().assign(episode=[f"run {at // 10}" for at in range(200)], **dict.fromkeys("bcdefghijklmnp", ""))
    assert read(levels).lengths.sum() == read(sparse).lengths.sum() == 200


def test_a_header_of_two_rows_with_merged_cells():
    book = openpyxl.Workbook()
    book.active.append(["Timestamp", "Temperatures", None, "Mode", "Controls", None, "Cost"])
    book.active.append([None, "Room", "Outside", None, "Valve", "Boost", None])
    for row in plant().itertuples(index=False):
        book.active.append(list(row))
    book.save("log.xlsx")
    assert as_plain(coil_tf.convert("log.xlsx", action="Valve,Boost"))


def test_lists_of_codes_are_words():
    got = read(trials(40).assign(indication=["1", "4", "8"] * 100 + ["4; 8", "1"] * 50))
    assert got.log.extras.categories[0].labels == ("1", "4", "4; 8", "8")


def test_a_summary_among_logs_is_left_out():
    Path("logs").mkdir()
    plant().to_csv("logs/log.csv", index=False)
    Path("logs/all.csv").write_text(",A,B\n0,0.2,0.8\n")
    dataset = coil_tf.convert("logs", action="Valve,Boost")
    assert as_plain(dataset) and "all.csv" in dataset.warnings[0]


def test_files_on_one_clock_are_joined_with_no_value_from_later():
    table = plant()
    Path("logs").mkdir()
    table.drop(columns=OUTSIDE).to_csv("logs/room.csv", index=False)
    table[["Timestamp", OUTSIDE]][::2][::-1].to_csv("logs/outside.csv", index=False, sep=";", decimal=",")
    dataset = coil_tf.convert("logs", action="Valve,Boost")
    assert as_plain(dataset, table.assign(**{OUTSIDE: table[OUTSIDE][::2].repeat(2).to_numpy()}))


@pytest.mark.parametrize("action", [["Valve, %", "Boost"], "valve,%,Boost"])
def test_a_name_with_a_comma(action):
    assert as_plain(converted(plant().rename(columns={VALVE: "Valve, %"}).to_csv(index=False), action=action))


def test_a_time_in_parts():
    time = plant()["Timestamp"].dt
    parts = plant().drop(columns="Timestamp").assign(Year=time.year, Month=time.month, Day=time.day)
    assert_same(read(parts.assign(Hour=time.hour, Minute=time.minute)), read(plant()))
    assert_same(read(parts.assign(Clock=time.strftime("%H:%M"))), read(plant()))


def test_hours_since_a_start_are_a_clock_and_times_of_day_are_not():
    book = openpyxl.Workbook()
    book.active.append(list(plant()))
    for step, row in enumerate(plant().itertuples(index=False)):
        book.active.append([datetime.timedelta(minutes=30 * step), *row[1:]])
        book.active.cell(step + 2, 1).number_format = "[h]:mm"
    book.save("log.xlsx")
    assert coil_tf.convert("log.xlsx", action="Valve,Boost").lengths.tolist() == [DAY] * 10
    assert read(plant().assign(Timestamp=[f"{at // 2}:{at % 2 * 30:02}" for at in STEP])).lengths.tolist() == [DAY] * 10
    with pytest.raises(CoilError, match="nothing marks"):
        read(plant().assign(Timestamp=plant()["Timestamp"].dt.strftime("%H:%M")))


@pytest.mark.parametrize(
    "resets, lengths", [([2500], [2500, 1500]), ([1000, 2000, 2500, 3500], [1000, 1000, 500, 1000, 500])]
)
def test_flagged_episodes_are_cut_at_d4rls_limit_only_where_the_values_reset(resets, lengths):
    rows = np.arange(4000)
    ages = rows - np.array([0, *resets])[np.searchsorted(resets, rows, "right")]
    arrays = {"observations": ages[:, None] / 100, "actions": np.sin(rows)[:, None], "rewards": np.ones(4000)}
    assert coil_tf.convert(write_hdf5("log.h5", **arrays, terminals=rows == 2499)).lengths.tolist() == lengths


@pytest.mark.parametrize(
    "name, change",
    [
        (ROOM, lambda v: v * 1.8 + 32),
        (COST, lambda v: v * 100),
        ("Boost", lambda v: v.map({"ON": "Ein", "OFF": "Aus"})),
    ],
)
def test_files_whose_values_disagree_under_one_header_are_named(name, change):
    first, second = plant()[: 5 * DAY], plant()[5 * DAY :]
    got = read([first, second.assign(**{name: change(second[name])})])
    assert got.warnings.count("has other values") == 1 and f"From line 2 of part-1.csv on, {name} has" in got.warnings


def test_a_season_or_a_new_setting_is_no_disagreement():
    table = plant().assign(Ground=STEP / 20, Setpoint=np.where(STEP < 5 * DAY, 19, 23))
    assert not read([table[: 5 * DAY], table[5 * DAY :]]).warnings


def test_lost_rows_are_paid_for_once():
    table, kept = plant().assign(**{COST: 1.0}), (STEP // DAY % 2 == 0) | (STEP % 3 != 1)
    since_the_last_row = table[kept].assign(**{COST: np.diff(STEP[kept], prepend=-1)})
    for log, cost in ((table[kept], "Cost"), (table[kept], "Cost * 1"), (since_the_last_row, "Cost")):
        got = read(log, cost=cost)
        assert np.add.reduceat(got.rewards, np.cumsum(got.lengths) - got.lengths).tolist() == [-DAY] * 10
    table, step = walks()
    assert (
        "Rows are missing from 10" in read(table.assign(step=step)[(table["episode"] < 10) | (step % 3 != 1)]).warnings
    )


def test_seconds_under_any_name_order_the_rows():
    table, step = walks()
    got = read(table.assign(secs=step * 0.1).sample(frac=1, random_state=0))
    assert got.inputs == ["x", "y"] and np.allclose(np.diff(got.observations[:30, 0]), 0.1, atol=0.002)


def test_addresses_name_machines():
    both = pd.concat([plant().assign(Source="10.0.0.1"), plant(seed=1).assign(Source="10.0.0.2")])
    assert read(both.sort_values("Timestamp")).lengths.tolist() == [DAY] * 20


def test_a_mark_of_good_quality_leaves_the_number_and_a_column_of_marks_is_named():
    table = plant()
    marked = table.assign(**{ROOM: table[ROOM].astype(str) + np.where(STEP % 9, " {ok}", " {overridden} @ 8")})
    assert_same(read(marked), read(table))
    got = read(table.assign(Quality=np.where(STEP % 50 == 3, "Bad", "Good")))
    assert "says Bad in 10 rows" in got.warnings and "`Quality` == 'Good'" in got.warnings


def test_another_steps_values_are_known_by_what_they_repeat():
    table, _ = walks()
    following, stop = table.groupby("episode")["x"].shift(-1).fillna(0), np.random.default_rng(1).random(len(table))
    for name in ("next_position", "x_after"):
        got = read(table.assign(**{name: following}))
        assert got.inputs == ["x", "y"] and not got.warnings
    assert "z holds the next row's x" in read(table.assign(z=following)).warnings
    got = read(table.assign(x_lag=table["x"].shift().fillna(0)))
    assert got.inputs == ["x", "y", "x_lag"] and not got.warnings
    got = read(table.assign(next_stop=stop, action=table["y"] + stop))
    assert "next_stop" in got.inputs and "despite their names" in got.warnings
    assert "by name alone: next_stop" in read(table.assign(next_stop=stop)).warnings


def test_outcomes_are_known_by_the_rewards():
    table, noise = trials(40), np.random.default_rng(1).random(400)
    effort, so_far = -(table["action"] ** 2), table.groupby("episode")["reward"].cumsum()
    parts = table.assign(reward_effort=effort, reward_task=table["reward"] - effort)
    for log in (parts, table.assign(reward_so_far=so_far), table.assign(success=noise > 0.5)):
        got = read(log)
        assert got.inputs == ["x", "y"] and not got.warnings
    got = read(table.assign(reward_points=noise, action=table["x"] + noise))
    assert "reward_points" in got.inputs and "despite their names" in got.warnings


def test_ids_are_known_by_not_coming_back():
    table = trials(60)
    task, seed = table["episode"] % 2, table["episode"] * 7919 % 1000
    table["action"] = table["x"] * (2 * task - 1)
    got = read(table.assign(task_id=task, policy_id=task, seed=seed, lane_id=np.arange(600) % 3))
    assert got.inputs == ["x", "y", "task_id"]
    assert "ticket numbers the rows" in read(table.assign(ticket=np.arange(600) + 5000)).warnings

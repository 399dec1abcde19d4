"""`--cost` and `--reward` as formulas, `--where` and `--disturbance`."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLES, linear_arrays, needs_samples
from test_plant_logs import COST, DAY, OUTSIDE, ROOM, VALVE, plant, read, refused, trials, with_cells

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.data.objective import objective_of
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.logs.log import End
from coil_tf.prediction.new_log import read_new_log
from coil_tf.runs.config import read_config
from coil_tf.runs.later import load_later

STEP = np.arange(10 * DAY)
PRICE, POWER = "Price [€/kWh]", "Power [kW]"
ENERGY, COMFORT = "Price * Power", "0.5 * max(20 - Room, 0) ** 2"
FORMULA = f"{ENERGY} + {COMFORT}"


def metered(days=10, seed=0, noise=3.0):
    """A room whose operator follows the temperature and the price, and whose meter follows the operator."""
    random, table = np.random.default_rng(seed), plant(days, seed).drop(columns=[COST, "Mode"])
    price, room, rows = np.repeat(random.uniform(0.1, 0.4, 4 * days), DAY // 4).round(3), 20.0, []
    for outside, own_price in zip(table[OUTSIDE], price, strict=True):
        valve = np.clip(60 + 20 * (20 - room) - 100 * own_price + random.normal(0, noise), 0, 100)
        rows.append((round(room, 3), round(valve, 1)))
        room += 0.01 * valve - 0.025 * (room - outside)
    table[[ROOM, VALVE]] = rows
    power = 0.05 * table[VALVE] + 2 * (table["Boost"] == "ON") + random.normal(0, 0.02, len(table))
    return table.assign(**{PRICE: price, POWER: power.round(3)})


def terms_of(table):
    return (table[PRICE] * table[POWER]).to_numpy(), 0.5 * (20 - table[ROOM]).clip(lower=0).to_numpy() ** 2


def test_a_formula_prices_each_step_and_its_terms_are_stored():
    table = metered()
    dataset = Dataset.from_dataframe(table, action="Valve,Boost", cost=FORMULA).save("saved")
    totals = [term.reshape(-1, DAY).sum(1) for term in terms_of(table)]
    objective = objective_of(dataset)
    assert (objective.formula, objective.is_cost, list(objective.totals)) == (FORMULA, True, [ENERGY, COMFORT])
    np.testing.assert_allclose(list(objective.totals.values()), totals)
    np.testing.assert_allclose(dataset.returns, -sum(totals))
    np.testing.assert_allclose(objective_of(Dataset.merge([dataset] * 2)).totals[ENERGY], np.tile(totals[0], 2))
    assert objective_of(Dataset.from_dataframe(plant(), action="Valve,Boost")) is None


def test_a_columns_own_name_wins_and_a_looser_spelling_does_not():
    table = trials().assign(**{"x-y [m]": 7.0, "x 2": 9.0, "net gain": 3.0})
    assert set(read(table, reward="X-Y").rewards) == {7} and set(read(table, reward="net-gain").rewards) == {3}
    assert set(read(table, reward="`net gain`").rewards) == set(read(table, reward="net*").rewards) == {3}
    np.testing.assert_allclose(read(table, reward="x * 2").rewards, 2 * table["x"])
    np.testing.assert_allclose(read(table, reward="-reward").rewards, -table["reward"])


def test_flags_and_words_in_a_formula():
    table = plant().assign(Alarm=np.where(STEP == 400, "trip", ""))
    got = read(
        table, cost="2 * Boost + (Boost == 'off') + (5 if Mode in ('eco', 'auto') else 0) + 9 * (Alarm == 'trip')"
    )
    expected = np.where(table["Boost"] == "ON", 2, 1) + 5 * (table["Mode"] != "manual") + 9 * (STEP == 400)
    np.testing.assert_array_equal(got.rewards, -expected)
    assert "'ecco', which is none of auto, eco, manual" in read(table, cost="Valve * (Mode != 'ecco')").warnings


def test_previous_runs_over_midnight_and_filtered_rows_but_not_between_machines():
    used = np.random.default_rng(0).integers(1, 9, len(STEP)) / 100
    one = plant().drop(columns=COST).assign(Total=(9e7 + used.cumsum()).round(2), Unit="A", Open=STEP % 10 != 3)
    both = pd.concat([one, one.assign(Total=one["Total"] - 8e7, Unit="B")]).sort_values("Timestamp", kind="stable")
    got = read(both, cost="Total - previous(Total)", where="Open")
    np.testing.assert_allclose(-got.rewards, np.tile(np.append(0, used[1:])[one["Open"]], 2), atol=1e-6)
    assert got.inputs == [ROOM, OUTSIDE] and "Total: a running total" in got.notes


def test_a_gap_or_a_division_by_zero_names_its_row():
    table = metered()
    got = read(with_cells(with_cells(table, POWER, 30, "Bad"), ROOM, 60, -9999), cost=FORMULA)
    assert f"of {POWER} for 1 gap, first at line 32" in got.notes and "1 outlier, first at line 62" in got.warnings
    table.loc[30, POWER], table.loc[60, ROOM] = table[POWER][29], table[ROOM][59]
    np.testing.assert_allclose(-got.rewards, sum(terms_of(table)))

    table.loc[100, PRICE] = 0
    refused(table, "line 102 has no value for --cost, as Power / Price divides by zero", cost="1 + Power / Price")
    assert read(table, cost="Power / Price if Price > 0 else 0").rewards[100] == 0
    assert len(read(table, cost="Power / Price", where="Price > 0").rewards) == len(table) - 1


def test_a_long_gap_takes_the_usual_cost_unless_its_branch_is_not_taken():
    table = with_cells(metered().assign(Off=(STEP >= 100) & (STEP < 140)), POWER, range(100, 140), "")
    got = read(table, cost="2 * Power")
    assert np.ptp(got.rewards[120:140]) == 0 and not got.acted[120:140].any()
    assert got.rewards[130] == pytest.approx(np.median(got.rewards), rel=0.1)
    assert not read(table, cost="0 if Off else 2 * Power").rewards[100:140].any()


@pytest.mark.parametrize("noise", [0.0, 3.0])
@pytest.mark.parametrize("price, power", [(PRICE, POWER), ("LMP", "Q1")])
def test_metered_power_is_no_input_and_a_price_and_a_controlled_reading_are(noise, price, power):
    table = metered(noise=noise).rename(columns={PRICE: price, POWER: power})
    cost = f"`{price}` * `{power}` + {COMFORT}"
    got = read(table, cost=cost)
    assert got.inputs == [ROOM, OUTSIDE, price] and f"{power}: follows from the action" in got.notes
    got = read(table, cost=cost, observation=[ROOM, power])
    assert got.inputs == [ROOM, power] and f"would then copy: {power}." in got.warnings


def test_a_meter_that_lags_a_row_is_no_input_and_a_load_from_outside_is():
    table = metered().assign(**{"Solar power [kW]": np.sin(STEP / 5).clip(0).round(2)})
    table[POWER] = table[POWER].shift().bfill()
    assert read(table, cost="Price * (Power - `Solar power`)").inputs == [ROOM, OUTSIDE, PRICE, "Solar power [kW]"]
    assert "on little evidence: Solar power" in read(table, cost="2 * `Solar power`").warnings


def test_a_meter_that_counts_other_loads_too_is_no_input_and_they_are():
    table = metered().assign(**{"Load [kW]": 9 + np.random.default_rng(1).normal(0, 4, len(STEP))})
    assert POWER not in read(table.assign(**{POWER: table[POWER] + table["Load [kW]"]}), cost=ENERGY).inputs
    got = read(table.assign(**{"Load [kW]": table[VALVE].rolling(9, 1, True).mean()}), cost="Price * (Load - Power)")
    assert "Load [kW]" in got.inputs and POWER not in got.inputs


def test_where_ends_an_episode_as_a_time_out():
    table = trials(4).assign(terminal=np.arange(40) % 10 == 9, running=~np.isin(np.arange(40), [3, 4, 19, 20]))
    table["action"] = np.where(table["running"], np.resize(["up", "down"], 40), "standby")
    got = read(table, where="running")
    assert got.lengths.tolist() == [3, 5, 9, 9, 10] and got.inputs == ["x", "y"] and got.log.labels == ("down", "up")
    assert got.ends.tolist() == [End.TRUNCATED, End.TERMINATED, End.TRUNCATED, End.TERMINATED, End.TERMINATED]
    np.testing.assert_allclose(got.rewards, table["reward"][table["running"]])
    scored = table.drop(columns="reward").assign(score=np.where(table["terminal"], table["episode"], np.nan))
    assert read(scored, where="running").log.scores.tolist() == [0, 0, 1, 2, 3]


def test_where_takes_dates_and_words_that_are_statuses():
    table = plant().assign(Quality=np.where(STEP == 200, "Bad", "Good"))
    got = read(table, where="'2025-01-29' <= Timestamp < '2025-02-01 12:00' and Quality != 'Bad'")
    assert got.lengths.tolist() == [DAY, DAY, 8, DAY - 9, DAY // 2]
    assert read(table, where="Timestamp == '2025-01-29' and '08:00' <= Timestamp < '17:30'").lengths.tolist() == [19]
    times = table["Timestamp"].dt
    in_parts = table.drop(columns="Timestamp").assign(Year=2025, Month=times.month, Day=times.day, Hour=times.hour)
    assert read(in_parts[::2], where="Hour >= 8").lengths.tolist() == [16] * 10
    refused(table, "holds in no row", where="Room > 99")
    refused(table, "is no date", where="Timestamp > 'soon'")
    refused(table, "uses no column", where="1")


@pytest.mark.parametrize("marked", [False, True])
def test_an_episode_gains_nothing_by_being_short(marked):
    table = plant(30)
    day, hour = np.divmod(np.arange(len(table)), DAY)
    good, kept = day % 5 == 0, np.random.default_rng(0).integers(2, DAY, 30)
    kept[::5], kept[1] = [DAY, 40, 44, DAY, 38, 46], 1
    table = table.assign(**{COST: np.where(day == 1, 0.0, np.where(good, 0.7, 1.0)), "On": hour >= DAY - kept[day]})
    table = table.assign(episode=day, terminal=hour == DAY - 1) if marked else table
    dataset = Dataset.from_dataframe(table, action="Valve,Boost", where="On")
    assert sorted(np.argsort(-dataset.fair_returns)[:6]) == list(range(0, 30, 5))


def test_disturbances_are_inputs_and_are_obeyed():
    table = metered().assign(next_day=STEP // DAY % 3 / 2, Sky=np.resize(["clear", "grey"], len(STEP)))
    dataset = Dataset.from_dataframe(table, action="Valve,Boost", cost=FORMULA, disturbance="outside,next_day,Sky")
    assert dataset.spec.schema.disturbances == (OUTSIDE, "next_day", "Sky")
    assert find_disturbances(dataset, np.arange(10), 0.1).tolist() == [False, True, False, True, True, True]
    refused(table, f"--disturbance names {VALVE}, which is no input", disturbance="Valve")
    arrays = Dataset.from_arrays(np.ones((20, 3)), np.ones(20), episode_length=5, disturbance="observation[1]")
    assert find_disturbances(arrays, np.arange(4), 0.1).tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{"reward": "rewards * 2"}, {"cost": "-rewards"}, {"where": "rewards > 0"}])
def test_arrays_take_no_formula(options):
    with pytest.raises(CoilError, match="table with a row a step"):
        Dataset.from_arrays(**linear_arrays(), **options)


def test_a_run_prices_and_filters_later_logs():
    options = {"action": "Valve,Boost", "cost": FORMULA, "where": "Price < 0.35", "disturbance": "Outside,Price"}
    run = coil_tf.train(Dataset.from_dataframe(metered(), **options), out="run", method="bc", steps=1)
    later = metered(seed=1)
    later.to_csv("later.csv", index=False)
    config = read_config("run/config.toml")
    assert (config["cost"], config["where"], config["disturbance"]) == (FORMULA, "Price < 0.35", (OUTSIDE, PRICE))
    expected = coil_tf.convert("later.csv", config="run/config.toml")
    assert -expected.returns.sum() == pytest.approx(sum(terms_of(later))[later[PRICE] < 0.35].sum())
    following = load_later("later.csv", {}, "run")  # as --init does
    assert following.checksum == expected.checksum and following.spec.schema.disturbances == (OUTSIDE, PRICE)
    with ExitStack() as stack:  # as `evaluate --on` reads it
        np.testing.assert_allclose(read_new_log("later.csv", run, None, stack).dataset.returns, expected.returns)

    later.drop(columns=POWER).to_csv("later.csv", index=False)
    summary = coil_tf.evaluate(run, on="later.csv").new_log
    assert (summary["episodes"], summary["rows"]) == (len(expected), expected.steps)
    later.rename(columns={POWER: "Power [W]"}).to_csv("later.csv", index=False)
    warnings = load_later("later.csv", {}, "run").warnings
    assert any("Power [W] where the run's had Power [kW]" in warning for warning in warnings)


def test_a_formula_on_the_command_line_keeps_a_configs_inputs():
    plant().to_csv("log.csv", index=False)
    Path("plant.toml").write_text('action = "Valve,Boost"\nobservation = ["Room", "Outside"]\n')
    assert coil_tf.convert("log.csv", config="plant.toml", reward="-Room").spec.observation_size == 2


@needs_samples
@pytest.mark.parametrize(
    "log, action, meters, rest, where, steps",
    [
        ("air_handler.csv", "*valve_command,ahu_fan_speed", ["chilled_water_energy", "ahu_fan_energy"],
         "air_temperature", "ahu_fan_speed > 0", 4353),
        ("chiller.csv", "Tower 1*", ["Starter Input Power Consumption (kW)", "Output Power (kW)"],
         "Cond Entering Water Temp", "`Chiller 1 Percent Load` > 0", 4642),
    ],
)  # fmt: skip
def test_real_exports_with_a_formula(log, action, meters, rest, where, steps):
    cost = " + ".join([*(f"`{name}`" for name in meters), f"max(`{rest}` - 26, 0)"])
    dataset = coil_tf.convert(SAMPLES / "plants" / log, action=action, cost=cost, where=where)
    inputs = {field.name for field in dataset.spec.fields}
    assert dataset.steps == steps and rest in inputs and not inputs & set(meters)

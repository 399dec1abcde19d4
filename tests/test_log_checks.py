"""What a log cannot teach is named before training, and nothing is named in a sound log."""

import numpy as np
import pandas as pd
import pytest
from helpers import SAMPLES, python, quick_run

import coil_tf
from coil_tf import Dataset
from coil_tf.validation.log_checks import Kind, check_log, current_episodes

HOURS = 24
CLONE = {"method": "bc", "steps": 300, "hidden": (16,), "learning_rate": 0.01, "history": 1, "clock": "none"}


def dosing(days=60, strength=lambda day: 1.0, habit=None, load=lambda day: 30, delay=0, seed=0):
    """A dose that takes a load off a residue. Each day's operator doses by a habit of their own."""
    random, rows = np.random.default_rng(seed), []
    for day in range(days):
        own = habit(day) if habit else random.choice([0.8, 1.0, 1.2])
        residue, level, doses = 0.0, load(day) + random.uniform(-8, 8), [30.0]
        for hour in range(HOURS):
            now = level + 5 * np.sin(hour / 4) + random.normal(0, 1)
            doses.append(own * now / strength(day) + 2 * residue + random.normal(0, 2))
            acting = doses[-1 - delay]
            rows.append((now, residue, doses[-1], 0.02 * acting + residue**2))
            residue = 0.5 * residue + 0.1 * (now - strength(day) * acting)
    frame = pd.DataFrame(rows, columns=["Load", "Residue", "Dose", "Spent"]).round(3)
    return frame.assign(Time=pd.date_range("2025-01-01", periods=len(frame), freq="h"))


def silo(days=100, seed=0):
    random, stock, rows = np.random.default_rng(seed), 50.0, []
    for _ in range(days):
        aim = random.uniform(45, 55)
        for _ in range(HOURS):
            use, price = random.normal(10, 1), random.uniform(1, 2)
            order = use + 0.3 * (aim - stock) + random.normal(0, 1)
            rows.append((use, price, stock, order, price * order))
            stock += order - use
    frame = pd.DataFrame(rows, columns=["Use", "Price", "Stock", "Dose", "Spent"]).round(3)
    return frame.assign(Time=pd.date_range("2025-01-01", periods=len(frame), freq="h"))


def read(frame, **options):
    return Dataset.from_dataframe(frame, **{"action": "Dose", "cost": "Spent"} | options)


def kinds(frame, **options):
    return [finding.kind for finding in check_log(read(frame, **options))]


def weaker_from(first):
    return lambda day: 1.0 if day < first else 0.6


@pytest.mark.parametrize(
    "frame",
    [
        dosing(),
        silo(),
        dosing(habit=lambda day: 0.7 if day < 30 else 1.3),
        dosing(load=lambda day: 20 if day < 30 else 45),
        dosing(habit=lambda day: 1.0)
        .assign(Dose=lambda own: own["Load"] + np.random.default_rng(1).normal(0, 1, len(own)))
        .drop(columns="Residue")
        .eval("Spent = abs(Dose - Load)"),
    ],
    ids=["dosing", "silo", "another operator", "another season", "an operator who follows demand"],
)
def test_a_sound_log_has_no_findings(frame):
    assert kinds(frame) == []


def test_a_real_delay_is_not_taken_for_actions_a_row_out():
    (finding,) = check_log(read(dosing(delay=1)))
    assert not finding.harmful and "If the plant has such a delay, all is well" in finding.sentence


@pytest.mark.parametrize("shift, way", [(1, "up"), (-1, "down")])
def test_actions_a_row_out_are_named_with_the_way_back(shift, way):
    frame = silo()
    (finding,) = check_log(read(frame.assign(Dose=np.roll(frame["Dose"], shift))))
    assert (finding.kind, finding.harmful) == (Kind.SHIFTED_ACTIONS, True) and f"Dose one row {way}" in finding.sentence


@pytest.mark.parametrize("name, noise", [("Meter", 1.5), ("Meter", 0), ("Dose feedback", 0.05)])
def test_an_input_that_echoes_the_action_is_named(name, noise):
    frame = dosing()
    frame[name] = 3 * (frame["Dose"] + np.random.default_rng(0).normal(0, noise, len(frame)))
    (finding,) = check_log(read(frame))
    assert (finding.kind, finding.columns, finding.harmful) == (Kind.ECHO, (name,), True)
    assert kinds(frame, observation="Load,Residue") == []


def test_the_last_action_among_the_inputs_is_no_echo():
    frame = dosing()
    assert kinds(frame.assign(**{"Dose before": np.roll(frame["Dose"], 1)})) == []


def test_a_level_that_is_not_logged_is_harmful():
    (finding,) = check_log(read(silo().drop(columns="Stock")))
    assert (finding.kind, finding.columns, finding.harmful) == (Kind.HIDDEN_INPUT, ("Dose",), True)


def test_a_schedule_or_noise_is_no_hidden_level():
    frame = silo().drop(columns="Stock")
    noise = np.random.default_rng(0).normal(0, 1, len(frame))
    for dose in (10 + noise, 10 + 0.3 * noise + 3 * frame["Time"].dt.hour.between(8, 17)):
        assert kinds(frame.assign(Dose=dose).eval("Spent = Price * Dose")) == []


def test_a_speed_that_is_not_logged_is_named_and_not_harmful():
    random = np.random.default_rng(0)
    (place, speed), steps = random.uniform(-1, 1, (2, 60)), []
    for _ in range(50):
        force = -2 * place - 0.5 * speed + random.normal(0, 0.5, 60)
        steps.append((place, speed, force))
        speed = speed + 0.2 * force
        place = place + 0.2 * speed
    rows = np.array(steps).transpose(2, 0, 1).reshape(-1, 3)
    assert check_log(Dataset.from_arrays(rows[:, :2], rows[:, 2:], episode_length=50)) == ()
    (finding,) = check_log(Dataset.from_arrays(rows[:, :1], rows[:, 2:], episode_length=50))
    assert (finding.kind, finding.harmful) == (Kind.HIDDEN_INPUT, False)


def test_shuffled_costs_are_named_and_a_label_for_each_day_is_not():
    frame, random = dosing(), np.random.default_rng(0)
    assert kinds(frame.assign(Spent=random.permutation(frame["Spent"]))) == [Kind.UNRELATED_REWARDS]
    assert kinds(frame.assign(Spent=random.uniform(1, 2, 60).repeat(HOURS))) == []


@pytest.mark.parametrize("standby, formula", [(0, "`Power [kW]` != 0"), (0.001, "abs(`Power [kW]`) > 0.002")])
def test_idle_days_are_named_and_the_cure_works(cli, standby, formula):
    frame = dosing().rename(columns={"Spent": "Power [kW]"})
    frame.loc[frame["Time"].dt.day % 2 == 0, ["Dose", "Power [kW]"]] = 0, standby
    frame.to_csv("log.csv", index=False)
    reading = ("inspect", "log.csv", "--action", "Dose", "--cost", "Power")
    (finding,) = cli.json(*reading)["findings"]
    assert (finding["kind"], finding["harmful"]) == ("idle", True) and "29 of 60 episodes" in finding["sentence"]
    assert formula in finding["sentence"] and cli(*reading).out.count(finding["sentence"]) == 1
    assert cli.json(*reading, "--where", formula)["findings"] == []


def test_a_steady_action_is_harmful_only_if_no_other_varies():
    frame = dosing().assign(Fan=100.0)
    frame.loc[:30, "Fan"] = np.linspace(50, 99, 31)
    (finding,) = check_log(read(frame, action="Dose,Fan"))
    assert (finding.kind, finding.columns, finding.harmful) == (Kind.STEADY_ACTIONS, ("Fan",), False)
    assert "Fan is 100 in 98%" in finding.sentence and check_log(read(frame, action="Fan"))[0].harmful


def test_one_fixed_rule_cannot_be_improved_on():
    (finding,) = check_log(read(silo().eval("Dose = Use - 3 * Price").drop(columns="Stock").eval("Spent = Dose**2")))
    assert "one fixed rule" in finding.sentence and not finding.harmful


def test_the_last_change_of_plant_is_dated():
    dataset = read(dosing(90, strength=lambda day: (1.0, 0.5, 0.75)[day // 30]))
    (finding,) = check_log(dataset)
    assert finding.kind is Kind.PLANT_CHANGE and "around 2025-03-02:" in finding.sentence
    assert "Residue" in finding.columns and "Load" not in finding.columns
    assert current_episodes(dataset).tolist() == list(range(60, 90))
    assert not finding.harmful and check_log(dataset, whole=True)[0].harmful


def test_a_change_of_costs_alone_counts_and_has_a_number_without_times():
    frame = dosing().drop(columns="Time")
    frame.loc[40 * HOURS :, "Spent"] += 0.1 * frame["Dose"]
    (finding,) = check_log(read(frame, episode_length=HOURS))
    assert finding.columns == ("Spent",) and "around episode 40 " in finding.sentence


def test_a_change_too_recent_to_learn_from_is_harmful():
    dataset = read(dosing(90, strength=weaker_from(78)), episode_every="3d")
    (finding,) = [finding for finding in check_log(dataset) if finding.kind is Kind.PLANT_CHANGE]
    assert finding.harmful and "too few" in finding.sentence and len(current_episodes(dataset)) == len(dataset)


def test_two_machines_side_by_side_are_no_change():
    machines = [dosing(30, strength=lambda day, own=own: own).assign(Unit=own > 0.8) for own in (1.0, 0.6)]
    frame = pd.concat(machines).replace({"Unit": {True: "A", False: "B"}})
    assert Kind.PLANT_CHANGE not in kinds(frame, observation="Load,Residue")


def test_training_keeps_to_the_plant_as_it_now_is(caplog):
    dataset, row = read(dosing(strength=weaker_from(40))), {"Load": 30, "Residue": 0}
    recent = coil_tf.train(dataset, out="recent", **CLONE)
    assert caplog.text.count("seems to have changed around 2025-02-10") == 1
    whole = quick_run(dataset, "whole", learn_from="all", **CLONE)
    assert recent.actor(row)[0] == pytest.approx(50, abs=3) and whole.actor(row)[0] < 44
    assert whole.verdict["level"] != "promising" and "seems to have changed" in " ".join(whole.verdict["reasons"])
    assert "seems to have changed" not in " ".join(recent.verdict["reasons"])


@pytest.mark.parametrize("rows, length", [(1, 1), (3, 1), (500, 1), (500, 2), (500, 500), (900, 30)])
def test_tiny_and_constant_logs_are_checked_without_an_error(rows, length):
    for values in (np.zeros((rows, 3)), np.random.default_rng(0).normal(size=(rows, 3))):
        dataset = Dataset.from_arrays(values[:, :1], values[:, 1:2], values[:, 2], episode_length=length)
        assert {finding.kind for finding in check_log(dataset)} <= {Kind.STEADY_ACTIONS, Kind.UNRELATED_REWARDS}


def test_the_checks_need_no_tensorflow():
    python(
        "import sys, coil_tf.validation.log_checks, coil_tf.validation.drift; assert 'tensorflow' not in sys.modules"
    )


@pytest.mark.skipif(not (SAMPLES / "plants").exists(), reason="the sample files are absent")
def test_the_real_logs_get_their_causes():
    plants = SAMPLES / "plants"
    chiller = coil_tf.convert(plants / "chiller.csv", action="Tower 1*", cost="Starter Input Power Consumption")
    assert [finding.kind for finding in check_log(chiller)] == [Kind.IDLE, Kind.STEADY_ACTIONS]
    actions = "cooling_coil_valve_command,ahu_fan_speed"
    (echo,) = check_log(coil_tf.convert(plants / "air_handler.csv", action=actions, cost="chilled_water_energy"))
    assert "cooling_coil_valve_position echoes the action cooling_coil_valve_command" in echo.sentence


def test_a_demand_that_the_operators_follow_beside_a_price_is_no_echo():
    random, hours = np.random.default_rng(0), np.arange(100 * HOURS)
    use = 4 + 2 * np.sin(2 * np.pi * hours / HOURS) + random.normal(0, 0.4, len(hours))
    price = np.where((hours - 8) % HOURS < 12, 1.6, 0.9)
    dose = use - 0.75 * price + random.normal(0, 0.3, len(hours))
    frame = pd.DataFrame({"Use": use, "Price": price, "Dose": dose, "Spent": price * dose})
    assert Kind.ECHO not in kinds(frame.assign(Time=pd.date_range("2025-01-01", periods=len(frame), freq="h")))

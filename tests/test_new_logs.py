"""`evaluate --on`: an old policy against a newer log."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import linear_arrays, linear_dataset, quick_run, write_hdf5

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.home import home, latest
from coil_tf.evaluation import evaluate as evaluating
from coil_tf.runs.later import options_of

ACTIONS = ["Valve [%]", "Fan"]


def plant(days=6, seed=0):
    random, rows = np.random.default_rng(seed), 24 * days
    frame = pd.DataFrame({"Time": pd.date_range("2025-03-01", periods=rows, freq="h")})
    frame["Room [°C]"], frame["Wind"] = random.uniform(15, 25, rows), random.uniform(0, 9, rows)
    frame["Sky"] = random.choice(["clear", "grey", "rain"], rows)
    frame["Valve [%]"] = 5 * (25 - frame["Room [°C]"]) + 20 * (frame["Sky"] == "rain")
    frame["Fan"] = np.where(frame["Wind"] > 4.5, "slow", "fast")
    return frame.assign(Spent=random.uniform(1, 2, rows))


def written(frame, name="new.csv"):
    frame.to_csv(name, index=False)
    return name


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    log = written(plant(20), folder / "log.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COIL_TF_HOME", str(folder))
        dataset = coil_tf.convert(log, action=ACTIONS, cost="Spent")
    return quick_run(dataset, folder / "run", method="bc", steps=400, hidden=(32, 32), learning_rate=0.01)


def new_log(run, log):
    return coil_tf.evaluate(run, on=log).new_log


def test_rows_are_familiar_as_predict_judges_them(cli, run):
    frame = plant(seed=1)
    frame.loc[10:16, "Room [°C]"], frame.loc[15:19, "Sky"] = 29.0, "snow"
    found, predicted = new_log(run, written(frame)), cli.json("predict", run.path, "new.csv")
    assert found["unfamiliar_by_column"] == predicted["unfamiliar_by_column"] == {"Room [°C]": 7, "Sky": 5}
    assert (found["rows"], found["unfamiliar"], found["episodes"]) == (144, 10, 6)
    assert "because of Room [°C] (7), Sky (5)" in cli("evaluate", run.path, "--on", "new.csv").out
    dataset = Dataset.from_dataframe(frame, action=ACTIONS, cost="Spent")
    assert new_log(run, dataset)["unfamiliar_by_column"] == found["unfamiliar_by_column"]


@pytest.mark.parametrize("skies", [["rain"], ["grey", "rain"]])
def test_columns_and_words_are_matched_by_name(run, skies):
    frame = plant(seed=1).assign(Sky=np.resize(skies, 144), Fan="slow", Extra=np.arange(144) % 7)
    chosen = coil_tf.predict(run, frame).to_pandas()
    valve, fan = new_log(run, written(frame[frame.columns[::-1]].rename(columns=str.lower)))["differences"]
    assert valve["difference"] == pytest.approx((chosen["Valve [%]"] - frame["Valve [%]"]).abs().mean(), rel=1e-3)
    assert fan["difference"] == pytest.approx((chosen["Fan"] != "slow").mean())
    assert fan["usual"] == {"policy": "fast", "logged": "slow"}


def test_it_says_in_which_episodes_and_conditions_they_differ(cli, run):
    frame = plant(seed=1)
    frame.loc[frame["Sky"] == "grey", "Valve [%]"] += 30
    frame.loc[48:71, "Fan"] = "reverse"
    valve, fan = new_log(run, written(frame))["differences"]
    assert valve["condition"] == {"column": "Sky", "word": "grey", "difference": pytest.approx(30, abs=3)}
    assert fan["episodes"][0] == {"episode": 2, "name": "2025-03-03", "difference": 1}
    said = cli("evaluate", run.path, "--on", "new.csv").out
    assert "Most where Sky is grey" in said and "2025-03-03 (100%)" in said and "where they chose reverse" in said


def test_costs_and_actions_may_be_missing_but_no_input(cli, run):
    frame = plant(seed=1)
    assert len(new_log(run, written(frame.drop(columns="Spent")))["differences"]) == 2
    found = new_log(run, written(frame.drop(columns=["Spent", *ACTIONS])))
    assert (found["familiar"], found["episodes"], found["differences"]) == (144, 6, None)
    untimed = coil_tf.evaluate(run, on=written(frame.drop(columns="Time")))
    assert untimed.new_log["familiar"] == 144 and "episodes could not be made out" in untimed.no_estimate
    for name in ("Wind", "Fan"):
        message = cli.refuses("evaluate", run.path, "--on", written(frame.drop(columns=name)))
        assert f"new.csv: lacks {name}" in message
    with pytest.raises(CoilError, match="lacks Wind"):
        new_log(run, Dataset.from_dataframe(frame.drop(columns="Wind"), action=ACTIONS))
    with pytest.raises(CoilError, match="needs a run"):
        new_log(run.actor, "new.csv")


def test_it_stores_nothing_and_simulates_only_when_asked(cli, pendulum_run, monkeypatch):
    shape = {"observation_size": 3, "low": [-2], "high": [2]}
    named = coil_tf.convert(write_hdf5("named.h5", **linear_arrays(**shape)))
    log = write_hdf5("new.h5", **linear_arrays(**shape, offset=5.0))
    assert len(cli.json("evaluate", pendulum_run.path, "--on", log, "--env", "Pendulum-v1", "--episodes", 1)["returns"])
    monkeypatch.setattr(evaluating, "simulator_for", None)
    result = cli.json("evaluate", pendulum_run.path, "--on", log)
    assert result["returns"] is None and result["new_log"]["familiar"] == 0 and result["verdict"]["reasons"]
    assert new_log(pendulum_run, "named")["unfamiliar"] == 0
    assert [*(home() / "datasets").glob("[!.]*")] == [named.path]
    assert latest("dataset") == named.path.resolve()
    with pytest.raises(CoilError, match="4 values"):
        new_log(pendulum_run, linear_dataset(low=[-2], high=[2]))


def tank(seed, pump=0.3, episodes=30, length=40):
    random = np.random.default_rng(seed)
    level, steps = random.uniform(-1, 1, episodes), []
    for step in range(length):
        flow = np.clip(-0.7 * level + random.normal(0, 0.4, episodes), -1, 1)
        steps.append(pd.DataFrame({"episode": range(episodes), "step": step, "level": level, "action": flow}))
        level = 0.9 * level + pump * flow
    frame = pd.concat(steps).sort_values(["episode", "step"])
    return frame.assign(reward=frame["level"] - 0.2 * frame["action"])


@pytest.mark.in_full
def test_the_estimate_follows_the_new_log_unless_the_system_has_changed():
    run = quick_run(Dataset.from_dataframe(tank(0, episodes=60)), advantage=False, history=1, hidden=(16,))
    same = coil_tf.evaluate(run, on=written(tank(1)))
    assert same.estimate, same.no_estimate
    assert same.estimate["log_return"] == pytest.approx(tank(1)["reward"].sum() / 30, abs=1e-3)
    assert same.estimate["return"] != run.estimate["return"]
    idle = coil_tf.evaluate(run, on=written(tank(1).drop(columns=["action", "reward"])))
    assert idle.estimate["return"] == pytest.approx(same.estimate["return"]) and idle.estimate["log_return"] is None
    for log in (tank(1, pump=0.1), tank(1, pump=0.1).drop(columns="reward"), tank(1).eval("reward = -reward")):
        changed = coil_tf.evaluate(run, on=Path(written(log)))
        assert changed.estimate is None and "seems to have changed" in changed.no_estimate


def test_actions_logged_from_minus_one_to_one_are_rescaled_as_the_runs_were():
    log = written(tank(0))
    dataset = coil_tf.convert(log, action_low=0, action_high=80, action_scale="normalized")
    compared = coil_tf.evaluate(quick_run(dataset, method="bc", steps=1, hidden=(4,), history=1), on=log)
    assert compared.new_log["differences"], compared.no_estimate
    assert compared.new_log["differences"][0]["logged_mean"] == pytest.approx(40 + 40 * tank(0)["action"].mean())


def test_an_rllib_log_needs_no_option_to_keep_its_bounds(run, monkeypatch):
    bounds = {"action_low": [0], "action_high": [80]}
    for format, kept in (("rllib", bounds), ("table", {})):
        monkeypatch.setitem(run.data, "source", {"format": format, "options": bounds})
        assert options_of(run, Path("new.json")) == kept

"""A config file: saved from the guesses, read by every command, and kept by a run."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import SAMPLES, needs_samples
from test_plant_logs import COST, OUTSIDE, ROOM, VALVE, masked, plant, trials

import coil_tf
from coil_tf import CoilError
from coil_tf.runs.config import read_config
from coil_tf.runs.later import load_later

ODD = 'a, "b" \\ [*]\x7f\nseed = 1 #'
LOGS = {
    "plant": (plant(), ["--action", "Valve,Boost"]),
    "one action": (plant().assign(Door=["Open", "Shut", "Shut"] * 160), ["--action", "Boost"]),
    "machines": (
        plant().loc[np.repeat(range(480), 2)].assign(Kessel=["N", "S"] * 480, x=range(960)),
        ["--action", "Valve"],
    ),
    "trials": (trials().assign(env_id=0, done=np.arange(200) % 10 == 9), []),
    "shuffled": (trials().assign(seq=np.arange(200) % 10).sample(frac=1, random_state=0), []),
    "masks": (masked()[0].assign(**{f"mask_{i}": masked()[1][:, i] for i in range(3)}), []),
    "odd names": (trials().rename(columns={"x": ODD, "y": "Flow, l/s"}), []),
}


@pytest.mark.parametrize("name", LOGS)
def test_the_saved_guesses_read_the_log_as_the_guesses_did(cli, name):
    table, flags = LOGS[name]
    table.to_parquet("log.parquet", index=False)
    cli("inspect", "log.parquet", *flags, "--save-config", "log.toml")
    guessed = coil_tf.load_dataset(cli.json("convert", "auto", "log.parquet", *flags)["path"])
    configured = coil_tf.convert("log.parquet", config="log.toml")
    assert configured.checksum == guessed.checksum and configured.in_charge == guessed.in_charge
    assert {"action", "observation"} <= configured.source["options"].keys() and "seed" not in read_config("log.toml")


def test_inspect_shows_every_column_and_a_flag_wins_over_the_file(cli):
    table = plant().assign(**{ROOM: plant()[ROOM].mask(plant().index % 20 == 1)})
    table.to_csv("log.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y %H:%M")
    lines = cli("inspect", "log.csv", "--action", "Valve,Boost", "--save-config", "log.toml").out.splitlines()
    row = next(line for line in lines if line.startswith(ROOM)).split()
    assert row[2:9] == [
        "observation",
        "numbers",
        "°C",
        f"{table[ROOM].min():g}",
        "to",
        f"{table[ROOM].max():g}",
        "5.0%",
    ]
    assert tomllib.loads(Path("log.toml").read_text("utf-8")) == {
        "action": [VALVE, "Boost"], "observation": [ROOM, OUTSIDE], "cost": COST, "time": "Timestamp",
        "episode-every": "1d", "date-order": "dmy", "decimal": ",",
    }  # fmt: skip
    summary = cli.json("inspect", "log.csv", "--config", "log.toml", "--episode-every", "8h", "--reward", "Outside")
    roles = {column["name"]: column["role"] for column in summary["columns"]}
    assert summary["episodes"] == 30 and set(roles) == set(table) and roles[OUTSIDE] == "reward"


@pytest.mark.parametrize(
    "text, message",
    [
        ("# mine\nseed = 1\ncots = 1", "line 3: there is no option 'cots' for a config file; the nearest is 'cost'"),
        ('\nsteps = "many"', "line 2: --steps must be a whole number, not 'many'"),
        ("action = 2025-01-01", "line 1: --action must be text"),
        ("[train]\nsteps = 5", "line 1: train is a table"),
        ("cost = Cost", "is not valid TOML (Invalid value (at line 1"),
        ('env = "os:Thing-v0"', "line 1: env names a module"),
        ("# coil-tf config, version 2", "has format version 2"),
    ],
)  # fmt: skip
def test_a_wrong_file_is_refused_by_line(cli, text, message):
    Path("bad.toml").write_text(text, "utf-16")
    assert f"bad.toml: {message}" in cli.refuses("train", "demo", "--config", "bad.toml")


def test_a_sweep_reads_its_logs_and_trains_by_the_file(cli, monkeypatch):
    def sweep(**arguments):
        raise CoilError(repr([arguments[name] for name in ("datasets", "methods", "settings")]))

    monkeypatch.setattr(coil_tf, "sweep", sweep, raising=False)
    Path("a.toml").write_text('cost = "Spent"\nmethod = "bc"\nsteps = 5\ntop = 0.5')
    asked = [[{"cost": "Spent", "source": "log.csv"}], ["bc"], {"steps": [5], "top": [0.1, 1]}]
    assert repr(asked) in cli.refuses("sweep", "log.csv", "--config", "a.toml", "--set", "top=0.1,1")


def test_saving_loses_no_file(cli):
    trials().to_csv("log.csv", index=False)
    assert "is no saved config" in cli.refuses("inspect", "log.csv", "--save-config", "log.csv")
    Path("mine.toml").write_text(mine := "no-twin = true\nhidden = [8, 8]\n")
    cli("inspect", "log.csv", "--config", "mine.toml", "--save-config", "mine.toml")
    assert Path("mine.toml.bak").read_text() == mine
    assert read_config("mine.toml").items() >= {"twin": False, "hidden": (8, 8), "reward": "reward"}.items()


def test_a_run_keeps_its_config_and_a_later_log_is_read_as_its_own_was(cli):
    plant().rename(columns={COST: "Spent"}).to_csv("log.csv", index=False, date_format="%m/%d/%Y %H:%M")
    Path("plant.toml").write_text(
        'action = "Valve,Boost"\ncost = "Spent"\nepisode_every = "8h"\n'
        'method = "bc"\nsteps = 2\nhidden = 4\nout = "run"'
    )
    cli("train", "log.csv", "--config", "plant.toml", "--steps", 3, "--history", 1)
    kept = read_config("run/config.toml")
    assert kept.items() >= {"steps": 3, "method": "bc", "cost": "Spent", "observation": (ROOM, OUTSIDE)}.items()
    assert coil_tf.convert("log.csv", config="run/config.toml").checksum == coil_tf.load_run("run").data["checksum"]

    # One day, whose date could be read both ways, in other spellings and with a column more.
    later = plant(7, seed=1)[288:].rename(columns={COST: "spent", ROOM: "room"}).assign(Wind=np.arange(48) % 7)
    later["Timestamp"] += np.timedelta64(1, "D")
    later.to_csv("later.csv", index=False, date_format="%m/%d/%Y %H:%M")
    dataset = load_later("later.csv", {}, "run")
    assert [field.name for field in dataset.spec.fields] == [ROOM, OUTSIDE] and dataset.costs
    assert dataset.start_times == [f"2025-02-03T{hour:02}:00:00" for hour in (0, 8, 16)]
    assert cli.json("predict", "run", "later.csv", "--config", "run/config.toml")["rows"] == 48
    assert cli.json("evaluate", "run", "--on", "later.csv", "--config", "plant.toml")["new_log"]["episodes"] == 3
    following = coil_tf.train("later.csv", init="run", method="bc", steps=1)
    assert following.data["checksum"] == dataset.checksum and "init" not in read_config(following.path / "config.toml")
    later.rename(columns={"room": "Room [°F]"}).to_csv("later.csv", index=False)
    with pytest.raises(CoilError, match="observes Room"):
        coil_tf.train("later.csv", init="run", method="bc", steps=1)


@needs_samples
@pytest.mark.parametrize(
    "log, action, cost, rows",
    [
        ("air_handler.csv", "cooling_coil_valve_command,ahu_fan_speed", "chilled_water_energy", 8352),
        ("chiller.csv", "Tower 1*", "Starter Input Power Consumption", 12798),
        ("", "Tower 1a*,Tower 2a*", "Starter Input Power Consumption", 12830),
    ],
)
def test_real_exports_go_from_the_file_to_predictions(log, action, cost, rows):
    from test_one_answer import actor_of

    dataset = coil_tf.convert(SAMPLES / "plants" / log, action=action, cost=cost)
    result = coil_tf.predict(actor_of(dataset), SAMPLES / "plants" / log)
    assert dataset.steps == rows and len(result) >= 8352 and np.mean(result["familiar"].to_numpy()) > 0.9

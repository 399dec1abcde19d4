"""`inspect` finds the limits that a log always kept, and `train` says where the policy breaks one."""

import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import quick_run

from coil_tf import Dataset
from coil_tf.policies.limits.suggesting import suggest_limits


def building(seed=0, rows=3000):
    """The fan is off or at least 30, the valve is shut without it, and the pump is slow to switch."""
    random = np.random.default_rng(seed)
    is_on, is_open = (np.repeat(random.random(rows // 10) < share, 10) for share in (0.6, 0.2))
    spells = random.integers(4, 9, rows)
    return pd.DataFrame(
        {
            "episode": np.arange(rows) // 100,
            "Room": random.uniform(15, 25, rows).round(1),
            "Window": np.where(is_open, "open", "shut"),
            "Fan [%]": is_on * random.uniform(30, 100, rows).round(1),
            "Hot valve": is_on * ~is_open * random.uniform(0, 100, rows).round(1),
            "Damper": (50 + 45 * np.sin(np.cumsum(random.uniform(0, 0.2, rows)))).round(1),
            "Pump": np.repeat(["ON", "OFF"] * (rows // 2), spells)[:rows],
            "reward": random.random(rows),
        }
    )


ACTIONS = "Fan,Hot valve,Damper,Pump"


def test_inspect_prints_options_that_train_takes_and_then_warns_of_nothing(cli, caplog):
    building().to_csv("log.csv", index=False)
    lines = cli("inspect", "log.csv", "--action", ACTIONS).out.splitlines()
    flags = [shlex.split(line) for line in lines if line.startswith("    --")]
    assert flags == [
        ["--max-change", "Damper=9"],
        ["--min-hold", "Pump=4"],
        ["--rule", "Fan = 0 if Fan < 15 else max(Fan, 30)"],
        ["--rule", "`Hot valve` = 0 if Window == 'open' else `Hot valve`"],
        ["--rule", "`Hot valve` = 0 if Fan == 0 else `Hot valve`"],
    ]
    dataset = Dataset.from_dataframe(building(), action=ACTIONS)
    quick = {"method": "bc", "steps": 20, "hidden": [8], "learning_rate": 0.1}
    quick_run(dataset, **quick)
    assert "Fan [%] was always 0 or at least 30. The policy breaks that" in caplog.text
    caplog.clear()
    quick_run(dataset, **quick, max_change=flags[0][1], min_hold=flags[1][1], rule=[rule for _, rule in flags[2:]])
    assert "breaks that" not in caplog.text


@pytest.mark.parametrize("rows", [100, 3000])
def test_nothing_is_suggested_where_the_actions_are_shuffled_apart(rows):
    log, random = building(rows=rows), np.random.default_rng(0)
    for name in ("Hot valve", "Damper", "Pump"):
        log[name] = random.permutation(log[name])
    log["Fan [%]"] = random.uniform(0, 100, rows).round(1)
    assert suggest_limits(Dataset.from_dataframe(log, action=ACTIONS)) == []


def test_one_breach_in_the_log_is_enough_to_drop_a_limit():
    log = building()
    log.loc[(log["Fan [%]"] == 0).idxmax(), "Hot valve"] = 5
    found = [own.value for own in suggest_limits(Dataset.from_dataframe(log, action=ACTIONS))]
    assert found and not any("if Fan == 0" in value for value in found)

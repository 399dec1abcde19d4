import csv
import os
import signal
import subprocess
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from helpers import COIL_TF, contents, linear_dataset
from scipy import stats

import coil_tf
from coil_tf import CoilError
from coil_tf.engine import session
from coil_tf.experiments import collector, results, tables
from coil_tf.experiments.studies.comparisons import pick_orders


@pytest.fixture
def data():
    return linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("data")


def test_a_sweep_reports_a_failed_cell_goes_on_and_skips_what_is_done(cli, data):
    Path("plan").mkdir()
    Path("plan/sweep.toml").write_text(
        'datasets = ["../data"]\nseeds = 2\nepisodes = 2\n'
        'methods = ["bc", {label = "=diverges", method = "bc", top = 1.0, learning-rate = 1e30}]\n'
        "[settings]\nsteps = 20\ntop = [0.5, 1.0]\n"
    )
    first = cli.outcome("sweep", "plan/sweep.toml", "--workers", "1")
    assert first.status == 1 and first.out.count("stopped being finite") == 2
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    assert [(row["method"], row["seeds"]) for row in rows] == [
        ("bc steps=20 top=0.5", "2"),
        ("bc steps=20 top=1.0", "2"),
    ]
    runs = [coil_tf.load_run(path.parent) for path in Path("sweep/runs").glob("*/evaluation.json")]
    assert float(rows[0]["mean"]) == pytest.approx(
        np.mean([r.evaluation["mean_return"] for r in runs if r.settings["top"] == 0.5])
    )
    again = cli(
        "sweep", "data", "--method", "bc", "--set", "steps=20", "--set", "top=.5,1", "--seeds", "0,1", "--episodes", 2
    )
    assert (
        "4 cells, with 0 still to run" in again.err
        and "| bc steps=20 top=0.5 |" in Path("sweep/results.md").read_text()
    )


def test_a_worker_that_dies_costs_one_cell(data):
    def kill_the_worker():
        while not list(Path("sweep").glob("runs/*/run.json")):
            time.sleep(0.05)
        next(child for child in psutil.Process().children() if "local_workers" in child.cmdline()[-1]).kill()

    threading.Thread(target=kill_the_worker, daemon=True).start()
    done = coil_tf.sweep(data, ["bc"], {"steps": [10**6, 5]}, 1, episodes=1, workers=1)
    assert len(done.rows) == 1 and "worker died" in done.failures[0]


def test_stopping_a_sweep_stops_its_workers(data):
    driver = subprocess.Popen([*COIL_TF, "sweep", "data", "--method", "bc", "--set", "steps=1000000", "--seeds", "1"])
    while driver.poll() is None and not list(Path("sweep").glob("runs/*/checkpoints/*.npz")):
        time.sleep(0.05)
    (worker,) = psutil.Process(driver.pid).children()
    driver.terminate()
    assert driver.wait(60) == 128 + signal.SIGTERM and not worker.is_running()


def test_a_sweep_is_checked_before_it_starts(cli, data):
    assert "none of these methods" in cli.refuses("sweep", "data", "--set", "alpah=0.5")
    assert "--alpha must lie in" in cli.refuses("sweep", "data", "--set", "alpha=0.5,2")
    assert "--env" in cli.refuses("sweep", linear_dataset().save("bare").path)
    Path("bad.toml").write_text("dataset = 1")
    assert "bad.toml: has the key 'dataset'" in cli.refuses("sweep", "bad.toml") and not Path("sweep").exists()


def test_the_statistics_agree_with_scipys():
    values = np.random.default_rng(0).exponential(size=40)
    assert results.interquartile_mean(values) == pytest.approx(stats.trim_mean(values, 0.25))
    expected = stats.bootstrap([values], np.mean, method="percentile", random_state=0).confidence_interval
    assert results.bootstrap([values], lambda drawn: drawn.mean(1)) == pytest.approx(expected, abs=0.03)


def test_names_stay_text_in_a_spreadsheet_and_in_markdown():
    assert tables.as_csv([{"dataset": "=1+1", "mean": -2.5}]).splitlines()[1] == "'=1+1,-2.5"
    assert tables.markdown_table(["a"], [["<b>|x"]]).splitlines()[2] == r"| \<b\>\|x |"


def test_collecting_with_sac_resumes_exactly_and_keeps_snapshots(cli, monkeypatch):
    monkeypatch.setattr(collector, "WARM_UP_STEPS", 300)
    monkeypatch.setattr(collector, "BATCH_SIZE", 8)
    unbroken, update = coil_tf.collect("Pendulum-v1", steps=600, snapshots=3, out="unbroken"), session.Session.update

    def signalled(self, *arguments):
        if self.counters.updates == 1:
            os.kill(os.getpid(), signal.SIGTERM)
        update(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(session.Session, "update", signalled)
        assert (
            "--resume" in cli.outcome("collect", "Pendulum-v1", "--steps", 600, "--snapshots", 3, "--out", "broken").err
        )
    assert "steps 600" in cli.refuses("collect", "Pendulum-v1", "--resume", "--steps", 800)
    cli("collect", "Pendulum-v1", "--resume")
    assert contents(coil_tf.load_dataset("broken")) == contents(unbroken) and len(unbroken) == 3
    first, *_, last = (coil_tf.load_policy(path) for path in sorted(Path("broken/snapshots").iterdir()))
    assert first([1, 0, 0]) != last([1, 0, 0]) == coil_tf.load_policy("broken")([1, 0, 0])
    evaluation = cli.json("evaluate", "broken/policy.npz", "--env", "Pendulum-v1", "--episodes", 1)
    assert evaluation["returns"] == coil_tf.evaluate(last, "Pendulum-v1", episodes=1).returns
    assert cli.json("evaluate", "broken", "--episodes", 1) == evaluation | {"data_env_id": "Pendulum-v1"}
    assert "not a run's folder" in cli.refuses("evaluate", "broken/collect.json")


def test_collecting_with_a_saved_policy(pendulum_run):
    episode = coil_tf.collect("Pendulum-v1", steps=250, policy=pendulum_run, deterministic=True).episode(1)
    assert episode["truncated"] and np.allclose(
        episode["actions"], pendulum_run.actor(episode["observations"]), atol=1e-4
    )
    with pytest.raises(CoilError, match="SAC needs bounded continuous actions"):
        coil_tf.collect("CartPole-v1")


def test_the_order_of_picks_is_set_against_the_logs():
    def picking(*stages):
        return results.Result("log", "coil", 0, SimpleNamespace(stages=[{"picked": s} for s in stages]), 0, None)

    rows = pick_orders([picking([0, 5], [7, 90]), picking(), picking([9], [1], [4])])
    assert [row["order"] for row in rows] == pytest.approx([1, -0.5])

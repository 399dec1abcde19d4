"""What `train` and `evaluate` say, and `--require`."""

import json
import re
from pathlib import Path

import pytest
from helpers import QUICK_FLAGS, linear_dataset

from coil_tf.base import terminal
from coil_tf_cli.train import command


def test_a_default_run_speaks_plainly_and_a_gate_withholds_nothing(cli, monkeypatch):
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LINES", 0)
    linear_dataset().save("data")  # too small to be promising
    said = cli.outcome("train", "data", "--out", "run", *QUICK_FLAGS, "--require", "promising")
    assert said.status == 1 and re.fullmatch(r"Error: run: .* below --require promising.*", said.err.splitlines()[-1])
    assert "12 episodes, 360 steps" in said.err and "Learning from the best episodes" in said.err
    assert not re.search(r"pool|threshold|alpha|loss|Plan:|float\d|gradient", said.err + said.out)
    assert said.out.startswith("Verdict: ") and "no estimate" in said.out and Path("run/report.html").is_file()

    resumed = cli("train", "--resume", "--out", "run", "--verbose")
    assert resumed.out == said.out and "gradient steps" in resumed.err
    gated = cli.outcome("evaluate", "--require", "promising", "--json")
    result, trained = json.loads(gated.out), cli.json("train", "--resume")
    assert gated.status == 1 and result["verdict"] == trained["verdict"] and result["estimate"] is trained["estimate"]
    assert result["verdict"]["reasons"][0] in cli("evaluate").out


@pytest.mark.parametrize(
    "level, statuses", [("promising", [0, 0]), ("doubtful", [1, 0]), ("failed", [1, 1]), (None, [1, 1])]
)
def test_require_passes_a_level_and_those_above(cli, pendulum_run, level, statuses):
    record = json.loads((pendulum_run.path / "run.json").read_text())
    record["result"]["verdict"] = {"level": level, "reasons": []}
    if level is None:  # as earlier releases wrote it
        for name in ("verdict", "estimate", "no_estimate"):
            del record["result"][name]
    Path("run").mkdir()
    Path("run/run.json").write_text(json.dumps(record))
    Path("run/policy.npz").write_bytes((pendulum_run.path / "policy.npz").read_bytes())
    words = ("evaluate", "run", "--episodes", 1)
    outcomes = [cli.outcome(*words, "--require", least) for least in ("promising", "doubtful")]
    assert [outcome.status for outcome in outcomes] == statuses
    assert {outcome.out for outcome in outcomes} == {cli(*words).out} and "Return" in outcomes[0].out


def test_the_help_has_every_option_once_with_the_columns_first(cli):
    text = cli("train", "--help").out
    shown = re.findall(r"^  (?:-h, )?(--[\w-]+)", text, re.MULTILINE)
    assert sorted(shown) == sorted([*(option.opts[0] for option in command.params[1:]), "--help"])
    assert shown[1] == "--action" and shown.index("--out") < shown.index("--method") < shown.index("--alpha")
    assert text.index("Training internals:") < text.index("--alpha")

"""Programs and files of the first release, 4e82aaf. Its own code wrote everything in `stored/version-1`."""

import functools
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import coil_tf
from coil_tf.experiments.cells import Cell
from coil_tf.methods import awr, bail, iql
from coil_tf.reports.wording import repeat_command
from coil_tf_cli.main import group

STORED = Path(__file__).parent / "stored" / "version-1"
SURFACE = json.loads((STORED / "surface.json").read_text())
METHODS = json.loads((STORED / "methods" / "expected.json").read_text())
OBSERVATIONS = json.loads((STORED / "expected.json").read_text())["observations"]


def as_before(actions, tolerance):
    return actions if isinstance(actions[0], str) else pytest.approx(np.array(actions), abs=tolerance)


def test_every_name_is_there_with_its_arguments():
    for name, released in SURFACE["names"].items():
        thing = functools.reduce(getattr, name.split("."), coil_tf)
        if inspect.isfunction(thing) or inspect.ismethod(thing):
            # `inspect.signature` spells out the options that `**options` takes.
            signature = getattr(thing, "written_signature", None) or inspect.signature(thing)
            now = [str(p.replace(annotation=p.empty)) for p in signature.parameters.values()]
        else:
            now = list(getattr(thing, "__dataclass_fields__", []))
        assert [argument for argument in now if argument in released] == released, name


def test_every_flag_is_there_with_its_choices():
    for command, released in SURFACE["flags"].items():
        options = {flag: p for p in group.commands[command].params for flag in p.opts + p.secondary_opts}
        for flag, choices in released.items():
            assert set(choices) <= set(getattr(options[flag].type, "choices", [])), flag


@pytest.mark.parametrize("name", METHODS)
def test_every_kind_of_policy_acts_and_samples_as_it_did(name):
    actor = coil_tf.load_policy(STORED / "methods" / f"{name}.npz")
    assert list(actor(OBSERVATIONS)) == as_before(METHODS[name]["actions"], 1e-6)
    assert list(actor.sample(OBSERVATIONS, np.random.default_rng(0))) == as_before(METHODS[name]["samples"], 1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_every_methods_unfinished_run_ends_where_it_would_have(cli, monkeypatch, name):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    for module in (awr, bail, iql):  # as when they were stored, to keep the files small
        monkeypatch.setattr(module, "HIDDEN", [8, 8])
    monkeypatch.setattr(bail, "EPOCHS", 2)
    assert "Resuming after" in cli("train", "--resume", "--out", f"methods/{name}", "--no-eval").err
    run, expected = coil_tf.load_run(f"methods/{name}"), METHODS[name]
    assert list(run.actor(OBSERVATIONS)) == as_before(expected["actions"], 1e-3)
    assert list(run.actor.sample(OBSERVATIONS, np.random.default_rng(0))) == as_before(expected["samples"], 1e-3)
    assert [stage["threshold"] for stage in run.stages] == expected["thresholds"]


def test_a_paper_run_keeps_its_pace_of_one():
    run = coil_tf.load_run(STORED / "methods" / "paper")
    assert run.settings["filter_every"] == 1 and "--filter-every 1" in repeat_command(run)


def test_a_sweeps_cells_keep_their_folders_unless_their_results_have_changed():
    def key(**options):
        return Cell(coil_tf.Dataset(STORED / "dataset"), "", {"method": "coil", **options}, 0, 20).key

    assert key() != "619fa38463024553" and key(recipe="paper") != "c5cd1ae04bdfbe17"
    assert key(method="iql") == "1b2cabc7e156cd30"


def test_a_finished_collection_opens_whole():
    shutil.copytree(STORED / "finished-collection", "collection")
    dataset = coil_tf.collect("Pendulum-v1", out="collection", resume=True)
    assert dataset.lengths.tolist() == [200] and dataset.checksum == coil_tf.load_dataset("collection").checksum
    last, snapshot = (coil_tf.load_policy(path) for path in ("collection", "collection/snapshots/000000200.npz"))
    assert np.array_equal(last(OBSERVATIONS), snapshot(OBSERVATIONS))
    assert coil_tf.evaluate("collection", "Pendulum-v1", episodes=1).returns

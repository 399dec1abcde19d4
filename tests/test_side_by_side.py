"""Members of an ensemble learn in threads of their own, and the command's process imports TensorFlow in haste."""

import gc
import importlib.util
import sys
import threading

import pytest
from helpers import heated_rooms, quick_run, same_weights, use_hyperparameters

from coil_tf.base import process
from coil_tf.engine import compute
from coil_tf.engine.session import Session


def with_cores(monkeypatch, count):
    monkeypatch.delenv("TF_NUM_INTEROP_THREADS", raising=False)
    monkeypatch.setattr(compute, "cores", lambda: count)


def test_calls_overlap_only_where_there_is_a_second_core(monkeypatch):
    with_cores(monkeypatch, 2)
    meeting = threading.Barrier(2, timeout=30)
    assert sorted(compute.Compute().side_by_side([meeting.wait] * 2)) == [0, 1]
    here = [threading.get_ident()] * 2
    assert compute.Compute("GPU").side_by_side([threading.get_ident] * 2) == here
    with_cores(monkeypatch, 1)
    assert compute.Compute().side_by_side([threading.get_ident] * 2) == here


@pytest.mark.in_full
def test_the_rivals_the_twin_and_the_judge_come_out_the_same_in_threads(monkeypatch):
    use_hyperparameters(monkeypatch, step_range=(250, 250), twin_steps=40, twin_error=0)
    dataset, runs = heated_rooms(), []
    for count in (1, 2):
        with_cores(monkeypatch, count)
        runs.append(quick_run(dataset, advantage=True, max_stages=0, hidden=[8]))
    findings = [run.result["findings"] for run in runs]
    assert (
        findings[0] == findings[1] and len(findings[0]["judge"]["values"]) == 6 and findings[0]["twin"]["state_error"]
    )
    assert same_weights(*runs)


def test_a_phase_starts_again_if_the_checkpoint_lacks_what_it_trained(tmp_path):
    session = Session(tmp_path, 0, "")
    session.counters.steps_done |= {"critic": 500, "finish": 250}
    session.redo_without("critic 0", "critic")
    assert session.counters.steps_done == {"finish": 250}


@pytest.mark.parametrize("claimed", [False, True])
def test_only_our_own_process_hides_packages_from_tensorflow_and_only_meanwhile(monkeypatch, tmp_path, claimed):
    (tmp_path / "optional_helper.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(process, "UNUSED_BY_OUR_KERAS", ("optional_helper",))
    monkeypatch.setattr(process, "_claimed", claimed)
    monkeypatch.setattr(gc, "freeze", lambda: None)
    with process.hastily():
        assert (importlib.util.find_spec("optional_helper") is None) == claimed
    assert importlib.util.find_spec("optional_helper") and "optional_helper" not in sys.modules and gc.isenabled()

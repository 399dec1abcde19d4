"""On the same rows, `predict`, a controller and each export give the same actions."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coil_tf
from coil_tf import Dataset
from coil_tf.base.backend import tf
from coil_tf.base.plugins import names_in
from coil_tf.deploy.interface import Interface
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.categorical import Categorical
from coil_tf.policies.heads.flow import Flow
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.heads.gaussian_plan import GaussianPlan
from coil_tf.policies.heads.mixed import Mixed
from coil_tf.policies.heads.rotating import Rotating
from coil_tf.policies.heads.rotating_plan import RotatingPlan
from coil_tf.policies.inputs import Inputs
from coil_tf.prediction import answering

NUMBERS = ["Room [°C]", "Flow"]
A_TURN = {"angles": [(0, 100.0, 0.0)], "centres": (0.0, 0.0), "radii": (1.0, 1.0)}
HEADS = {
    "gaussian": ("Valve", lambda spec: Gaussian(spec, (0.0,))),
    "categorical": ("Boost", Categorical),
    "mixed": ("Valve,Boost", lambda spec: Mixed(spec, (0.0,))),
    "gaussian-plan": ("Valve", lambda spec: GaussianPlan(spec, 6, (0.0,) * 6)),
    "flow": ("Valve,Boost", lambda spec: Flow(spec, 4, 8, 1, (-1, -1), (0.0,) * 8, (0.5,) * 8)),
    "rotating": ("Valve", lambda spec: Rotating(spec, {"kind": "gaussian"}, **A_TURN)),
    "rotating-plan": (
        "Valve",
        lambda spec: RotatingPlan(spec, {"kind": "gaussian-plan", "chunk": 4}, chunk=4, **A_TURN),
    ),
}


def table(rows, seed=0, start="2025-10-13 20:00", step="15min", zone=None):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"Time": pd.date_range(start, periods=rows, freq=step, tz=zone)})
    frame[NUMBERS] = random.uniform(10, 30, (rows, 2)).round(2)
    frame["Door"] = random.choice(["Open", "Closed", "Tür auf"], rows)
    return frame.assign(Valve=random.uniform(0, 100, rows).round(1), Boost=random.integers(0, 2, rows))


def actor_of(dataset, head="gaussian", history=3, clock="week", seed=0):
    """With random weights."""
    spec, random = dataset.spec, np.random.default_rng(seed)
    seen = np.float32([dataset.columns[name][: spec.observation_size] for name in ("min", "mean", "max")])
    inputs = Inputs(spec, seen[1], 3 / (seen[2] - seen[0] + 1), clock, seen, (), history, np.ones_like(seen[1]))
    design = Design(inputs, Encoder(() if head == "flow" else (8,)), HEADS[head][1](spec))
    weights = (random.normal(0, 0.3, shape).astype("f") for layer in design.layers for shape in layer.shapes)
    return Actor(design, tuple(weights))


def trained_on(log, head="gaussian", **design):
    unused = {"Valve", "Boost"} - set(HEADS[head][0].split(","))
    return actor_of(Dataset.from_dataframe(log.drop(columns=list(unused)), action=HEADS[head][0]), head, **design)


def predicted(actor, rows):
    result = coil_tf.predict(actor, rows).to_pandas()
    return result[list(actor.spec.action_names)].to_numpy(float), result["familiar"].tolist()


def controlled(actor, rows):
    control = actor.controller()
    steps = [(np.ravel(control(row)), control.familiar) for row in rows.to_dict("records")]
    return np.array([action for action, _ in steps], float), [familiar for _, familiar in steps]


def runtime(actor, format):
    """A function from an export's inputs to its action and its state."""
    path = coil_tf.export(actor, format, Path(tempfile.mkdtemp(dir="."), "policy"))
    if format == "onnx":
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 3, 1
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        names = [output.name for output in session.get_outputs()]
        keys = [name.removeprefix("next_") for name in names]
        return lambda feeds: dict(zip(keys, session.run(names, feeds), strict=True))
    if format == "tflite":
        from ai_edge_litert.interpreter import Interpreter

        run = Interpreter(f"{path}.all-inputs").get_signature_runner()
        return lambda feeds: run(**feeds | {"Door": np.char.encode(feeds["Door"].astype(str))})
    model = tf.saved_model.load(str(path))
    return lambda feeds: model.signatures["all_inputs"](**{name: tf.constant(own) for name, own in feeds.items()})


def exported(actor, run, rows):
    interface, actions = Interface(actor.design), []
    state = {"state": np.zeros((1, interface.state_size), "f")} if interface.state_size else {}
    for row in rows.to_dict("records"):
        feeds = {"observation": np.float32([[row[name] for name in NUMBERS]]), "Door": np.array([row["Door"]], object)}
        feeds |= {"Time": np.array([row["Time"].value // 10**9])} if "Time" in interface.extras else {}
        outputs = run(feeds | state)
        state = {name: np.asarray(outputs[name]) for name in state}
        actions.append(np.ravel(outputs["action"]))
    return np.array(actions, float)


def test_every_head_takes_part():
    assert set(HEADS) == set(names_in("policies/heads"))


@st.composite
def later_rows(draw):
    """Two machines in turn, with lost rows, a hole, gaps, other spellings, and times in any zone and form."""
    random, step = np.random.default_rng(draw(st.integers(0, 99))), draw(st.sampled_from(["15min", "15min", "1h"]))
    machines = [table(24, random.integers(99), step=step, zone="+08:00").assign(Line=name) for name in "AB"]
    rows = pd.concat(machines[: draw(st.integers(1, 2))]).sort_values("Time", kind="stable", ignore_index=True)
    rows = rows.drop(draw(st.sampled_from([[], [5], range(8, 20)]))).astype({NUMBERS[0]: object})
    rows.loc[random.random(len(rows)) < 0.15, NUMBERS[0]] = draw(st.sampled_from(["Bad", None, -9999, "21.5"]))
    rows.loc[random.random(len(rows)) < 0.2, "Door"] = draw(st.sampled_from(["OPEN", "open. ", "ajar", None]))
    rows["Time"] = rows["Time"].dt.tz_convert(draw(st.sampled_from(["+08:00", "UTC", "-05:00"])))
    forms = [lambda time: time, pd.Timestamp.isoformat, lambda time: time.strftime("%d %b %Y %I:%M %p %z")]
    return rows.assign(Time=rows["Time"].map(draw(st.sampled_from([*forms, lambda time: time.value // 10**6]))))


@pytest.mark.parametrize("head", HEADS)
@settings(max_examples=6)
@given(rows=later_rows(), history=st.integers(1, 3), clock=st.sampled_from(["none", "week"]))
def test_a_controller_answers_and_judges_as_predict_does(monkeypatch, head, rows, history, clock):
    monkeypatch.setattr(answering, "BATCH_ROWS", 7)
    log = pd.concat([table(120, seed, zone="+08:00").assign(Line=name) for seed, name in enumerate("AB")])
    actor = trained_on(log, head, history=history, clock=clock)
    (actions, familiar), (own_actions, own_familiar) = predicted(actor, rows), controlled(actor, rows)
    np.testing.assert_allclose(own_actions, actions, atol=0.02)
    np.testing.assert_allclose(actor.controller()(rows).reshape(actions.shape), actions, atol=0.02)
    assert own_familiar == familiar


@pytest.mark.parametrize(
    "head, format",
    [
        (head, format)
        for head in HEADS
        for format in ("onnx", "savedmodel", "tflite")
        if format == "onnx" or "rotating" not in head  # those wrap the others, and are slow to trace
    ],
)
def test_an_export_steps_as_predict_does_and_gives_no_plausible_action_for_nan(head, format):
    actor = trained_on(table(200), head)
    run = runtime(actor, format)
    spellings = ["Open", "OPEN", "open ", "Open.", "TÜR AUF", "Closed", "ajar", ""]
    spellings += ["oPEn", " tür   auf. "] * (format == "savedmodel")

    @settings(max_examples=3)
    @given(st.lists(st.sampled_from(spellings), min_size=12, max_size=12), st.integers(0, 99))
    def agree(words, seed):
        rows = table(12 + len(spellings), seed).assign(Door=words + spellings)
        np.testing.assert_allclose(exported(actor, run, rows), predicted(actor, rows)[0], atol=0.02)

    agree()
    rows = table(12)
    rows.loc[0, NUMBERS[0]] = np.nan
    actions = exported(actor, run, rows)
    assert not (actions[0] >= 0).any() and (actions[-1] >= 0).all()


def test_a_time_in_any_zone_is_moved_to_the_logs_clock():
    actor, rows = trained_on(table(200, zone="+08:00")), table(20, 1, zone="+08:00")
    for zone in ("UTC", "-05:00"):
        moved = rows.assign(Time=rows["Time"].dt.tz_convert(zone))
        np.testing.assert_array_equal(controlled(actor, moved)[0], controlled(actor, rows)[0])


def test_a_time_in_two_columns_is_read_whole():
    def split(frame):
        return frame.assign(Date=frame["Time"].dt.strftime("%d.%m.%Y"), Time=frame["Time"].dt.strftime("%H:%M"))

    expected = predicted(trained_on(table(200)), table(20, 1))[0]
    for answer in (predicted, controlled):
        np.testing.assert_allclose(answer(trained_on(split(table(200))), split(table(20, 1)))[0], expected, atol=0.01)


def test_a_number_is_read_by_the_logs_decimal_mark_unless_its_table_proves_another():
    log = table(200).drop(columns="Boost").assign(Flow=np.arange(4001, 4201), **{NUMBERS[0]: np.arange(200) % 20})
    written = log.assign(Flow=log["Flow"].map("{:,}".format).str.replace(",", "."))
    written.to_csv("log.tsv", sep="\t", decimal=",", index=False)
    actor = actor_of(coil_tf.convert("log.tsv", action="Valve"))
    expected = predicted(actor, log[:9])[0]
    written[:9].drop(columns="Valve").to_csv("later.tsv", sep="\t", index=False)
    np.testing.assert_allclose(predicted(actor, "later.tsv")[0], expected)
    np.testing.assert_allclose(controlled(actor, written[:9])[0], expected, atol=0.01)
    log[:9].astype({"Flow": float}).to_csv("points.tsv", sep="\t", index=False)
    np.testing.assert_allclose(predicted(actor, "points.tsv")[0], expected)


@pytest.mark.parametrize("name, labels, lag", [("Unit", "AB", 0), ("Kühler", (7, 9), 0), ("Chiller", "AB", 7)])
def test_machines_that_the_log_did_not_have_keep_their_own_history(name, labels, lag):
    actor, first, second = trained_on(table(200)), table(40, 1), table(40, 2)
    second["Time"] += pd.Timedelta(seconds=lag)
    both = pd.concat([first.assign(**{name: labels[0]}), second.assign(**{name: labels[1]})])
    result = coil_tf.predict(actor, both.sort_values("Time", kind="stable")).to_pandas()
    for label, own in zip(labels, (first, second), strict=True):
        np.testing.assert_allclose(result[result[name] == label][["Valve"]], predicted(actor, own)[0], atol=1e-3)


@pytest.mark.parametrize("step", ["5min", "1h", "3h"])
def test_rows_at_another_rate_are_unfamiliar(step, caplog):
    actor = trained_on(table(200))
    assert all(predicted(actor, table(20, 1))[1]) and not any(predicted(actor, table(20, 1, step=step))[1][2:])
    assert "learned from a row every 15min" in caplog.text


def test_a_counter_orders_the_rows_of_a_table_without_times():
    log = table(200).drop(columns="Time").assign(episode=np.arange(200) // 20, step=np.arange(200) % 20)
    actor, shuffle = trained_on(log, clock="none"), np.random.default_rng(0).permutation(200)
    np.testing.assert_allclose(predicted(actor, log.iloc[shuffle])[0], predicted(actor, log)[0][shuffle], atol=1e-3)


def test_a_schema_is_stored_whole_and_that_of_an_earlier_release_opens():
    spec = Dataset.from_dataframe(table(200, zone="+08:00"), action="Valve,Boost").spec
    assert type(spec).from_json(spec.to_json()) == spec and spec.schema.clock.step == 900 * 10**6
    times = {"names": ["Time"], "order": None, "offset": 480}
    earlier = (
        type(spec).from_json(spec.to_json() | {"habits": {"bridge": spec.habits["bridge"], "times": times}}).schema
    )
    assert earlier.rules == spec.schema.rules
    assert earlier.clock == dataclasses.replace(spec.schema.clock, offsets=(), step=None, pause=None, every=None)

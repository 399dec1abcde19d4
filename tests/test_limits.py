"""Limits hold in every runtime, contradictions are refused, and training sees the policy with its limits."""

import dataclasses
import importlib.util
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, heated_rooms, quick_run

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import tf
from coil_tf.policies.actor import Actor
from coil_tf.policies.limits import sequence
from coil_tf.policies.limits.checking import check_limits
from coil_tf.policies.limits.limiter import Readings
from coil_tf.policies.limits.options import Limits
from coil_tf.policies.numpy_ops import NumpyOps
from coil_tf.prediction import answering
from coil_tf.recipe.transitions import Trajectories
from coil_tf.twin.acting import actions_of, limited_actions, no_memory
from coil_tf.twin.model import State

_module = importlib.util.spec_from_file_location("limits_benchmark", ROOT / "benchmarks" / "limits.py")
benchmark = importlib.util.module_from_spec(_module)
_module.loader.exec_module(benchmark)
POLICY = benchmark.random_policy()
OFF_OR_30, INTERLOCK = benchmark.LIMITS.rule[:2]


def limited(actor=POLICY, **options):
    return Actor(dataclasses.replace(actor.design, limits=Limits().updated(options)), actor.weights)


def walk(wanted, rooms=None, **options):
    """The first few actions, when the policy asks for those of `wanted` in turn."""
    wanted = np.array(wanted, "f").reshape(len(wanted), -1)
    codes, rows = np.tile(np.float32([50, 50, 20, 24, 0, 0]), (len(wanted), 1)), np.full((len(wanted), 3), 20, "f")
    codes[:, : wanted.shape[1]], rows[:, 0] = wanted, rooms or 20
    limiter, restarts = limited(**options).design.limiter, np.zeros(len(wanted), bool)
    return sequence.limit_in_sequence(limiter, codes, Readings(rows), restarts).action[:, : wanted.shape[1]].T.tolist()


@pytest.mark.parametrize("runtime", benchmark.RUNTIMES)
def test_no_runtime_breaks_a_limit(runtime):
    rows = benchmark.random_rows(60, 4 if runtime == "controller" else 50)
    actions = benchmark.run(runtime, POLICY, rows)
    assert not any(benchmark.count_breaches(rows, actions, runtime in benchmark.RUNTIMES[2:]).values())
    # Until a machine's first gap or outlier, which only a controller imputes, all runtimes act alike.
    expected = benchmark.run("predict", POLICY, rows)
    is_plain = np.logical_and.accumulate((np.abs(rows["Room"] - 20) <= 10) & (np.abs(rows["Outside"] - 20) <= 10))
    np.testing.assert_allclose(actions["Valve"][is_plain], expected["Valve"][is_plain], atol=0.01)
    for name in {"Stage", "Mode", "limited"} & set(actions):
        assert actions[name][is_plain].tolist() == expected[name][is_plain].tolist()


def test_the_same_policy_without_limits_breaks_every_one(monkeypatch):
    rows = benchmark.random_rows(60, 50)
    breaches = benchmark.count_breaches(rows, benchmark.run("predict", limited(rule=["Fan = Fan"]), rows), False)
    assert all(list(breaches.values())[2:])


def test_each_limit_by_hand():
    assert walk([100, 0, 0, 70, 65], max_change=["fan=20"]) == [[100, 80, 60, 70, 65]]
    assert walk([1, 2, 3, 4, 4, 4, 4, 5], min_hold=["Fan=3"]) == [[1, 1, 1, 4, 4, 4, 4, 5]]
    assert walk([10, 90, 90, 0], rule=["Fan = min(Fan, previous(Fan) + 5)"]) == [[10, 15, 20, 0]]
    assert walk([9] * 3, [20, 25, 24], rule=["Fan = 0 if Room > previous(Room) else Fan"]) == [[9, 0, 9]]
    assert walk([9] * 3, [20, 22, 99], rule=["Fan = 10 / (Room - 20) if familiar else 50"]) == [[100, 5, 50]]


def test_a_step_is_shortened_until_all_limits_hold():
    assert walk([60, 0, 0], max_change=["Fan=40"], rule=[OFF_OR_30]) == [[60, pytest.approx(31, abs=1), 0]]
    closing = walk([[50, 50], *[[0, 50]] * 3], max_change=["Valve=20"], rule=[OFF_OR_30, INTERLOCK])
    assert closing == [[50, 50, 50, 0], [50, 30, 10, 0]]


def test_a_rule_wins_where_no_step_keeps_all_limits_and_training_says_so(caplog):
    options = {"max_change": ["Fan=20"], "rule": ["Fan = 0 if Room > 25 else Fan"]}
    assert walk([90] * 3, [20, 26, 20], **options) == [[90, 0, 20]]
    check_limits(limited(**options).design.limiter)
    assert "can force Fan to change at once" in caplog.text
    caplog.clear()
    check_limits(POLICY.design.limiter)
    assert not caplog.text


@pytest.mark.parametrize("rounds", [1, 32])
def test_predict_carries_the_memory_across_batches_as_a_controller_does(monkeypatch, rounds):
    monkeypatch.setattr(answering, "BATCH_ROWS", 37)
    monkeypatch.setattr(sequence, "PARALLEL_ROUNDS", rounds)
    actor, rows = limited(max_change=["Fan=0.5"], min_hold=["Valve=7"]), benchmark.random_rows(50, 2)
    table, steps = (benchmark.run(runtime, actor, rows) for runtime in ("predict", "controller"))
    for name in ("Fan", "Valve"):
        np.testing.assert_allclose(table[name], steps[name], atol=1e-3)
    assert np.abs(np.diff(steps["Fan"].astype(float), axis=0)).max() == 0.5


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"rule": ["Fan = min(Fan, 20)", "Fan = max(Fan, 30)"]}, "contradicts"),
        ({"rule": ["Fan = 0 if Room > 22 else Fan", "Fan = 100 if Room > 21 else Fan"]}, "contradicts"),
        ({"rule": ["Mode = 'eco'", "Mode = 'safe'"]}, "contradicts"),
        ({"rule": ["Heat = min(Heat, Cool - 2)", "Cool = min(Cool, max(Heat, 18))"]}, "after .* has used it"),
        ({"rule": [INTERLOCK, OFF_OR_30]}, "swap them"),
        ({"rule": ["Fan = 150"]}, "150, which is outside its bounds of 0 to 100"),
        ({"rule": ["Fan = -5 if Room < -40 else min(Fan, 60)"]}, "-5, which is outside"),
        ({"rule": ["Heat = min(Heat, Cool - 5)"]}, "outside its bounds of 16 to 24"),
        ({"rule": ["Stage = 3 if Room < 15 else Stage"]}, "3, which is none of 0, 1, 2, 4"),
        ({"rule": [OFF_OR_30], "max_change": ["Fan=20"]}, "Fan could not get from"),
        ({"rule": ["Mode = 'sleep'"]}, "none of auto, eco, safe"),
        ({"rule": ["Fan = 0 if Door == 'ajar' else Fan"]}, ">>'ajar'<<"),
        ({"rule": ["Fan = Power"]}, ">>Power<<.*inputs and actions"),
        ({"rule": ["Fan == 0"]}, "ACTION = FORMULA"),
        ({"rule": ["Room = 20"]}, "no action"),
        ({"max_change": ["Stage=1"]}, "allow 2"),
        ({"max_change": ["Mode=1"]}, "is words"),
        ({"max_change": ["Fan=0"]}, "above 0"),
        ({"max_change": ["Fan=nan"]}, "above 0"),
        ({"max_change": ["Fan=10,fan=20"]}, "both 10 and 20"),
        ({"max_change": ["20"]}, "ACTION=AMOUNT"),
        ({"min_hold": ["Fan=1.5"]}, "whole steps"),
    ],
)
def test_contradictions_and_mistakes_are_refused(options, said):
    with pytest.raises(CoilError, match=said):
        check_limits(limited(**options).design.limiter)


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        (["Fan = Fan if familiar else 50", "Fan = 0 if Door == 'open' else Fan"], "wins over the earlier"),
        (["Fan = Fan if familiar else 9 * (25 - Room)"], "nearest allowed one"),
        (["Fan = min(Fan, 80)", "Fan = max(Fan, 30)", "Valve = Valve / 2", "Stage = 4"], ""),
    ],
)
def test_rules_that_can_all_be_meant_are_accepted(rules, said, caplog):
    check_limits(limited(rule=rules).design.limiter)
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_a_formula_means_the_same_in_an_export():
    formula = "abs(Room % -7) + Outside // 4 + max(Room, Outside) ** 0.5 / 2 + (Door != 'open') * (Room <= 20)"
    actor = limited(rule=[f"Fan = {formula}", "Stage = 2", "Mode = 'eco'"])
    rows = {
        "Room": np.linspace(10, 30, 9),
        "Outside": np.linspace(29, 11, 9),
        "Door": np.array(["open", "shut", ""] * 3),
    }
    room, outside, door = rows.values()
    expected = abs(room % -7) + outside // 4 + np.maximum(room, outside) ** 0.5 / 2 + (door != "open") * (room <= 20)
    feeds = {"observation": np.float32([room, outside]).T.copy(), "Door": door.astype(object)}
    answers = [actor(rows), actor.sample(rows), coil_tf.Policy(actor).act({n: tf.constant(v) for n, v in rows.items()})]
    answers += [benchmark.load_export(kind, coil_tf.export(actor, kind, kind))(feeds) for kind in ("onnx", "tflite")]
    for answer in answers:
        np.testing.assert_allclose(answer["Fan"], expected, rtol=1e-5)
        assert np.asarray(answer["Stage"]).tolist() == [2] * 9
    notes = json.loads(Path("tflite.card.json").read_text())["limits"]["notes"]
    assert len(notes) == 1 and "without the log's words" in notes[0]


def test_a_call_without_memory_says_that_it_cannot_keep_all_limits():
    with pytest.warns(UserWarning, match="controller"):
        assert POLICY({"Room": 29, "Outside": 20})["Heat"] == 16
    control = POLICY.controller()
    assert control({"Room": 20, "Outside": 20, "Door": "ajar"})["Mode"] == "safe" and control.limited


def test_limits_come_from_a_config_file_and_stay_with_init_and_resume(cli):
    random = np.random.default_rng(0)
    log = pd.DataFrame({"episode": np.arange(400) // 20, "Room": random.uniform(15, 25, 400).round(1)})
    log = log.assign(**{"Valve [%]": 250 - 10 * log["Room"], "Boost": np.where(log["Room"] < 17, "ON", "OFF")})
    log.assign(reward=random.random(400)).to_csv("log.csv", index=False)
    rule = "Boost = 'off' if min(Room, 30) > 16 or not familiar else Boost"
    Path("plant.toml").write_text(f'action = ["Valve", "Boost"]\nmax-change = "Valve=5"\nrule = ["{rule}"]\n')
    quick = ["--method", "bc", "--steps", "5", "--hidden", "4"]
    cli("train", "log.csv", "--config", "plant.toml", "--min-hold", "Boost=3", "--out", "first", *quick)
    expected = Limits(("Valve=5",), ("Boost=3",), (rule,))
    card = json.loads(Path("first/saved_model/1/assets.extra/card.json").read_text())["limits"]
    assert card["max_change"] == {"Valve [%]": 5} and "stateless call" in card["notes"][0]
    answer = coil_tf.predict("first", log).to_pandas()
    assert (answer["Boost"][log["Room"] > 16] == "OFF").all()
    assert answer["operator Valve [%]"].tolist() == log["Valve [%]"].tolist()

    cli("train", "--resume", "--out", "first", "--config", "plant.toml")
    assert coil_tf.load_policy("first").design.limits == expected
    assert (
        "was started with --max-change"
        in cli.outcome("train", "--resume", "--out", "first", "--max-change", "Valve=9").err
    )
    dataset = coil_tf.load_dataset("log.csv", action="Valve,Boost")
    later = quick_run(dataset, init="first", method="iql", steps=2, max_change={"Valve": 7}, min_hold="none")
    assert later.actor.design.limits == Limits(("Valve=7",), (), (rule,))
    assert (
        "outside its bounds"
        in cli.outcome("train", "log.csv", "--config", "plant.toml", "--rule", "Valve = 500", "--out", "never").err
    )
    assert not Path("never").exists()


def test_the_judge_sees_the_limits():
    dataset = heated_rooms(episodes=4)
    actor = quick_run(dataset, method="bc", steps=1, hidden=[4]).actor
    sample = Trajectories(dataset, np.arange(4), actor.design.inputs, 1000)
    held = sample.actions_of(limited(actor, min_hold=[f"{dataset.spec.action_names[0]}=100"]))
    np.testing.assert_array_equal(held, np.repeat(sample.actions_of(actor)[sample.starts], 40, 0))


def test_the_twin_gets_the_limited_actions_and_a_finite_gradient():
    actor = limited(max_change=["Fan=10"], rule=["Valve = Fan / Stage if Stage else Valve", "Mode = 'eco'"])
    rows = np.float32([[[12, 28, 1], [25, 11, 0]], [[28, 12, 1], [13, 29, 0]]])
    weights, memory, own = [tf.constant(weight) for weight in actor.weights], no_memory(actor.design, 2), None
    with tf.GradientTape() as tape:
        tape.watch(weights)
        for step in rows:
            actions, memory = limited_actions(actor.design, weights, State(tf.constant(step), tf.zeros([2, 0])), memory)
            codes = actor.proposals(step, None, (), None)[0]
            expected, _, own = actor.design.limiter.apply(
                NumpyOps(), codes, Readings(step), np.zeros((2, 12), "f") if own is None else own
            )
    np.testing.assert_allclose(actions[:, :2] * 50 + 50, expected[:, :2], atol=1e-3)
    assert np.asarray(actions[:, -3:]).round().tolist() == [[0, 1, 0]] * 2
    assert not np.allclose(actions, actions_of(actor.design, weights, State(tf.constant(rows[1]), tf.zeros([2, 0]))))
    gradients = tape.gradient(actions, weights)
    assert all(np.isfinite(gradient).all() for gradient in gradients) and np.any(gradients[0])


def test_one_choice_and_action_chunks_keep_limits_too():
    random = np.random.default_rng(0)
    seen = random.normal(size=(200, 2))
    levels = Dataset.from_arrays(seen, 10 * random.integers(5, size=200), episode_length=20, action_type="discrete")
    amounts = Dataset.from_arrays(seen, 40 * random.random(200), episode_length=20)
    for dataset, options in ((levels, {}), (amounts, {"chunk": 6, "history": 2})):
        name = dataset.spec.action_names[0]
        actor = quick_run(dataset, method="bc", steps=1, hidden=[4], max_change=f"{name}=10", **options).actor
        wild = Actor(actor.design, tuple(random.normal(size=weight.shape).astype("f") for weight in actor.weights))
        assert np.abs(np.diff(wild.controller()(seen).ravel())).max() == 10
        coil_tf.export(wild, "onnx", "policy.onnx", overwrite=True)  # which checks that it steps alike

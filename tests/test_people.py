"""Memory, several right answers, plans and pictures."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import linear_dataset, plan_of, quick_run, ranking_of, same_weights
from hypothesis import given
from hypothesis import strategies as st

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import keras, tf
from coil_tf.diagnostics.held_out import energy_score
from coil_tf.engine import measuring, windows
from coil_tf.prediction.past import RollingPast
from coil_tf.recipe.shaping import choose_shape

SMALL = {"method": "bc", "hidden": [32, 32], "holdout": 0.0, "batch_size": 64}


def episodes_of(count, length, policy, seed=0):
    """`policy(random, length)` gives an episode's observations and actions."""
    random = np.random.default_rng(seed)
    pairs = (policy(random, length) for _ in range(count))
    return Dataset.from_episodes({"observations": o, "actions": a} for o, a in pairs)


def damped(random, length):
    """Only the position is logged, and the right force depends on the speed."""
    position, speed, rows = random.uniform(-1, 1), random.uniform(-1, 1), []
    for _ in range(length):
        force = -2.5 * position - 2 * speed + random.normal(0, 0.05)
        rows.append((position, force))
        speed += 0.1 * force
        position += 0.1 * speed
    return np.hsplit(np.array(rows), 2)


def sluggish(random, length):
    """An operator who follows the signal with a lag. The past predicts the actions, and nothing else."""
    signal = random.normal(size=(length, 1))
    return signal, signal + np.roll(signal, 1)


def two_ways(random, length):
    """Left or right, whatever is seen."""
    return random.normal(size=(length, 1)), random.choice([-0.8, 0.8], (length, 1)) + random.normal(
        0, 0.02, (length, 1)
    )


def courses(random, length):
    """Left or right, held for a while."""
    turns = np.cumsum(random.random(length) < 0.06) + random.integers(2)
    return random.normal(size=(length, 1)), (-0.8 + 1.6 * (turns % 2) + random.normal(0, 0.05, length))[:, None]


def habits(random, length):
    """Each operator has an offset, and keeps it."""
    seen = random.normal(size=(length, 1))
    return seen, 0.3 * seen + random.normal() + random.normal(0, 0.1, (length, 1))


@pytest.mark.parametrize(
    "policy, shape",
    [
        (damped, (2, "gaussian", 1)),
        (sluggish, (1, "gaussian", 1)),
        (two_ways, (1, "flow", 1)),
        (courses, (1, "flow", 16)),
        (habits, (1, "gaussian", 1)),
    ],
)
def test_held_out_tests_choose_the_plainest_shape_that_serves(policy, shape):
    plan = choose_shape(plan_of(episodes_of(60, 100, policy), method="bc"))
    assert (plan.settings.history, plan.settings.head, plan.settings.chunk) == shape
    assert plan.reasons[0].startswith("It sees")


def test_an_option_or_the_paper_recipe_wins_over_the_held_out_tests():
    dataset = episodes_of(60, 100, courses)
    for options in ({"head": "gaussian"}, {"recipe": "paper"}, {"loss": "action"}):
        settings = choose_shape(plan_of(dataset, method="bc", **options)).settings
        assert (settings.head, settings.chunk) == ("gaussian", 1)
    assert choose_shape(plan_of(dataset, method="bc", chunk=4)).settings.chunk == 4


def test_a_process_with_rewards_gets_no_action_chunks():
    random = np.random.default_rng(0)
    pairs = (courses(random, 100) for _ in range(60))
    dataset = Dataset.from_episodes({"observations": o, "actions": a, "rewards": -np.abs(o[:, 0])} for o, a in pairs)
    settings = choose_shape(plan_of(dataset, method="bc")).settings
    assert (settings.head, settings.chunk) == ("gaussian", 1)


def test_the_energy_score_of_a_worked_example():
    # The draws lie 1 and 3 from the truth, and 4 apart.
    assert energy_score(np.array([[[-1.0], [3.0]]]), np.zeros((1, 1))) == pytest.approx(2 - 4 / 2)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(2, 4), st.integers(1, 4), st.integers(1, 5))
def test_windows_never_reach_into_another_episode(lengths, history, chunk, at_once):
    steps = [100 * episode + np.arange(1.5, length + 1)[:, None] for episode, length in enumerate(lengths)]
    dataset = Dataset.from_episodes({"observations": own, "actions": -own} for own in steps)
    rows, read = np.arange(dataset.steps), dataset.rows.read
    past = [
        [value for back in range(1, history) for value in ((own[t - back, 0], 1) if t >= back else (0, 0))]
        for own in steps
        for t in range(len(own))
    ]
    plans = [[-own[min(t + on, len(own) - 1), 0] for on in range(chunk)] for own in steps for t in range(len(own))]
    assert windows.past_of(dataset, rows, history, read).tolist() == past
    assert windows.plans_of(dataset, rows, chunk, read).tolist() == plans
    rolling, pieces = RollingPast(history, 1), np.split(rows, range(at_once, len(rows), at_once))
    assert (
        np.vstack([rolling.of(read(some)[:, :1], np.isin(some, dataset.offsets)) for some in pieces]).tolist() == past
    )


def test_a_history_gives_the_speed_and_a_call_without_it_acts_sensibly():
    actor = quick_run(episodes_of(60, 50, damped), steps=1000, learning_rate=1e-2, **SMALL).actor
    assert actor.controller()([[0.45], [0.4]])[1] == pytest.approx(-2.5 * 0.4 + 2 * 0.5, abs=0.3)
    assert actor.controller()([[0.42], [0.4]])[1] == pytest.approx(-2.5 * 0.4 + 2 * 0.2, abs=0.3)
    assert actor([0.8]) < -0.5 and actor([-0.8]) > 0.5
    table = pd.DataFrame({"episode": [1, 1, 2], "observation": [0.45, 0.4, 0.4]})
    expected = [*actor.controller()([[0.45], [0.4]])[:, 0], actor([0.4])[0]]
    assert coil_tf.predict(actor, table)["action"].to_pylist() == pytest.approx(expected, abs=1e-3)


def test_a_flow_takes_one_of_two_right_answers_and_samples_both():
    def mostly_right(random, length):
        seen, actions = two_ways(random, length)
        return seen, np.where(random.random((length, 1)) < 0.4, np.abs(actions), actions)

    run = quick_run(episodes_of(20, 100, mostly_right), head="flow", steps=1000, learning_rate=1e-2, **SMALL)
    assert run.actor([0.0]) == pytest.approx(0.8, abs=0.1)
    distribution = run.policy(np.zeros((1, 1), "f"))
    assert distribution.mode().numpy()[0] == pytest.approx(run.actor([0.0]), abs=1e-4)
    for drawn in (run.actor.sample(np.zeros((500, 1)), np.random.default_rng(0)), distribution.sample(500, (0, 1))):
        assert np.mean(np.abs(drawn) > 0.6) > 0.85 and np.mean(np.array(drawn) > 0) == pytest.approx(0.7, abs=0.1)


def test_anchors_and_angles_are_found_only_where_the_data_shows_them():
    def steering(random, length):
        place, heading = 500 * random.random() + np.cumsum(random.normal(size=length)), 10 * np.arange(length)
        turning = (heading + 360 * random.random()) % 360
        seen = np.column_stack([random.uniform(0, 360, length), turning, place, np.radians(turning) - np.pi])
        return seen, np.column_stack([random.normal(size=length), place + random.normal(0, 3, length)])

    dataset = episodes_of(20, 100, steering)
    assert measuring.anchors(dataset) == (-1, 2) and measuring.angles(dataset) == ((1, 360), (3, 2 * np.pi))
    actor = quick_run(dataset, head="flow", steps=1, **SMALL).actor
    assert actor([9, 359.99, 250, 3.1415]) == pytest.approx(actor([9, 0.01, 250, -3.1415]), abs=1e-2)
    assert actor([9, 0, 250, 0])[1] == pytest.approx(250, abs=5)


def test_episodes_that_all_reach_the_goal_all_count():
    def reaching(length, height=1.0):
        rewards = np.linspace(0, height, length)
        return {"observations": rewards[:, None], "actions": rewards[:, None] + 0.5, "rewards": rewards}

    dataset = Dataset.from_episodes([*(reaching(length) for length in range(10, 40)), reaching(200, 0.5)])
    assert ranking_of(dataset).elite.tolist() == list(range(30))
    assert not ranking_of(linear_dataset()).by_goal


def dots(count=12, length=20, side=32):
    """The action is where a red stripe is."""
    random = np.random.default_rng(0)
    places, pictures = random.integers(2, side - 2, count * length), np.zeros((count * length, side, side, 3), np.uint8)
    for picture, place in zip(pictures, places, strict=True):
        picture[:, place - 2 : place + 2, 0] = 255
    return pictures, (places / side)[:, None], np.repeat(random.normal(size=count), length)


PICTURES, PLACES, REWARDS = dots()
VECTORS = np.cumsum(np.random.default_rng(0).normal(size=(len(PLACES), 2)), 0).astype("f")
GRIPS = np.column_stack([VECTORS[:, 0] + PLACES[:, 0], VECTORS[:, 1] > 0])
LARGE = PICTURES[:40].repeat(5, 1).repeat(5, 2)
KINDS = {
    "history": (VECTORS, GRIPS, {"history": 3}),
    "gaussian plan": (VECTORS, PLACES, {"chunk": 4}),
    "flow": (VECTORS, GRIPS, {"history": 2, "head": "flow", "chunk": 6}),
    "pictures": ({"arm": VECTORS[:40], "wrist": PICTURES[:40], "top": LARGE}, PLACES[:40], {"history": 2}),
    "pictures alone": (PICTURES, PLACES, {"head": "flow", "chunk": 4}),
}


@pytest.fixture(scope="module", params=KINDS)
def trained(request, tmp_path_factory):
    observations, actions, options = KINDS[request.param]
    reading = {"episode_length": 20, "pictures": "pictures" in request.param or None}
    dataset = Dataset.from_arrays(observations, actions, **reading)
    options = SMALL | {"steps": 30, "learning_rate": 1e-2, "batch_size": 8, "hidden": [8, 8]} | options
    return quick_run(dataset, tmp_path_factory.mktemp("run"), **options), observations


def stepper(run, format):
    """(inputs, state) -> (action, state)"""
    if format == "tf-agents":
        pytest.importorskip("gin", reason="TF-Agents is not installed")
        policy = coil_tf.to_tf_agents(run)
        from tf_agents.trajectories import transition

        def step(inputs, state):
            seen = {"arm" if name == "observation" and len(inputs) > 1 else name: v for name, v in inputs.items()}
            seen = {"observation": inputs["observation_"]} if "observation_" in inputs else seen
            now = transition(seen if run.actor.spec.cameras else seen["observation"], tf.zeros(1), tf.ones(1))
            assert np.asarray(policy.action(now).action) == pytest.approx(run.actor(seen), abs=1e-3)
            return policy.action(now, tf.constant(state))[:2]

        return step
    path = coil_tf.export(run, format, f"exported.{format}")
    if format == "onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        return lambda inputs, state: session.run(["action", "next_state"], inputs | {"state": state})
    if format == "tflite":
        from ai_edge_litert.interpreter import Interpreter

        runner = Interpreter("exported.step.tflite").get_signature_runner("step")
    else:
        runner = tf.saved_model.load(str(path)).signatures["step"]
        assert json.loads(Path(path, "assets.extra/card.json").read_text())["state_size"] > 0

    def step(inputs, state):
        outputs = runner(**inputs, state=np.asarray(state))
        return outputs["action"], outputs["state"]

    return step


@pytest.mark.parametrize("format", ["savedmodel", "onnx", "tflite", "tf-agents"])
def test_every_export_follows_the_controller_over_an_episode(trained, format):
    run, observations = trained
    controller, step = run.actor.controller(), stepper(run, format)
    state, differs = np.zeros_like(controller.state), False
    for now in range(20):
        seen = tf.nest.map_structure(lambda column, now=now: column[now : now + 1], observations)
        names = {"arm": "observation"} if isinstance(seen, dict) else {}
        inputs = {names.get(name, name): part for name, part in seen.items()} if names else None
        action, state = step(inputs or {"observation_" if seen.ndim > 2 else "observation": seen}, state)
        expected = controller(seen)
        assert np.asarray(action) == pytest.approx(expected, abs=1e-3)
        differs |= not np.allclose(expected, run.actor(seen), atol=1e-4)
    assert differs, "the memory must matter"


def test_tf_agents_forgets_on_an_episodes_first_step_even_without_a_batch():
    pytest.importorskip("gin", reason="TF-Agents is not installed")
    run = quick_run(Dataset.from_arrays(VECTORS, GRIPS, episode_length=20), history=2, steps=30, **SMALL)
    policy = coil_tf.to_tf_agents(run)
    from tf_agents.trajectories import restart

    remembered = policy.action(restart(VECTORS[0])).state
    first = policy.action(restart(VECTORS[5]), remembered)
    assert np.any(remembered) and np.asarray(first.action) == pytest.approx(run.actor(VECTORS[5]), abs=1e-4)


def test_the_keras_file_acts_as_a_call_without_memory(trained):
    run, observations = trained
    seen = tf.nest.map_structure(lambda column: column[:3], observations)
    run.policy.save("policy.keras")
    given = {"observation": seen} if run.actor.spec.cameras and not isinstance(seen, dict) else seen
    acted = keras.saving.load_model("policy.keras").act(given).numpy()
    assert acted == pytest.approx(run.actor(seen), abs=1e-3) and acted == pytest.approx(
        run.policy(given).mode(), abs=1e-3
    )


def test_init_keeps_the_shape_and_the_actions(trained):
    run, observations = trained
    actions = GRIPS if run.actor.spec.choices else PLACES[: run.data["steps"]]
    dataset = Dataset.from_arrays(
        observations, actions, episode_length=20, pictures=bool(run.actor.spec.cameras) or None
    )
    later = quick_run(dataset, method="bc", steps=1, learning_rate=1e-9, batch_size=2, init=str(run.path))
    assert later.actor.controller()(observations) == pytest.approx(run.actor.controller()(observations), abs=1e-4)
    with pytest.raises(CoilError, match="which --init keeps"):
        quick_run(dataset, method="bc", init=str(run.path), chunk=9)


def test_a_controller_carries_out_half_of_a_plan_and_forgets_on_reset():
    ramp = np.tile(np.linspace(0.05, 1, 20), 5)[:, None]
    dataset = Dataset.from_arrays(ramp, ramp, episode_length=20)
    controller = quick_run(dataset, chunk=8, steps=500, learning_rate=1e-2, loss="action", **SMALL).actor.controller()
    assert controller([[0.25]] * 6)[:, 0] == pytest.approx([0.25, 0.3, 0.35, 0.4, 0.25, 0.3], abs=0.02)
    controller.reset()
    assert controller([0.25]) == pytest.approx(0.25, abs=0.02)


class Dot(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 255, PICTURES.shape[1:], np.uint8), gym.spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.shown = seed % len(PICTURES)
        return PICTURES[self.shown], {}

    def step(self, action):
        return PICTURES[self.shown], -abs(float(action[0] - PLACES[self.shown, 0])), True, False, {}


def test_a_policy_learns_from_pictures_alone_and_is_evaluated_on_them():
    dataset = Dataset.from_arrays(PICTURES, PLACES, episode_length=20)
    run = quick_run(dataset, steps=150, head="gaussian", learning_rate=1e-3, **SMALL | {"batch_size": 16})
    assert coil_tf.evaluate(run, Dot, episodes=10).mean_return > -0.06
    as_floats = np.moveaxis(PICTURES[0], -1, 0) / 255
    assert run.actor(as_floats) == run.actor(PICTURES[0]) == pytest.approx(PLACES[0], abs=0.1)
    with pytest.raises(CoilError, match="must be a picture of shape"):
        run.actor(PICTURES[0, :20])
    with pytest.raises(CoilError, match="has pictures"):
        quick_run(Dataset.from_arrays(PICTURES, PLACES, REWARDS, episode_length=20), method="iql")


@pytest.mark.parametrize("observations", [VECTORS, {"arm": VECTORS, "top": PICTURES}], ids=["flow", "pictures"])
def test_scoring_and_memory_budget_change_nothing_with_these_policies(observations):
    dataset = Dataset.from_arrays(
        observations, PLACES, REWARDS, episode_length=20, pictures=isinstance(observations, dict) or None
    )
    options = {"history": 2, "head": "flow", "chunk": 4, "hidden": [8], "batch_size": 4, "stage_steps": 2, "alpha": 1.0}
    full, pruned = (
        quick_run(dataset, finish_steps=2, **options, **own) for own in ({"scoring": "full"}, {"memory_budget": "1kB"})
    )
    assert len(full.stages) == 6 and full.stages == pruned.stages and same_weights(full, pruned)


def test_a_plan_of_words_is_refused():
    dataset = Dataset.from_arrays(VECTORS, np.where(VECTORS[:, 0] > 0, "up", "down"), episode_length=20)
    with pytest.raises(CoilError, match="leave out --head and --chunk"):
        quick_run(dataset, method="bc", head="flow")

"""Words, times and masks among the inputs, and any mix of amounts and choices among the actions."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from helpers import QUICK_FLAGS, linear_arrays, plan_of, quick_run, ranking_of

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.base.backend import keras, tf
from coil_tf.data.summary import warnings
from coil_tf.recipe.shaping import choose_shape

ROWS = 1200
RANDOM = np.random.default_rng(0)
X, Y = RANDOM.uniform(-1, 1, (2, ROWS)).round(3)
EPISODE = np.arange(ROWS) // 20
SEGMENTS = np.array(["student", "büro", "family"])
SEGMENT = RANDOM.integers(0, 3, ROWS)
MODE = np.array(["heat", "off", "cool"])[np.digitize(X, [-0.3, 0.3])]
CLONE = {"method": "bc", "steps": 500, "hidden": [32, 32], "learning_rate": 1e-2, "holdout": 0.0}


def table(**columns):
    return pd.DataFrame({"episode": EPISODE, "indoor": X, "outdoor": Y, "reward": 1.0 * (EPISODE % 2)} | columns)


def cloned(frame, out=None, reading=None, **options):
    return quick_run(Dataset.from_dataframe(frame, **reading or {}), out, **CLONE | options)


def by_the_clock(days=28, heating=lambda times: times.hour < 8):
    times = pd.date_range("2026-03-02", periods=days * 24, freq="h")
    indoor = np.random.default_rng(0).uniform(-1, 1, len(times))
    return pd.DataFrame({"time": times, "indoor": indoor, "action": indoor + 10.5 * heating(times), "cost": indoor**2})


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    """A word, a time and a mask in; a word, an amount and a flag out."""
    frame = by_the_clock(50).drop(columns="action").assign(segment=SEGMENTS[SEGMENT])
    may_heat = np.arange(ROWS) % 3 > 0
    frame = frame.assign(mask_heat=may_heat * 1, mask_off=1, mask_cool=1)
    frame["action_mode"] = np.where((frame.indoor < 0) & may_heat, "heat", np.where(frame.indoor > 0.5, "cool", "off"))
    frame["action_price"] = 10.5 + 10 * SEGMENT
    frame["action_pump"] = np.where(frame.time.dt.hour < 8, "ON", "OFF")
    run = cloned(frame, tmp_path_factory.mktemp("run"), {"mask": "mask_*"}, steps=1500)
    return run, frame


def test_every_kind_of_input_and_action_is_learned(everything):
    run, frame = everything
    action = run.actor(frame[frame.columns[::-1]])
    assert list(action) == ["action_mode", "action_price", "action_pump"]
    assert (action["action_mode"] == frame.action_mode).mean() > 0.97
    assert not (action["action_mode"][frame.mask_heat == 0] == "heat").any()
    assert np.abs(action["action_price"] - frame.action_price).mean() < 0.5
    assert (action["action_pump"] == (frame.action_pump == "ON")).mean() > 0.97
    one = run.actor(frame.iloc[1].to_dict() | {"time": str(frame.time[1])})
    assert one == pytest.approx({name: column[1] for name, column in action.items()}, abs=1e-3)


def test_a_call_with_the_numbers_alone_acts_sensibly(everything):
    actor = everything[0].actor
    bare = actor([[-0.8], [0.9]])
    assert bare["action_mode"].tolist() == ["heat", "cool"] and (np.abs(bare["action_price"] - 20.5) < 9).all()
    assert actor({"indoor": 0.9, "segment": "never seen"})["action_price"] == pytest.approx(bare["action_price"][1])


def test_probabilities_follow_the_labels_and_the_mask(everything):
    actor = everything[0].actor
    assert actor.action_labels == {"action_mode": ["cool", "heat", "off"], "action_pump": [0, 1]}
    free = actor.probabilities([-0.8])["action_mode"]
    held = actor.probabilities({"indoor": -0.8, "mask_heat": 0, "mask_off": 1, "mask_cool": 1})["action_mode"]
    assert free[1] > 0.9 and held[1] == 0 and (free.sum(), held.sum()) == pytest.approx((1, 1))
    with pytest.raises(CoilError, match="allows no action_mode"):
        actor({"indoor": 0, "mask_heat": 0, "mask_off": 0, "mask_cool": 0})


def with_all_inputs(run, format):
    if format == "keras":
        run.policy.save("policy.keras")
        policy, names = keras.saving.load_model("policy.keras"), {"observation": "indoor"}
        return lambda feeds: policy.act({names.get(name, name): tf.constant(feed) for name, feed in feeds.items()})
    path = coil_tf.export(run, format, f"exported.{format}")
    if format == "onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        return lambda feeds: dict(zip((o.name for o in session.get_outputs()), session.run(None, feeds), strict=True))
    if format == "tflite":
        from ai_edge_litert.interpreter import Interpreter

        assert Interpreter(str(path)).get_signature_runner()(observation=np.zeros((1, 1), "f"))
        runner = Interpreter("exported.all-inputs.tflite").get_signature_runner()
        return lambda feeds: runner(**feeds | {"segment": np.char.encode(feeds["segment"].astype(str))})
    model = tf.saved_model.load(str(path))
    return lambda feeds: model.signatures["all_inputs"](**{name: tf.constant(feed) for name, feed in feeds.items()})


@pytest.mark.parametrize("format", ["keras", "savedmodel", "onnx", "tflite"])
def test_every_runtime_takes_raw_words_times_and_masks(everything, format):
    run, frame = everything[0], everything[1][:72]
    (mask,) = run.actor.spec.extras.masks
    feeds = {
        "observation": frame[["indoor"]].to_numpy("f"),
        "segment": frame.segment.to_numpy(object),
        "time": frame.time.to_numpy("datetime64[s]").astype(np.int64),
        mask.name: np.ascontiguousarray(frame[list(mask.columns)].to_numpy("f")),
    }
    served, expected = with_all_inputs(run, format)(feeds), run.actor(frame)
    modes = [mode.decode() if isinstance(mode, bytes) else mode for mode in np.asarray(served["action_mode"])]
    assert modes == expected["action_mode"].tolist()
    assert np.array_equal(served["action_pump"], expected["action_pump"])
    assert np.asarray(served["action_price"]) == pytest.approx(expected["action_price"], abs=1e-2)
    if format != "keras":
        chances = run.actor.probabilities(frame)["action_mode"]
        assert np.asarray(served["probabilities_action_mode"]) == pytest.approx(chances, abs=1e-3)
    if format == "savedmodel":
        card = json.loads(Path("exported.savedmodel/1/assets.extra/card.json").read_text())
        assert [extra["input"] for extra in card["extras"]] == list(feeds)[1:]


def test_the_mixed_distribution_is_over_the_logs_own_values():
    run = cloned(table(action_gear=np.where(X > 0, 2, 0), action_speed=50.5 + 20 * Y))
    distribution = run.policy(np.float32([[0.8, 0.5]]))
    assert distribution.mode().numpy() == pytest.approx(run.actor([[0.8, 0.5]]), abs=1e-3)
    assert distribution.mode().numpy()[0] == pytest.approx([2, 60.5], abs=1.5)
    assert set(distribution.sample(50, seed=(0, 1)).numpy()[:, 0, 0]) <= {0, 2}
    likely, unlikely = distribution.log_prob([[2, 60.5], [0, 60.5]]).numpy()
    chances = run.actor.probabilities([0.8, 0.5])
    assert likely - unlikely == pytest.approx(np.log(chances[1] / chances[0]), rel=1e-2)


def test_several_choices_never_answer_between_their_labels():
    good, random = EPISODE % 2 == 1, np.random.default_rng(1)
    door = np.where(good, 2 * (X + random.normal(0, 0.4, ROWS) > 0), random.integers(0, 3, ROWS))
    frame = table(action_door=door, action_tool=np.digitize(Y, [-0.5, 0, 0.5]))
    actions = quick_run(Dataset.from_dataframe(frame), finish_steps=300).actor(frame)
    assert set(actions[:, 0]) == {0, 2} and set(actions[:, 1]) == {0, 1, 2, 3}


@pytest.mark.parametrize("method", ["awr", "cql"])
def test_methods_for_amounts_still_take_columns_of_whole_numbers(method):
    dataset = Dataset.from_dataframe(table(action_grip=1 * (X > 0), action_speed=Y))
    assert dataset.spec.choices and not quick_run(dataset, method=method, steps=2, hidden=[4]).actor.action_labels


@pytest.mark.parametrize("mixed", [False, True])
def test_iql_finds_the_best_choice_among_random_ones(mixed):
    choice = np.random.default_rng(0).choice(["left", "stay", "right"], ROWS)
    frame = table(action_way=choice, reward=1.0 * (choice == np.where(X > 0, "right", "left")), done=1)
    frame = frame.drop(columns="episode").assign(**{"action_speed": Y} if mixed else {})
    action = cloned(frame, method="iql", steps=500, batch_size=64).actor([[-0.7, 0], [0.7, 0]])
    assert (action["action_way"] if mixed else action).tolist() == ["left", "right"]


class Echo(gym.Env):
    """Pays for an action whose door is 2 and whose lamp is on, and fails on one outside its space or its mask."""

    observation_space = gym.spaces.Box(-1, 1, (2,))

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        return np.zeros(2, "f"), {}

    def step(self, action):
        assert self.action_space.contains(action)
        door, lamp = (action["door"], action["lamp"]) if isinstance(action, dict) else action
        return np.zeros(2, "f"), float(door == self.best_door and lamp == 1), True, False, {}

    @property
    def best_door(self):
        return 0 if isinstance(self.action_space, gym.spaces.MultiBinary) else 2


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.MultiDiscrete([3, 2]),
        gym.spaces.MultiBinary(2),
        gym.spaces.Tuple([gym.spaces.Discrete(3), gym.spaces.Discrete(2)]),
        gym.spaces.Dict([("lamp", gym.spaces.Discrete(2)), ("door", gym.spaces.Discrete(3))]),
    ],
    ids=lambda space: type(space).__name__,
)
def test_spaces_of_several_choices_evaluate(space):
    usual = np.arange(ROWS) % 10 > 0
    run = cloned(table(action_door=np.where(usual, Echo(space).best_door, 1), action_lamp=1 * usual), steps=30)
    assert coil_tf.evaluate(run, lambda: Echo(space), episodes=2).returns == [1, 1]


def test_an_evaluation_passes_the_environments_mask_on():
    class Guarded(Echo):
        def reset(self, *, seed=None, options=None):
            return np.zeros(2, "f"), {"action_mask": np.array([1, 0, 0])}

        def step(self, action):
            return np.zeros(2, "f"), float(action), True, False, {}

    allowed = np.arange(ROWS) % 10 > 0
    run = cloned(table(action=2 * allowed, action_mask_0=1, action_mask_1=0, action_mask_2=1 * allowed), steps=50)
    assert run.actor([0, 0]) == 2
    assert coil_tf.evaluate(run, lambda: Guarded(gym.spaces.Discrete(3)), episodes=1).returns == [0]


@pytest.mark.parametrize(
    "heating, clock",
    [(lambda t: t.hour < 0, "none"), (lambda t: t.hour < 8, "day"), (lambda t: t.dayofweek > 4, "week")],
)
def test_the_time_is_an_input_only_where_it_helps(heating, clock):
    dataset = Dataset.from_dataframe(by_the_clock(56, heating))
    assert choose_shape(plan_of(dataset, method="bc")).settings.clock == clock


def test_a_frame_is_read_by_name(caplog):
    frame = table(action=50.5 + 20 * X).rename(columns={"indoor": "Indoor [°C]"})
    actor, some = cloned(frame, steps=50).actor, frame[:3]
    expected = actor(some[["Indoor [°C]", "outdoor"]].to_numpy())
    assert np.array_equal(actor(some[["outdoor", "reward", "Indoor [°C]"]]), expected)
    assert np.array_equal(actor(some.rename(columns={"Indoor [°C]": "indoor"})), expected)
    assert actor(some.iloc[0][::-1]) == pytest.approx(expected[0]) and actor(some[:1]).shape == (1, 1)
    with pytest.raises(CoilError, match=r"lacks 'Indoor \[°C\]'"):
        actor(some.rename(columns={"Indoor [°C]": "Indoor [°F]"}))
    unnamed = some[["Indoor [°C]", "outdoor"]].set_axis(["a", "b"], axis=1)
    assert np.array_equal(actor(unnamed), expected) and "read in that order" in caplog.text


@pytest.mark.parametrize("shape", [(5, 5), (3, 3, 3)])
def test_a_grid_is_taken_in_the_shape_that_was_logged(shape):
    grids = np.random.default_rng(0).random((40, *shape), "f")
    run = quick_run(Dataset.from_arrays(grids, grids.reshape(40, -1)[:, 0], episode_length=10), method="bc", steps=5)
    flat = run.actor(grids.reshape(40, -1))
    assert np.array_equal(run.actor(grids), flat) and run.actor(grids[0]) == pytest.approx(flat[0])
    assert run.policy.act(grids).numpy() == pytest.approx(flat, abs=1e-5)


def test_a_controller_bridges_gaps_and_outliers_from_earlier_values():
    actor = cloned(table(action=50.5 + 20 * X), steps=100).actor
    controller = actor.controller()
    assert controller([0.5, 0.1]) == actor([0.5, 0.1]) and controller.familiar
    assert controller({"indoor": "Bad", "outdoor": 0.2}) == actor([0.5, 0.2])
    assert controller([-9999, 0.3]) == actor([0.5, 0.3]) and not controller.familiar
    controller.reset()
    assert controller([np.nan, 0.3]) == pytest.approx(actor([X.mean(), 0.3])) and not controller.familiar
    with pytest.raises(CoilError, match="as indoor; a controller"):
        actor([np.nan, 0.3])


def test_a_gap_does_not_spoil_the_extras(everything):
    controller, reading = everything[0].actor.controller(), {"indoor": 0.9, "segment": "family"}
    assert controller(reading) == controller(reading | {"indoor": "Bad"}) == everything[0].actor(reading)


def test_init_matches_columns_words_and_actions_by_name():
    frame = table(segment=SEGMENTS[SEGMENT], action_price=10.5 + 10 * SEGMENT + X, action_mode=MODE)
    earlier, later = cloned(frame, steps=200), frame[frame.segment != "büro"][frame.columns[::-1]]
    run = quick_run(Dataset.from_dataframe(later), init=str(earlier.path), max_stages=0, finish_steps=0)
    assert run.actor.observation_names == ["outdoor", "indoor"]
    before, after = earlier.actor(frame), run.actor(frame)
    assert np.array_equal(before["action_mode"], after["action_mode"])
    assert after["action_price"] == pytest.approx(before["action_price"], abs=1e-3)
    with pytest.raises(CoilError, match="observes indoor, which the data lacks"):
        cloned(frame.rename(columns={"indoor": "inside"}), init=str(earlier.path))


def test_merging_keeps_every_word_its_meaning():
    frame = table(segment=SEGMENTS[SEGMENT], action_price=X, action_mode=MODE)
    parts = [frame[(frame.segment != "büro") & (frame.action_mode != "cool")], frame.assign(episode=EPISODE + 100)]
    merged, whole = Dataset.merge(Dataset.from_dataframe(part) for part in parts), pd.concat(parts)
    rows = merged.rows.read(np.arange(merged.steps))
    assert np.array(merged.spec.extras.categories[0].labels)[rows[:, 2].astype(int)].tolist() == list(whole.segment)
    modes = np.concatenate([merged.episode(index)["actions"]["action_mode"] for index in range(len(merged))])
    assert modes.tolist() == list(whole.action_mode)


def test_a_row_without_its_action_is_not_imitated():
    rare = np.arange(ROWS) % 4 == 1  # their bridged actions would teach the other rows' sign
    frame = table(indoor=np.where(rare, 1.0, -1.0), action=np.where(rare, np.nan, -0.9))
    frame.loc[rare & (EPISODE % 3 == 0), "action"] = 0.9
    run = cloned(frame, loss="action", steps=3000, hidden=[256, 256], learning_rate=1e-3)  # both lie on a bound
    assert run.actor([1, 0]) == pytest.approx(0.9, abs=0.1)


def test_a_day_gains_nothing_by_being_cut_short():
    frame = by_the_clock().assign(cost=np.repeat(np.arange(1.0, 29), 24))
    dataset = Dataset.from_dataframe(frame[(frame.time.dt.day != 20) | (frame.time.dt.hour < 1)])
    assert dataset.returns.argmax() == 18 and dataset.fair_returns.argmax() == 0
    assert dataset.fair_returns[18] <= -19 * 24
    assert ranking_of(dataset, by_start=False).returns.argmax() == 0


def test_where_most_episodes_share_a_length_a_shorter_one_gains_nothing():
    frame = table(action=X, reward=-1.0)[(EPISODE % 10 > 0) | (np.arange(ROWS) % 20 < 5)]
    dataset = Dataset.from_dataframe(frame)
    assert set(dataset.returns) == {-5, -20} and set(dataset.fair_returns) == {-20}


def test_short_episodes_that_may_be_stubs_get_a_warning_and_finished_ones_none():
    frame = table(action=X, reward=-1.0)[np.arange(ROWS) % 20 < 5 + 15 * (EPISODE % 10 > 0) - EPISODE % 3]
    assert any("short episodes rank best" in line for line in warnings(Dataset.from_dataframe(frame)))
    frame = table(action=X, reward=-1.0)[(EPISODE % 10 > 0) | (np.arange(ROWS) % 20 < 5)]
    finished = Dataset.from_dataframe(frame.assign(terminated=frame.index % 200 == 4))
    assert not warnings(finished) and np.array_equal(finished.fair_returns, finished.returns)


def test_costs_are_shown_as_costs_and_names_as_text(cli):
    frame = by_the_clock().assign(cost=np.repeat([1.0, 3.0], 14 * 24))
    frame.rename(columns={"indoor": "<script>x</script>"}).to_csv("log.csv", index=False)
    said = cli("train", "log.csv", "--out", "run", *QUICK_FLAGS)
    assert "mean cost 48, best 1% 24" in said.err and "no estimate of its cost" in said.out
    page = Path("run/report.html").read_text()
    assert "<th>Data&#x27;s mean cost</th><td>48</td>" in page and "<script>" not in page


def test_without_rewards_train_clones_everything_and_says_so(cli):
    Dataset.from_arrays(**linear_arrays() | {"rewards": None}).save("data")
    assert "clones everything" in cli("train", "data", "--out", "run", "--hidden", "4", "--batch-size", "4").err
    assert coil_tf.load_run("run").settings["method"] == "bc"
    assert "only cloning all of it" in cli.refuses("train", "data", "--method", "coil")

"""Making and feeding the environment that a log or a user names."""

import json
import sys
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from helpers import linear_dataset

import coil_tf
from coil_tf import CoilError
from coil_tf.data.spec import Spec
from coil_tf.evaluation.rollouts import roll_out, simulator_for
from coil_tf.experiments import budget, collector
from coil_tf.experiments.cells import Cell, run_cell
from coil_tf.experiments.sweep import with_simulators
from coil_tf.logs.environments import Environment, make_environment, typed_environment
from coil_tf.logs.fields import Field


class Task(gymnasium.Env):
    """Shows one observation, and pays out the action."""

    action_space = spaces.Box(-1, 1)

    def __init__(self, space=None, shown=(0, 0, 0), **ignored):
        self.observation_space, self.shown = space or spaces.Box(-1, 1, (3,)), shown

    def reset(self, seed=None, options=None):
        return self.shown, {}

    def step(self, action):
        return self.shown, float(action[0]), True, False, {}


def wrapped_task():
    return gymnasium.wrappers.TransformReward(Task(), abs)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    before = dict(gymnasium.registry)
    gymnasium.register("Task-v0", f"{__name__}:Task", max_episode_steps=5)
    yield
    gymnasium.registry.clear()
    gymnasium.registry.update(before)
    sys.modules.pop("myenv", None)


def flat(size):
    return Spec((Field("observation", size),), ("action",), (-1.0,), (1.0,))


def box(size=1):
    return spaces.Box(-9, 9, (size,))


NESTED = spaces.Dict(
    [
        ("z", spaces.Dict({"b": box(), "a": spaces.Discrete(3, start=1)})),
        ("pair", spaces.Tuple([spaces.MultiDiscrete([2, 3]), box(2)])),
    ]
)
SHOWN = {"pair": [np.array([1, 2]), [7, 8]], "undeclared": 0, "z": {"b": [5], "a": 3}}


@pytest.mark.parametrize(
    ("space", "shown"),
    [
        (spaces.Dict({"vel": box(), "pos": box(2)}), {"vel": [3], "pos": [1, 2]}),
        (spaces.Dict({"observation": box(2), "goal": box()}), {"observation": [2, 3], "goal": [1]}),
        (NESTED, SHOWN),
        (spaces.Discrete(4), 2),
    ],
)
def test_a_flat_log_gets_what_gymnasium_flattens(space, shown):
    expected = spaces.flatten(space, shown)
    simulator = simulator_for(flat(len(expected)), lambda: Task(space, shown), trusted=True)
    assert simulator.vector(shown).tolist() == expected.tolist()


def test_a_flat_log_may_hold_choices_as_numbers():
    assert simulator_for(flat(6), lambda: Task(NESTED), True).vector(SHOWN).tolist() == [3, 5, 1, 2, 7, 8]
    with pytest.raises(CoilError, match="7 observation values.* has 6 observation values"):
        simulator_for(flat(7), lambda: Task(NESTED), True)


def recorded_by_minari(env):
    import minari

    episode = minari.data_collector.EpisodeBuffer(
        observations=np.zeros((4, 3)), actions=np.float32([[-3], [0.5], [3]]), rewards=[-1, 0.5, 1],
        terminations=[False, False, True], truncations=[False] * 3,
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        return Path(minari.create_dataset_from_buffers("log-v0", [episode], env).storage.data_path)


def test_clip_action_gives_the_bounds_and_clips_rollouts():
    dataset = coil_tf.load_dataset(recorded_by_minari(gymnasium.wrappers.ClipAction(gymnasium.make("Task-v0"))))
    assert (dataset.spec.low, dataset.spec.high, dataset.warnings) == ((-1,), (1,), [])
    simulator = simulator_for(dataset.spec, dataset.environment, trusted=False)
    assert roll_out(lambda seen: np.full((1, 1), 3), simulator, 1, 0).tolist() == [1] and not simulator.notes


def test_clip_action_on_an_absent_environment_warns():
    folder = recorded_by_minari(gymnasium.wrappers.ClipAction(gymnasium.make("Task-v0")))
    del gymnasium.registry["Task-v0"]
    assert "--action-low" in coil_tf.load_dataset(folder).warnings[0]
    assert not coil_tf.load_dataset(folder, action_low=[-1], action_high=[1]).warnings


def test_a_namesake_of_clip_action_is_not_taken_for_it():
    class ClipAction(gymnasium.Wrapper):
        pass

    dataset = coil_tf.load_dataset(recorded_by_minari(ClipAction(gymnasium.make("Task-v0"))))
    with pytest.raises(CoilError, match="ClipAction, which can alter"):
        make_environment(dataset.environment)


def test_another_librarys_time_limit_counts():
    class TimeLimit(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
        def __init__(self, env, max_episode_steps):
            gymnasium.utils.RecordConstructorArgs.__init__(self, max_episode_steps=max_episode_steps)
            super().__init__(env)

    dataset = coil_tf.load_dataset(recorded_by_minari(TimeLimit(gymnasium.make("Task-v0"), 2)))
    assert dataset.environment.max_episode_steps == 2


def test_wrappers_that_can_be_had_again_are_not_refused():
    gymnasium.register("Wrapped-v0", wrapped_task)
    env = make_environment(Environment("Wrapped-v0", wrappers=("TransformReward",))).env
    env.reset()
    assert env.step([-1])[1] == 1
    flattened = make_environment(Environment("FrozenLake-v1", wrappers=("FlattenObservation",))).env
    assert flattened.reset()[0].tolist() == [1] + [0] * 15


@pytest.mark.parametrize("value", ["C:\\models\\arm.xml", ["d:/arm.xml"], "06:30", "2024-01-01T06:00", [{"a": 1}]])
def test_a_path_or_a_time_is_not_code(value):
    assert make_environment(Environment("Task-v0", {"model": value})).env.spec.kwargs == {"model": value}


@pytest.mark.parametrize("value", ["myenv:Task", "a.b:space/Task-v0", "c:Task", {"inner": ["myenv:Task"]}])
def test_typing_an_id_does_not_vouch_for_code_in_recorded_arguments(value):
    recorded = Environment("Task-v0", {"base": value})
    with pytest.raises(CoilError, match="the argument base of Task-v0 names code"):
        make_environment(recorded, trusted=True)
    assert typed_environment(recorded, "Task-v0") == Environment("Task-v0")


MODULE = """
import gymnasium
gymnasium.register("Mine-v0", "gymnasium.envs.classic_control:PendulumEnv", max_episode_steps=3)
"""


def data_naming(environment):
    manifest = linear_dataset(observation_size=3, low=[-2], high=[2]).save("data").path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"environment": environment.to_json()}))
    return "data"


def test_a_typed_module_is_found_in_the_working_folder_and_keeps_the_recorded_arguments(pendulum_run):
    Path("myenv.py").write_text(MODULE)
    run = coil_tf.load_run(pendulum_run.path)
    run.environment = Environment("Mine-v0", {"g": 2.0})
    result = coil_tf.evaluate(run, "myenv:Mine-v0", episodes=1)
    assert result.returns == coil_tf.evaluate(run, lambda: gymnasium.make("Pendulum-v1", 3, g=2.0), episodes=1).returns


def test_a_module_that_only_the_data_names_is_not_imported(cli):
    Path("myenv.py").write_text(MODULE)
    assert "names code to import" in cli.refuses("sweep", data_naming(Environment("myenv:Mine-v0")))
    assert "myenv" not in sys.modules and str(Path.cwd()) not in sys.path


@pytest.mark.parametrize(
    ("source", "typed", "expected"),
    [
        (MODULE, "other:Mine-v0", "run this in its folder"),
        (MODULE, "myenv.py:Mine-v0", "pass --env myenv:Mine-v0"),
        (MODULE, "C:\\work\\myenv:Mine-v0", "pass --env myenv:Mine-v0"),
        (MODULE, "myenv:Other-v0", "myenv.py registers it"),
        ("import absent_package", "myenv:Mine-v0", "'absent_package'.*pip install"),
        ("\n1 / 0", "myenv:Mine-v0", "myenv.py, line 2 .ZeroDivisionError"),
    ],
)
def test_a_module_that_does_not_serve_gets_its_own_cure(source, typed, expected):
    Path("myenv.py").write_text(source)
    with pytest.raises(CoilError, match=expected):
        make_environment(Environment(typed), trusted=True)


def test_a_sweeps_cell_imports_the_typed_module_anew():
    Path("myenv.py").write_text(MODULE)
    (dataset,) = with_simulators([data_naming(Environment("Pendulum-v1"))], "myenv:Mine-v0")
    del sys.modules["myenv"], gymnasium.registry["Mine-v0"]  # as in a worker
    sys.path.remove(str(Path.cwd()))
    run_cell(Cell(dataset, "bc", {"method": "bc", "steps": 5, "eval_every": 1}, 0, 1), Path("cell"))
    assert coil_tf.load_run("cell").evaluation["env_id"] == "myenv:Mine-v0"


def test_a_typed_id_goes_without_wrappers_that_cannot_be_had_and_says_so(caplog):
    data = data_naming(Environment("Pendulum-v1", wrappers=("NormalizeObservation",)))
    with pytest.raises(CoilError, match="--env to go without"):
        with_simulators([data], None)
    assert with_simulators([data], "Pendulum-v1")[0].environment == Environment("Pendulum-v1")
    assert "goes without the data's NormalizeObservation" in caplog.text


def test_a_collection_is_sized_by_its_task_and_evaluated_on_it(cli, monkeypatch):
    monkeypatch.setattr(budget, "LEAST_STEPS", 1)
    monkeypatch.setattr(budget, "EPISODES_A_PAIR", 1)
    monkeypatch.setattr(collector.Collector, "_learner", lambda self: None)
    collected = cli("collect", "Pendulum-v1", "--out", "sac")
    assert coil_tf.load_dataset("sac").steps == 3 * 200 and "Collecting 600 steps" in collected.err
    assert coil_tf.collect("Pendulum-v1", steps=200, out="shorter").steps == 200
    for policy in ("sac", "sac/policy.npz", "sac/snapshots/000000000.npz"):
        assert cli.json("evaluate", policy, "--episodes", 1)["env_id"] == "Pendulum-v1"
    Path("sac/collect.json").write_text(Path("sac/collect.json").read_text().replace("Pendulum", "myenv:Mine"))
    assert "names code to import" in cli.refuses("evaluate", "sac")


def test_sacs_budget_for_pendulum_and_hopper():
    hopper = Spec((Field("observation", 11),), ("a", "b", "c"))
    assert (budget.sac_steps(flat(3), 200), budget.sac_steps(hopper, 1000)) == (15_000, 300_000)


@pytest.mark.parametrize(("top_at", "sign"), [(0, "had not risen"), (30, None), (80, "still rising")])
def test_a_budget_that_was_too_small_shows(top_at, sign):
    returns = np.minimum(np.arange(80), top_at) + np.random.default_rng(0).normal(size=80)
    found = budget.unfinished_learning(returns, np.full(80, 200))
    assert found is None if sign is None else sign in found


def test_a_collection_with_a_damaged_record_is_evaluated_as_the_message_says(cli, pendulum_run):
    coil_tf.collect("Pendulum-v1", steps=1, policy=pendulum_run, out="rolled")
    Path("rolled/collect.json").write_text("{")
    assert cli.refuses("evaluate", "rolled").endswith("pass --env")
    assert cli.json("evaluate", "rolled", "--env", "Pendulum-v1", "--episodes", 1)["returns"]

import dataclasses

import gymnasium
import numpy as np
import pytest
from helpers import QUICK_FLAGS, linear_arrays, linear_dataset, quick_run, write_hdf5

import coil_tf
from coil_tf import CoilError, Dataset
from coil_tf.evaluation import rollouts
from coil_tf.evaluation.checks import held_out_checks
from coil_tf.evaluation.video import follow_the_body
from coil_tf.logs.environments import Environment


def test_a_count_of_one_is_singular(cli, pendulum_run):
    assert "over 1 episode of" in cli("evaluate", pendulum_run.path, "--episodes", 1).out
    assert "over 2 episodes of" in cli("evaluate", pendulum_run.path, "--episodes", 2).out


def test_episodes_are_seeded_and_differ(cli, pendulum_run):
    first, again, other = (
        cli.json("evaluate", pendulum_run.path, "--seed", seed, "--episodes", 5) for seed in (3, 3, 4)
    )
    assert first == again and len({*first["returns"], *other["returns"]}) == 10
    assert first["normalized_score"] is None and first["std_return"] == pytest.approx(np.std(first["returns"]))


def test_batched_returns_equal_those_of_a_plain_loop(pendulum_run, monkeypatch):
    monkeypatch.setattr(rollouts, "MOST_AT_ONCE", 2)
    env, expected = gymnasium.make("Pendulum-v1"), []
    for seed in rollouts.episode_seeds(7, 3):
        observation, total = env.reset(seed=seed)[0], 0
        for _ in range(200):
            observation, reward, *_ = env.step(pendulum_run.actor(observation))
            total += reward
        expected.append(total)
    assert coil_tf.evaluate(pendulum_run.policy, "Pendulum-v1", episodes=3, seed=7).returns == pytest.approx(
        expected, rel=1e-3
    )


def test_another_body_is_refused_with_both_sizes(cli):
    run = quick_run(linear_dataset(observation_size=11, low=[-1] * 3, high=[1] * 3, env="Hopper-v4"))
    message = cli.refuses("evaluate", run.path, "--env", "Walker2d-v4")
    assert "11 observation values and 3 continuous" in message and "17 observation values and 6 continuous" in message


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_d4rl_ant_gets_its_layout_and_ignores_columns_that_were_zero(recipe):
    arrays = linear_arrays(observation_size=111, low=[-1] * 8, high=[1] * 8)
    arrays["observations"][:, 27:] = 0
    run = quick_run(coil_tf.convert(write_hdf5("ant_medium-v2.hdf5", **arrays)), recipe=recipe)
    assert coil_tf.evaluate(run, episodes=1).env_id == "Ant-v4"
    assert np.array_equal(run.actor(np.r_[np.ones(27), np.zeros(84)]), run.actor(np.ones(111)))
    with pytest.raises(CoilError, match="111 observation values.*105 observation values"):
        coil_tf.evaluate(run, "Ant-v5")


def test_recorded_wrappers_are_dropped_only_if_they_change_nothing(pendulum_run):
    run = coil_tf.load_run(pendulum_run.path)
    run.environment = Environment("Pendulum-v0", {"g": 9.0}, 50, ("Monitor",))
    result = coil_tf.evaluate(run, episodes=2)
    assert result.env_id == "Pendulum-v1" and "Monitor" in result.notes[1] and "using Pendulum-v1" in result.notes[0]
    assert result.returns == coil_tf.evaluate(run, lambda: gymnasium.make("Pendulum-v1", 50, g=9.0), episodes=2).returns
    run.environment = dataclasses.replace(run.environment, wrappers=("NormalizeObservation",))
    with pytest.raises(CoilError, match="NormalizeObservation"):
        coil_tf.evaluate(run)


class Echo(gymnasium.Env):
    """Pays out the action."""

    action_space = gymnasium.spaces.Box(-1, 1)

    def __init__(self, *keys):
        self.values = {key: np.float32([{"pos": 0.9, "vel": -0.9}.get(key, 0)]) for key in keys}
        self.observation_space = gymnasium.spaces.Dict([(key, gymnasium.spaces.Box(-1, 1)) for key in keys])

    def reset(self, seed=None, options=None):
        return self.values, {}

    def step(self, action):
        return self.values, float(action[0]), True, False, {}


def test_an_environments_keys_are_joined_by_name():
    arrays = linear_arrays(observation_size=2, low=[-1], high=[1])
    observations = dict(zip(("vel", "pos"), arrays.pop("observations").T, strict=True))
    run = quick_run(Dataset.from_arrays(observations, **arrays))
    returns = [
        coil_tf.evaluate(run, lambda keys=keys: Echo(*keys), episodes=1).mean_return
        for keys in (("pos", "vel"), ("vel", "extra", "pos"))
    ]
    assert returns[0] == returns[1] < -0.5
    with pytest.raises(CoilError, match="no observation 'vel'"):
        coil_tf.evaluate(run, lambda: Echo("pos", "speed"))


@pytest.mark.in_full
def test_without_an_environment_there_are_checks_and_no_return(cli):
    dataset = linear_dataset(episodes=100).save("data")
    quick = ["--no-twin", "--no-advantage", "--keep", "curriculum", "--hidden", "16", "--stage-steps", "5"]
    cli("train", "data", "--out", "run", "--n", "30", "--alpha", "1", *quick)
    run, result = coil_tf.load_run("run"), cli.json("evaluate")
    held_out = run.episodes["held_out"]
    assert sorted(np.argsort(np.argsort(-dataset.returns))[held_out]) == list(range(5, 100, 10))
    assert not set(held_out) & {*run.episodes["finalists"], *(e for stage in run.stages for e in stage["picked"])}
    assert result["mean_return"] is None and result["returns"] is None
    best = dataset.episode(held_out[dataset.returns[held_out].argmax()])
    error = np.sqrt(
        np.mean(((run.actor(best["observations"]) - best["actions"]) / (2 * run.actor.spec.action_radius)) ** 2)
    )
    assert result["checks"]["action_error"] == pytest.approx(error, rel=1e-3)
    assert 5 * error < result["checks"]["constant_action_error"] == pytest.approx(12**-0.5, abs=0.05)
    assert "not a return" in cli("evaluate").out


@pytest.mark.parametrize("sign", [1, -1])
def test_preference_tells_a_policy_like_the_good_episodes_from_one_like_the_poor(sign):
    arrays, good = linear_arrays(episodes=20), np.repeat(np.arange(20) % 2, 30)
    arrays["actions"] = 0.1 * arrays["actions"] + good[:, None] - 0.5
    dataset = Dataset.from_arrays(**arrays | {"rewards": good})
    teacher = Dataset.from_arrays(**arrays | {"rewards": sign * good})
    actor = quick_run(teacher, method="bc", top=0.5, steps=200).actor
    assert (
        sign * held_out_checks(actor, dataset, np.arange(10), np.arange(10, 20), dataset.returns)["preference_for_good"]
        > 0.95
    )


def test_a_small_log_without_an_environment_says_that_its_check_is_not_held_out(cli):
    linear_dataset().save("data")
    cli("train", "data", *QUICK_FLAGS)
    assert cli.json("evaluate")["checks"]["held_out_episodes"] == 0
    assert "trained on" in cli("evaluate").out and "--holdout" in cli("evaluate").out


@pytest.mark.parametrize("name", ["clip.gif", "clip.mp4"])
def test_a_video_is_rendered_off_screen(cli, pendulum_run, monkeypatch, name):
    import imageio

    monkeypatch.delenv("DISPLAY", raising=False)
    assert cli.json("evaluate", pendulum_run.path, "--episodes", 1, "--video", name)["video"] == name
    with imageio.get_reader(name) as reader:
        first, later = (np.asarray(reader.get_data(index))[..., :3] for index in (0, 5))
    assert first.shape[0] >= 400 and (first != later).any()


@pytest.mark.parametrize("env_id", ["Hopper-v4", "Walker2d-v5", "Ant-v5"])
def test_the_camera_moves_with_a_body_that_travels(env_id):
    with gymnasium.make(env_id) as env:
        follow_the_body(env)
        body = env.unwrapped
        body.set_state(body.init_qpos + 50 * np.eye(body.model.nq)[0], body.init_qvel)
        camera = body.mujoco_renderer.camera_id
        assert camera >= 0 and body.data.cam_xpos[camera, 0] == pytest.approx(50, abs=1)


@pytest.mark.parametrize(("env_id", "given"), [("Reacher-v5", {}), ("Hopper-v5", {"camera_id": -1})])
def test_a_chosen_camera_or_the_only_one_stays(env_id, given):
    with gymnasium.make(env_id, **given) as env:
        follow_the_body(env)
        assert env.unwrapped.mujoco_renderer.camera_id == -1


def test_without_opengl_the_scores_still_come(cli, monkeypatch):
    run = quick_run(linear_dataset(observation_size=11, low=[-1] * 3, high=[1] * 3, env="Hopper-v5"))
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("MUJOCO_GL", "absent")
    result = cli.json("evaluate", run.path, "--episodes", 1, "--video")
    assert result["mean_return"] and result["video"] is None and "libosmesa6" in result["notes"][-1]

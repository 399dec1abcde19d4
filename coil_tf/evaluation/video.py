"""A clip of one episode, rendered off screen.

It is rendered in a process of its own: MuJoCo fixes its OpenGL back end on import, and a missing one can abort.
"""

import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import write_bytes
from coil_tf.evaluation.rollouts import episode_seeds, simulator_for, step_limit
from coil_tf.logs.environments import Environment, make_environment
from coil_tf.policies.actor import Actor
from coil_tf.policies.storage import load_actor, save_actor

SUFFIXES = (".mp4", ".gif")
MOST_FRAMES_A_SECOND, MOST_STEPS = 30, 1000
SECONDS_ALLOWED = 600
CURE = 'pip install "coil-tf[video]" and, for MuJoCo without a GPU, apt-get install libosmesa6'


def check_video_path(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise CoilError(f"is no name for a clip; end it in {' or '.join(SUFFIXES)}", path)


def record_video(filmed: Actor | list[Any], environment: Environment, seed: int, path: Path) -> str | None:
    """Film an actor, or play an episode's actions back.

    Returns what went wrong, if anything did: a missing renderer must not cost the user the scores.
    """
    off_screen = ["egl", "osmesa"] if sys.platform == "linux" else [""]
    with tempfile.TemporaryDirectory() as scratch:
        policy, clip = Path(scratch) / "policy.npz", Path(scratch) / f"clip{path.suffix.lower()}"
        if isinstance(filmed, Actor):
            save_actor(filmed, policy)
        actions = pickle.dumps(None if isinstance(filmed, Actor) else filmed)
        # With -P, a file in the working folder is imported only if the user named it.
        command = [sys.executable, "-P", "-m", __name__, policy, json.dumps(environment.to_json()), seed, clip]
        for backend in [os.environ["MUJOCO_GL"]] if "MUJOCO_GL" in os.environ else off_screen:
            variables = {"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy", "MUJOCO_GL": backend, **os.environ}
            try:
                done = subprocess.run(
                    list(map(str, command)), input=actions, env=variables, capture_output=True, timeout=SECONDS_ALLOWED
                )
            except subprocess.TimeoutExpired:
                return f"No video: rendering took more than {SECONDS_ALLOWED} seconds."
            if done.returncode == 0:
                write_bytes(path, clip.read_bytes())
                return None
    cause = (done.stderr.decode(errors="replace").strip().splitlines() or ["the renderer crashed"])[-1][:120]
    return f"No video ({cause}); {CURE}."


def follow_the_body(env: Any) -> None:
    """Film through a MuJoCo model's `track` camera. Gymnasium 1.4's default stands still, and a walker leaves it."""
    body = env.unwrapped
    if hasattr(body, "mujoco_renderer") and getattr(body, "camera_id", 0) is None and body.camera_name is None:
        with suppress(KeyError):  # bodies that stay in place have no such camera
            body.mujoco_renderer.camera_id = body.model.camera("track").id


def _player(filmed: Actor | list[Any], environment: Environment) -> tuple[Any, Callable[[int, Any, Any], Any]]:
    """Return an environment that renders, and the action for a step's number, observation and info."""
    if not isinstance(filmed, Actor):  # the parent has made the environment already, so it is trusted
        return make_environment(environment, trusted=True, render_mode="rgb_array").env, lambda step, *_: filmed[step]
    simulator, controller = simulator_for(filmed.spec, environment, trusted=True), filmed.controller()
    env = simulator.make(render_mode="rgb_array")
    return env, lambda _, observation, info: simulator.action(env, controller(simulator.named(observation, info)))


def _render(filmed: Actor | list[Any], environment: Environment, seed: int, clip: Path) -> None:
    import imageio

    env, act = _player(filmed, environment)
    follow_the_body(env)
    rate = env.metadata.get("render_fps", MOST_FRAMES_A_SECOND)
    stride = math.ceil(rate / MOST_FRAMES_A_SECOND)
    pace = {"duration": 1000 * stride / rate, "loop": 0} if clip.suffix == ".gif" else {"fps": rate / stride}
    observation, info = env.reset(seed=episode_seeds(seed, 1)[0])
    writer: Any = imageio.get_writer(clip, **pace)  # its declared type differs between releases
    with writer:
        for step in range(min(step_limit(env), MOST_STEPS)):
            if step % stride == 0:
                writer.append_data(np.asarray(env.render()))
            observation, _, terminated, truncated, info = env.step(act(step, observation, info))
            if terminated or truncated:
                break


if __name__ == "__main__":
    _environment = Environment.from_json(json.loads(sys.argv[2]))
    assert _environment is not None
    _render(
        pickle.load(sys.stdin.buffer) or load_actor(Path(sys.argv[1])),
        _environment,
        int(sys.argv[3]),
        Path(sys.argv[4]),
    )
    os._exit(0)  # OpenGL contexts often fail while they are torn down

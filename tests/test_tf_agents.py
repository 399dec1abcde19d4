"""Importing TF-Agents changes TensorFlow for the whole process, so these tests run in processes of their own."""

import importlib.util
import json
import os
import sys

import numpy as np
import pytest
from helpers import python

import coil_tf
from coil_tf import CoilError
from coil_tf.logs.log import End

DRIVE = """
import json, os, sys
import coil_tf, gymnasium, numpy as np
before, actor = os.environ.get("TF_USE_LEGACY_KERAS"), coil_tf.load_policy(sys.argv[1])
policy = coil_tf.to_tf_agents(sys.argv[1])
assert os.environ.get("TF_USE_LEGACY_KERAS") == before

import tensorflow as tf
from tf_agents import trajectories as steps
from tf_agents.drivers.dynamic_episode_driver import DynamicEpisodeDriver
from tf_agents.environments import PyEnvironment, TFPyEnvironment
from tf_agents.metrics.tf_metrics import AverageReturnMetric
from tf_agents.policies import PolicySaver
from tf_agents.specs import ArraySpec, BoundedArraySpec
from tf_agents.utils import example_encoding
from tf_agents.utils.example_encoding_dataset import TFRecordObserver

class Pendulum(PyEnvironment):
    env = gymnasium.make("Pendulum-v1", 20)
    def observation_spec(self): return ArraySpec([3], np.float32)
    def action_spec(self): return BoundedArraySpec([1], np.float32, -2, 2)
    def _reset(self): return steps.restart(self.env.reset(seed=0)[0])
    def _step(self, action):
        if self.current_time_step().is_last():
            return self._reset()
        observation, reward, _, truncated, _ = self.env.step(action)
        return (steps.truncation if truncated else steps.transition)(observation, reward)

# TF-Agents' encoder calls a method that NumPy 2 moved from scalars to their types.
class Int32:
    as_numpy_dtype = staticmethod(lambda _: np.dtype("int32"))
example_encoding._validate_dtype = lambda dtype: Int32() if dtype == tf.int32 else dtype
example_encoding._check_shape_and_dtype = lambda *_: None

env, metric = TFPyEnvironment(Pendulum()), AverageReturnMetric()
observer = TFRecordObserver("log.tfrecord", policy.trajectory_spec)
DynamicEpisodeDriver(env, policy, [metric, observer], num_episodes=3).run()
observer.close()
PolicySaver(policy).save("saved")
first, saved = env.reset(), tf.saved_model.load("saved")
assert np.allclose(saved.action(first).action, actor(first.observation), atol=1e-4)
print(json.dumps(float(metric.result())))
"""


@pytest.mark.skipif(not importlib.util.find_spec("tf_agents"), reason="TF-Agents is not installed")
@pytest.mark.parametrize("legacy", [{}, {"TF_USE_LEGACY_KERAS": "1"}], ids=["keras 3", "legacy keras"])
def test_it_runs_under_drivers_saves_and_what_is_recorded_is_read(pendulum_run, legacy):
    mean_return = json.loads(python(DRIVE, pendulum_run.path, env=os.environ | legacy).stdout.splitlines()[-1])
    dataset = coil_tf.convert("log.tfrecord")
    assert dataset.lengths.tolist() == [20] * 3 and dataset.ends.tolist() == [End.TRUNCATED] * 3
    assert dataset.returns.mean() == pytest.approx(mean_return) and dataset.spec.high == (2,)
    episode = dataset.episode(1)
    assert np.allclose(episode["actions"], pendulum_run.actor(episode["observations"]), atol=1e-4)


def test_without_it_the_message_has_the_line_that_works(pendulum_run, monkeypatch):
    monkeypatch.setitem(sys.modules, "tf_agents", None)
    with pytest.raises(CoilError, match="pip install --no-deps tf-agents==0.19.0 gin-config gym==0.26.2 gym-notices"):
        coil_tf.to_tf_agents(pendulum_run)

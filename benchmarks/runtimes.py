"""One run's policy driven from each runtime: its return, and its latency for a single observation.

usage: python benchmarks/runtimes.py RUN
"""

import statistics
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import onnxruntime
from ai_edge_litert.interpreter import Interpreter

import coil_tf
from coil_tf.base.backend import tf
from coil_tf.evaluation.rollouts import Simulator, episode_seeds, roll_out, simulator_for
from coil_tf.experiments.tables import markdown_table

EPISODES = 20


def driven_by_tf_agents(policy: Any, simulator: Simulator) -> np.ndarray:
    from tf_agents import trajectories
    from tf_agents.drivers.tf_driver import TFDriver
    from tf_agents.environments import PyEnvironment, TFPyEnvironment
    from tf_agents.metrics.tf_metrics import AverageReturnMetric
    from tf_agents.specs import tensor_spec

    gymnasium_env, seeds = simulator.make(), iter(episode_seeds(0, EPISODES + 1))

    class Env(PyEnvironment):
        def observation_spec(self) -> Any:
            return tensor_spec.to_array_spec(policy.time_step_spec.observation)

        def action_spec(self) -> Any:
            return tensor_spec.to_array_spec(policy.action_spec)

        def _reset(self) -> Any:
            return trajectories.restart(np.float32(gymnasium_env.reset(seed=next(seeds))[0]))

        def _step(self, action: np.ndarray) -> Any:
            observation, reward, terminated, truncated, _ = gymnasium_env.step(action)
            kind = trajectories.termination if terminated or truncated else trajectories.transition
            return kind(np.float32(observation), reward)

    env, metric, returns = TFPyEnvironment(Env(handle_auto_reset=True)), AverageReturnMetric(buffer_size=1), []
    driver = TFDriver(env, policy, [metric], max_episodes=1)
    step = env.reset()
    for _ in range(EPISODES):
        step = driver.run(step)[0]
        returns.append(float(metric.result()))
    return np.array(returns)


def main(path: str) -> None:
    run = coil_tf.load_run(path)
    assert run.environment
    simulator, agents = simulator_for(run.actor.spec, run.environment, trusted=False), coil_tf.to_tf_agents(run)
    from tf_agents.trajectories import restart

    with tempfile.TemporaryDirectory() as scratch:
        saved = tf.saved_model.load(str(coil_tf.export(run, out=f"{scratch}/model"))).signatures["serving_default"]
        session = onnxruntime.InferenceSession(coil_tf.export(run, "onnx", scratch), providers=["CPUExecutionProvider"])
        lite = Interpreter(model_content=coil_tf.export(run, "tflite", scratch).read_bytes()).get_signature_runner()
    agent = tf.function(lambda batch: agents.action(restart(batch, 1)).action)
    runtimes: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "load_policy": run.actor,
        "ONNX Runtime": lambda batch: session.run(["action"], {"observation": batch})[0],
        "LiteRT": lambda batch: lite(observation=batch)["action"],
        "SavedModel": lambda batch: saved(observation=tf.constant(batch))["action"].numpy(),
        "TF-Agents": lambda batch: agent(batch).numpy(),
    }
    rows, latencies = [], []
    for name, act in runtimes.items():
        returns = (
            driven_by_tf_agents(agents, simulator) if name == "TF-Agents" else roll_out(act, simulator, EPISODES, 0)
        )
        latencies.append(
            1e6
            * statistics.median(timeit.repeat(partial(act, run.actor.design.inputs.shift[None]), number=1, repeat=2000))
        )
        figures = f"{returns.mean():,.0f} ± {returns.std() / EPISODES**0.5:.0f}", f"{latencies[-1]:.0f}"
        rows.append([name, *figures, f"{latencies[-1] / latencies[0]:.1f}"])
    print(markdown_table(["runtime", "return ± standard error", "median µs", "ratio to the first"], rows))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)

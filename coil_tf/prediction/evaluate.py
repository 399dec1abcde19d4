"""`evaluate`: a policy in a simulator, on its own log, or on a newer one."""

import dataclasses
from collections.abc import Callable
from typing import Any

from coil_tf.base.errors import CoilError
from coil_tf.base.files import StrPath
from coil_tf.data.dataset import Dataset
from coil_tf.evaluation.evaluate import EPISODES, Evaluation, evaluate_policy, recorded_of
from coil_tf.runs.run import actor_and_run


def evaluate(
    policy: Any = None,
    env: str | Callable[[], Any] | None = None,
    *,
    episodes: int = EPISODES,
    seed: int = 0,
    video: StrPath | None = None,
    on: StrPath | Dataset | None = None,
    config: StrPath | None = None,
) -> Evaluation:
    """Roll a policy out in a simulator, acting deterministically, or hold a run against a newer log.

    Args:
        policy: A run or its folder (default: the latest), a `Policy` or an `Actor`. With `env`, it may also be any
            function of one observation, or any Keras model of a batch.
        env: A Gymnasium id, or a function that makes an environment. A run or a collection brings its own.
        episodes: How many to roll out.
        seed: Seed of their starts.
        video: A .mp4 or .gif file for a clip of the first episode.
        on: A newer log: a file, a dataset or a name. It is read as the run's own log was, and may lack rewards; a
            table may lack actions too. There are then rollouts only if `env` is given.
        config: A file of options that overrides how `on` is read.

    Returns:
        An `Evaluation`.

    Raises:
        CoilError: If there is nothing to evaluate on, or the policy does not fit the environment or the log.

    Example:
        >>> coil_tf.evaluate(lambda seen: int(seen @ [0, 0.5, 10, 2] > 0), "CartPole-v1", episodes=2).mean_return
        500.0
    """
    if on is None and config:
        raise CoilError("--config says how to read the log of --on; pass that too, or leave it out")
    if on is None:
        return evaluate_policy(policy, env, episodes, seed, video)
    from coil_tf.prediction.comparing import compare_with_log  # it brings Arrow, which rollouts do without

    if (run := actor_and_run(policy)[1]) is None:
        raise CoilError("--on needs a run, which knows how its log was read; name the run's folder")
    if video and env is None:
        raise CoilError("with --on there are no rollouts to film; pass --env too, or leave out --video")
    new_log, estimate = compare_with_log(run, on, config)
    result = recorded_of(run) if env is None else evaluate_policy(run, env, episodes, seed, video)
    return dataclasses.replace(result, estimate=estimate.estimate, no_estimate=estimate.why_none, new_log=new_log)

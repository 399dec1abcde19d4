"""A policy's returns where there is a simulator, beside its run's verdict and checks on held-out episodes."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.files import Json, StrPath, write_json
from coil_tf.base.options import checked
from coil_tf.engine.keras_encoder import has_keras_encoder
from coil_tf.evaluation.functions import is_function, roll_out_function
from coil_tf.evaluation.rollouts import Task, open_task, roll_out, simulator_for
from coil_tf.evaluation.video import check_video_path, record_video
from coil_tf.logs import catalogue
from coil_tf.logs.environments import Environment, left_out, typed_environment
from coil_tf.policies.actor import Actor
from coil_tf.runs.collection import collected_on
from coil_tf.runs.run import EVALUATION, Run, actor_and_run

logger = logging.getLogger(__name__)

EPISODES = 20
Roll = Callable[[Callable[[], Any], int, int], np.ndarray]  # (make an environment, episodes, seed) -> returns


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found. Without a simulator the returns are None, and no check stands for a return.

    Attributes:
        mean_return, std_return, returns: Of the rollouts.
        normalized_score: The mean return from 0 (random) to 100 (expert), where those are known.
        env_id, data_env_id: The environment of the rollouts, and the one that the log came from.
        seed: That of the rollouts.
        checks: Training's checks on held-out episodes.
        video: The clip's path, if one was made.
        notes: Caveats, in sentences.
        verdict, estimate: As a `Run` has them. With `on`, the estimate is under that log's disturbances.
        no_estimate: Why there is no estimate.
        new_log: With `on`, that log's `rows`, how many are `familiar` and `unfamiliar`, `unfamiliar_by_column`, its
            `drift` (a list of reasons, empty where nothing has changed), the `differences` from its operators by
            action, and the `twin_errors` on it.

    Example:
        >>> result = coil_tf.evaluate("runs/quick", episodes=2)
        >>> result.env_id, len(result.returns)
        ('Hopper-v5', 2)
    """

    mean_return: float | None = None
    std_return: float | None = None
    returns: list[float] | None = None
    normalized_score: float | None = None
    env_id: str | None = None
    data_env_id: str | None = None
    seed: int | None = None
    checks: Json | None = None
    video: str | None = None
    notes: list[str] = field(default_factory=list)
    verdict: Json | None = None
    estimate: Json | None = None
    no_estimate: str | None = None
    new_log: Json | None = None

    def to_json(self) -> Json:
        return dataclasses.asdict(self)


def recorded_of(run: Run | None) -> Evaluation:
    """What training found out, without a simulator."""
    result = (run.result if run else None) or {}
    known: Json = {name: result.get(name) for name in ("checks", "verdict", "estimate", "no_estimate")}
    return Evaluation(**known)


def evaluate_policy(
    policy: Any, env: str | Environment | Callable[[], Any] | None, episodes: int, seed: int, video: StrPath | None
) -> Evaluation:
    """As `coil_tf.evaluate`, without a newer log. An `env` that is given is the user's, and may import its module."""
    checked("episodes", episodes, int, within="[1, 1e6]")
    checked("seed", seed, int, within="[0, inf)")
    if video:
        video = Path(video).expanduser()
        check_video_path(video)
    actor, run = (None, None) if is_function(policy) else actor_and_run(policy)
    recorded = run.environment if run else None
    if actor and run is None and env is None:
        recorded = collected_on(policy)
    known = recorded_of(run)
    if env is None and recorded is None:
        return _without_simulator(run, known, video)
    if env is not None and not isinstance(env, str | Environment) and not callable(env):
        raise CoilError("env must be a Gymnasium id, or a function that makes an environment")
    if isinstance(env, str):  # a bare id asks for the registered task; with a module, it only says where to find it
        env = typed_environment(recorded, env) if ":" in env else Environment(env)
    source = env or recorded
    assert source is not None
    try:
        task, roll = _prepare(actor or policy, source, trusted=env is not None)
    except CoilError as error:
        error.path = error.path or (run.path if run else None)
        raise
    returns = roll(task.make, episodes, seed)
    same_task = recorded is None or _task_name(recorded.id) == _task_name(task.id)
    reference = (run.reference_scores if run and same_task else None) or catalogue.reference_scores(task.id)
    mean, notes = float(returns.mean()), list(task.notes)
    notes += left_out(recorded, source) if isinstance(source, Environment) else []
    notes += catalogue.score_caveats(task.id, reference)
    score = (
        100 * (mean - reference[0]) / (reference[1] - reference[0])
        if reference and reference[0] != reference[1]
        else None
    )
    if video:
        by_id = "No video: it needs an environment given by its id."
        filmed = actor if actor and not has_keras_encoder(actor.design) else _first_actions(roll, task, seed)
        if problem := record_video(filmed, source, seed, Path(video)) if isinstance(source, Environment) else by_id:
            video, notes = None, [*notes, problem]
    return Evaluation(
        mean, float(returns.std()), returns.tolist(), score, task.id, recorded.id if recorded else None, seed,
        known.checks, str(video) if video else None, notes, known.verdict, known.estimate, known.no_estimate,
    )  # fmt: skip


def _prepare(policy: Any, source: Environment | Callable[[], Any], trusted: bool) -> tuple[Task, Roll]:
    """Return the task, and a function that rolls the policy out on it."""
    if not isinstance(policy, Actor):
        env, task = open_task(source, trusted)
        env.close()
        return task, functools.partial(roll_out_function, policy)
    simulator = simulator_for(policy.spec, source, trusted)

    def roll(make: Callable[[], Any], episodes: int, seed: int) -> np.ndarray:
        return roll_out(policy, dataclasses.replace(simulator, make=make), episodes, seed)

    return Task(simulator.make, simulator.id, simulator.notes), roll


def _first_actions(roll: Roll, task: Task, seed: int) -> list[Any]:
    """Return the actions of the first episode, for a policy that the renderer's process could not load."""
    from gymnasium.wrappers import TransformAction

    actions = []

    def note(action: Any) -> Any:
        actions.append(action)
        return action

    roll(lambda: TransformAction(task.make(), note, None), 1, seed)
    return actions


def _task_name(env_id: str) -> str:
    return env_id.rpartition(":")[2].rsplit("-v", 1)[0]


def _without_simulator(run: Run | None, known: Evaluation, video: StrPath | None) -> Evaluation:
    if run is None:
        raise CoilError("a policy that is not a run names no environment; pass --env")
    if known.checks is None:
        cure = "pass --env, or train with --holdout 0.1 for checks without one"
        raise CoilError(f"no environment is known and no episodes were held out; {cure}", run.path)
    notes = ["No environment is known, so there are no rollouts; pass --env for returns."]
    if video:
        notes.append("There is no video without an environment.")
    return dataclasses.replace(known, notes=notes)


def record_evaluation(run: Run, typed_env: str | None) -> None:
    """The evaluation that training ends with. The lack of one is no failure."""
    if not typed_env and not run.environment:
        logger.debug("No rollouts: the dataset names no environment (--env names one).")
        return
    typed = typed_environment(run.environment, typed_env) if typed_env else None
    try:
        evaluation = evaluate_policy(run, typed, EPISODES, run.settings["seed"], None)
    except CoilError as error:
        logger.warning("No rollouts: %s.", error.args[0])
        return
    write_json(run.path / EVALUATION, evaluation.to_json())

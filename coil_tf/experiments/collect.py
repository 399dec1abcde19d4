"""`collect`: make a dataset in a simulator, by training SAC and keeping every step or by rolling out a policy."""

import hashlib
import logging
from pathlib import Path
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError, shell_command
from coil_tf.base.files import Json, StrPath, locked, write_json
from coil_tf.base.home import latest, remember_latest
from coil_tf.base.options import checked
from coil_tf.base.trees import leaves, natural
from coil_tf.data.dataset import Dataset, is_dataset
from coil_tf.data.spec import Spec
from coil_tf.engine.session import Session
from coil_tf.evaluation.rollouts import Simulator, simulator_for, step_limit
from coil_tf.experiments.budget import MOST_STEPS, sac_steps, unfinished_learning
from coil_tf.experiments.collector import HIDDEN, STEPS, Collector
from coil_tf.logs.environments import Environment, make_environment
from coil_tf.logs.fields import Field
from coil_tf.policies.actor import Actor
from coil_tf.policies.design import Design
from coil_tf.policies.encoder import Encoder
from coil_tf.policies.heads.gaussian import Gaussian
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.layers import initial_weights
from coil_tf.policies.storage import load_actor, save_actor
from coil_tf.runs.collection import FORMAT, RECORD, VERSION, read_record
from coil_tf.runs.folder import START, new_path
from coil_tf.runs.run import actor_and_run

logger = logging.getLogger(__name__)

DEFAULTS = {"steps": MOST_STEPS, "seed": 0, "snapshots": 20, "deterministic": False}


def collect(
    env: str,
    *,
    steps: int | None = None,
    seed: int | None = None,
    policy: Any = None,
    deterministic: bool | None = None,
    snapshots: int | None = None,
    out: StrPath | None = None,
    resume: bool = False,
) -> Dataset:
    """Collect whole episodes of an environment, and return them as a `Dataset`.

    Args:
        env: A Gymnasium id.
        steps: The least number of steps (default: 10,000 to 300,000 for SAC, by the task's sizes; else 300,000).
        seed: Seed of the episodes and of SAC.
        policy: A run, its folder or an `Actor` to roll out. Without one, SAC learns as it goes, and its last policy
            is kept as `out/policy.npz`.
        deterministic: Take the policy's most typical actions, in the place of samples.
        snapshots: How many of SAC's policies to keep in `out/snapshots/` (default: 20).
        out: The collection's folder (default: a new one under `./runs/`).
        resume: Go on with the collection at `out`.

    Raises:
        CoilError: If the environment does not fit SAC or the policy, or `out` is taken.

    Example:
        >>> coil_tf.collect("Hopper-v5", policy="runs/quick", steps=50).steps >= 50
        True
    """
    for name, value, least in (("steps", steps, 1), ("seed", seed, 0), ("snapshots", snapshots, 1)):
        checked(name, least if value is None else value, int, within=f"[{least}, 1e10]")
    out = None if out is None else Path(out).expanduser()
    if resume and out is None and (out := latest("collection")) is None:
        raise CoilError("there is no collection to resume; pass its folder as --out")
    asked = {"env": env, "steps": steps, "seed": seed, "snapshots": snapshots, "deterministic": deterministic}
    given = {name: value for name, value in asked.items() if value is not None}
    if policy is not None:
        policy = actor_and_run(policy)[0]
        if policy.spec.cameras:
            raise CoilError("collect keeps no pictures, which this policy needs; roll out one that sees vectors")
        given["policy"] = hashlib.sha256(b"".join(weight.tobytes() for weight in policy.weights)).hexdigest()[:16]
    recorded = None if out is None else _recorded(Path(out), given, resume)
    settings: Json = recorded or {"policy": None, **DEFAULTS, **given}
    if settings["deterministic"] and not settings["policy"]:
        raise CoilError("--deterministic is for rolling out a --policy; SAC must explore")
    actor = load_actor(Path(str(out)) / START) if recorded else policy or _untrained_actor(env, settings["seed"])
    simulator = simulator_for(actor.spec, Environment(env), trusted=True)
    sized = steps is None and not settings["policy"]
    if sized and not recorded:
        settings["steps"] = _budget(simulator)
    path = new_path(f"collect-{env}") if out is None else Path(out)
    with locked(path / ".lock", path):
        if not recorded:
            save_actor(actor, path / START)
            write_json(path / RECORD, {"format": FORMAT, "version": VERSION, **settings})
        remember_latest("collection", path)
        if not is_dataset(path / "dataset"):
            session = Session(path, settings["seed"], shell_command("collect", env, "--resume", "--out", path))
            collector = Collector(actor, simulator, session, settings["steps"])
            with session.catching_signals():
                collector.run(not settings["policy"], settings["deterministic"], settings["snapshots"])
            collector.write_dataset(path / "dataset", path.resolve().name)
        (path / STEPS).unlink(missing_ok=True)
    remember_latest("dataset", path / "dataset")
    dataset = Dataset(path / "dataset")
    if sized and dataset.returns is not None and (sign := unfinished_learning(dataset.returns, dataset.lengths)):
        logger.warning("%s at the end; for a better policy, collect again with more --steps.", sign)
    return dataset


def _budget(simulator: Simulator) -> int:
    with simulator.make() as env:
        steps = sac_steps(simulator.spec, step_limit(env))
    logger.info("Collecting %s steps, by the sizes of %s; --steps sets another number.", f"{steps:,}", simulator.id)
    return steps


def _untrained_actor(env_id: str, seed: int) -> Actor:
    with make_environment(Environment(env_id), trusted=True).env as env:
        parts, space = leaves(env.observation_space.sample()), env.action_space
    if not hasattr(space, "low") or not space.is_bounded():
        raise CoilError(f"SAC needs bounded continuous actions, and {env_id} has {space}; roll out a --policy instead")
    fields = tuple(Field(name or "observation", int(np.size(parts[name]))) for name in sorted(parts, key=natural))
    low, high = (tuple(np.ravel(bound).tolist()) for bound in (space.low, space.high))
    spec = Spec(fields, tuple(f"action[{i}]" for i in range(len(low))), low, high)
    zeros = np.zeros(spec.observation_size, np.float32)
    design = Design(Inputs(spec, zeros, zeros + 1), Encoder(tuple(HIDDEN)), Gaussian(spec, learned_std=True))
    return Actor(design, initial_weights(design.layers, np.random.default_rng(seed)))


def _recorded(path: Path, given: Json, resume: bool) -> Json | None:
    """The settings of the collection that `path` already holds."""
    if not (path / RECORD).exists():
        if path.is_file() or any(entry.name != START for entry in path.glob("[!.]*")):
            raise CoilError("holds other files than a collection; choose another --out", path)
        return None
    if not resume:
        raise CoilError("already holds a collection; pass --resume, or choose another --out", path)
    settings = read_record(path, ("env", "policy", *DEFAULTS), "choose another --out")
    if changed := [name for name, value in given.items() if settings[name] != value]:
        raise CoilError(
            f"was started with {changed[0]} {settings[changed[0]]}; leave it out, or choose another --out", path
        )
    return settings

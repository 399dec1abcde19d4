"""Settling what a source leaves open: the environment, the kind of action, its bounds, and the scores."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted, listed
from coil_tf.data.spaces import check_fit
from coil_tf.data.spec import Spec
from coil_tf.logs import catalogue
from coil_tf.logs.environments import Environment, NotInstalledError, contact_arguments, make_environment
from coil_tf.logs.log import Block, Log
from coil_tf.logs.options import ReadOptions

MOST_GUESSED_ACTIONS = 64


def prepared(log: Log, options: ReadOptions) -> Log:
    log = dataclasses.replace(log)
    size = sum(field.size for field in log.fields)
    limits.check_width(size + len(log.action_names))
    env = _apply_environment(log, options.env, size) if options.env else None
    if options.action_type or options.action_low or options.action_high:
        log.discrete = options.action_type == "discrete"
    elif env is not None:
        log.discrete = hasattr(env.action_space, "n")
    _settle_labels(log, env)
    if env is not None:
        check_fit(Spec(log.fields, log.action_names, labels=log.labels), env, str(options.env))
    if not log.labels:
        _settle_bounds(log, options, env)
    if options.scores_file:
        from coil_tf.logs.tables.scores import apply_scores

        apply_scores(log, options)
    return log


def _apply_environment(log: Log, env_id: str, size: int) -> Any:
    if not log.environment or log.environment.id != env_id:
        log.environment = Environment(env_id)
        log.reference_scores = log.reference_scores or catalogue.reference_scores(env_id)
    try:
        return make_environment(Environment(env_id), trusted=True, **contact_arguments(env_id, size)).env
    except NotInstalledError as error:
        log.notes.append(f"{error}.")
        return None


def _settle_labels(log: Log, env: Any) -> None:
    if log.labels and log.discrete is False:
        if isinstance(log.labels[0], str):
            raise CoilError(f"the actions are words ({listed(log.labels)}), not continuous; number them in the log")
        _map_actions(log, np.arange(len(log.labels)), np.array(log.labels))
        log.labels = ()
    if log.labels or log.discrete is False:
        return
    values = _whole_values(log, limits.DISCRETE_ACTIONS if log.discrete else MOST_GUESSED_ACTIONS)
    if values is None and log.discrete:
        raise CoilError(
            f"discrete actions must be one column of at most {limits.DISCRETE_ACTIONS:,} different whole numbers; "
            "pass --action-type continuous, or check --action and --env"
        )
    if values is None:
        return
    guessed = log.discrete is None
    if guessed and not _look_like_choices(values):
        log.notes.append("Took the whole-numbered actions as continuous; --action-type discrete overrides that.")
        return
    if guessed:
        log.notes.append(f"Took the actions {listed(values)} as discrete; --action-type continuous overrides that.")
    if env is not None and hasattr(env.action_space, "n"):
        log.choices = range(env.action_space.start, env.action_space.start + env.action_space.n)
    if 0 < len(log.choices) <= limits.DISCRETE_ACTIONS:
        values = np.union1d(values, log.choices)
    _map_actions(log, values, np.arange(len(values)))
    log.labels = tuple(values.tolist())


def _whole_values(log: Log, most: int) -> np.ndarray | None:
    """The different actions, if they are one column of few whole numbers."""
    if len(log.action_names) > 1:
        return None
    values = np.empty(0)
    for block in log.blocks():
        values = np.union1d(values, block.actions[np.isfinite(block.actions)])  # the store names the rest
        if len(values) > most or (values != np.rint(values)).any() or (np.abs(values) > 2**53).any():
            return None
    return values.astype(np.int64) if len(values) else None


def _look_like_choices(values: np.ndarray) -> bool:
    """Choices are numbered from 0 or 1 with few gaps, or are -1, 0 and 1; 20, 30, 40 are amounts."""
    return bool((values[0] in (0, 1) and values[-1] < 3 * len(values)) or values.tolist() == [-1, 0, 1])


def _map_actions(log: Log, old: np.ndarray, new: np.ndarray) -> None:
    source = log.blocks

    def blocks() -> Iterator[Block]:
        for block in source():
            mapped = new[np.searchsorted(old, block.actions).clip(max=len(old) - 1)]
            yield dataclasses.replace(block, actions=np.where(np.isfinite(block.actions), mapped, block.actions))

    log.blocks = blocks


def _settle_bounds(log: Log, options: ReadOptions, env: Any) -> None:
    """Options win over the environment, and that over the source. Open bounds are left to the data."""
    size = len(log.action_names)
    bounds = list(log.bounds or (np.full(size, -np.inf), np.full(size, np.inf)))
    if env is not None:
        bounds = [np.ravel(env.action_space.low), np.ravel(env.action_space.high)]
    for side, (name, given) in enumerate(
        (("--action-low", options.action_low), ("--action-high", options.action_high))
    ):
        if len(given) not in (0, 1, size):
            columns = counted(size, "action column")
            raise CoilError(f"{name} has {len(given)} values for {columns}; give one, or one a column")
        bounds[side] = np.broadcast_to(given if given else bounds[side], size).astype(np.float64)
    if (bounds[0] > bounds[1]).any():
        raise CoilError("an action's lower bound is above its upper one; check --action-low and --action-high")
    # Some environments write float32's largest value for "no bound".
    log.bounds = np.where(bounds[0] < -1e30, -np.inf, bounds[0]), np.where(bounds[1] > 1e30, np.inf, bounds[1])
    if not np.isfinite(log.bounds).all():
        log.notes.append("Action bounds come from the data; --env, or --action-low and --action-high, set them.")

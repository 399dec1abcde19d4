"""Settling what a source leaves open: the environment, the kind of action, its bounds, and the scores."""

import dataclasses
from typing import Any

import numpy as np

from coil_tf.base import limits
from coil_tf.base.errors import CoilError
from coil_tf.base.text import counted
from coil_tf.data.choices import settle_choices, settle_labels
from coil_tf.data.one_hot import settle_one_hot
from coil_tf.data.scaling import settle_scale
from coil_tf.data.spaces import ActionColumn, action_columns, check_fit, column_places
from coil_tf.data.spec import Spec
from coil_tf.data.time_outs import settle_time_outs
from coil_tf.logs import catalogue
from coil_tf.logs.cameras import NO_CAMERAS
from coil_tf.logs.environments import NotInstalledError, contact_arguments, make_environment, named, typed_environment
from coil_tf.logs.log import Log
from coil_tf.logs.options import ReadOptions


def prepared(log: Log, options: ReadOptions) -> Log:
    if options.pictures and not log.cameras:
        raise CoilError(NO_CAMERAS)
    log = dataclasses.replace(log)
    settle_one_hot(log, options)
    size = sum(field.size for field in log.fields)
    limits.check_width(size + len(log.action_names))
    env = _apply_environment(log, options.env, size) if options.env else None
    space = [] if env is None else _in_logged_order(log, env)
    if options.action_type or options.action_low or options.action_high:
        log.discrete = options.action_type == "discrete"
    elif env is not None:
        log.discrete = any(column.whole for column in space)
    if len(log.action_names) > 1:
        settle_choices(log, space, options.action_type)
    else:
        settle_labels(log, space)
    if env is not None:
        check_fit(
            Spec(
                log.fields, log.action_names, (), (), log.labels, log.extras, log.choices_by_name, cameras=log.cameras
            ),
            env,
            str(options.env),
        )
    if not log.labels:
        _settle_bounds(log, options, space)
    settle_scale(log, options, space)
    settle_time_outs(log, env.spec.max_episode_steps if env is not None and env.spec else None)
    if options.scores_file:
        from coil_tf.logs.tables.scores import apply_scores

        apply_scores(log, options)
    return log


def _apply_environment(log: Log, env_id: str, size: int) -> Any:
    if not log.environment or log.environment.id != env_id:
        log.environment = named(log.environment, env_id)
        log.reference_scores = log.reference_scores or catalogue.reference_scores(env_id)
    try:
        return make_environment(
            typed_environment(log.environment, env_id), trusted=True, **contact_arguments(env_id, size)
        ).env
    except NotInstalledError as error:
        log.notes.append(f"{error}.")
        return None


def _in_logged_order(log: Log, env: Any) -> list[ActionColumn]:
    columns = action_columns(env.action_space)
    return [columns[place] for place in column_places(log.action_names, columns)]


def _settle_bounds(log: Log, options: ReadOptions, space: list[ActionColumn]) -> None:
    """Options win over the environment, and that over the source. Open bounds are left to the data."""
    size = len(log.action_names)
    amounts = [index for index, name in enumerate(log.action_names) if name not in log.choices_by_name]
    bounds = list(log.bounds or (np.full(size, -np.inf), np.full(size, np.inf)))
    if space:
        bounds = [np.array([column.low for column in space]), np.array([column.high for column in space])]
    for side, (name, given) in enumerate(
        (("--action-low", options.action_low), ("--action-high", options.action_high))
    ):
        if 1 < len(given) == len(amounts) < size:  # a choice needs none
            given = tuple(np.interp(range(size), amounts, given))
        if len(given) not in (0, 1, size):
            columns = counted(size, "action column")
            raise CoilError(f"{name} has {len(given)} values for {columns}; give one, or one a column")
        bounds[side] = np.broadcast_to(given if given else bounds[side], size).astype(np.float64)
    if (bounds[0] > bounds[1]).any():
        raise CoilError("an action's lower bound is above its upper one; check --action-low and --action-high")
    # Some environments write float32's largest value for "no bound".
    log.bounds = np.where(bounds[0] < -1e30, -np.inf, bounds[0]), np.where(bounds[1] > 1e30, np.inf, bounds[1])
    if not np.isfinite(log.bounds)[:, amounts].all():
        log.notes.append("Action bounds come from the data; --env, or --action-low and --action-high, set them.")

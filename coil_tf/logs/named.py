"""Arrays under the usual names, as dicts, `.npz` files and plain HDF5 files hold them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import leaves, matching
from coil_tf.logs import ends, names
from coil_tf.logs.arrays import Episode, as_array, episodic_log, flat_log, stacked
from coil_tf.logs.log import End, Log
from coil_tf.logs.options import ReadOptions


def log_from_columns(columns: Mapping[str, Any], options: ReadOptions, default_limit: int | None = None) -> Log:
    """A row a step. Episodes come from ids, flags or a length; `default_limit` is the format's own time limit."""
    steps = _steps(columns, options)
    rows = len(next(iter(leaves(steps.actions).values())))
    done_only = options.done is None and not names.called(columns, names.TERMINAL)
    terminals = _find(columns, names.DONE if done_only else names.TERMINAL, options.done, "--done")
    timeouts = _find(columns, names.TIMEOUT, options.timeout, "--timeout")
    dones, starts = (None if done_only else _find(columns, names.DONE)), _find(columns, names.START)
    terminated, truncated, done, first = (
        ends.flags(None if column is None else as_array(column), rows, name)
        for name, column in (("terminals", terminals), ("timeouts", timeouts), ("dones", dones), ("starts", starts))
    )
    truncated |= done
    truncated[:-1] |= first[1:]
    following, notes = _find(columns, names.NEXT_OBSERVATION), list[str]()
    ids, last, episode_ids = _find(columns, names.EPISODE, next(iter(options.episode), None), "--episode"), None, None
    if ids is not None and np.shape(ids)[:1] == (rows,):
        order, last, episode_ids = _by_episode(np.ravel(ids[:]))
        if (np.diff(order) != 1).any():
            observations, actions = _taken(steps.observations, order), _taken(steps.actions, order)
            steps = Episode(observations, actions, _taken(steps.rewards, order), steps.end)
            terminated, truncated, following = terminated[order], truncated[order], _taken(following, order)
        truncated |= last & (terminals is None or timeouts is None)
    # A column called `done` marks time-outs as well.
    timeouts_known = bool(done_only and terminated.any()) or any(c is not None for c in (timeouts, dones, starts, last))
    if default_limit and not (timeouts_known or options.episode_length or options.env):
        limit: int | None = default_limit
        notes.append(f"No time-outs are marked, so episodes also end after {limit} steps, the limit of D4RL's tasks.")
    else:
        limit = ends.time_limit(options, notes, bool(terminated.any()), timeouts_known)
    lengths, kinds = ends.split(terminated, truncated, limit, last)
    log = flat_log(steps, lengths, kinds, options, following)
    log.notes += notes
    log.episode_ids = episode_ids if episode_ids and len(episode_ids) == len(lengths) else None
    if options.score:
        scores = np.ravel(_find(columns, (), options.score, "--score")[:])
        if len(scores) == rows and last is not None:
            scores = scores[order]
        log.scores = scores[np.cumsum(lengths) - 1] if len(scores) == rows else scores
    return log


def log_from_episodes(episodes: Callable[[], Iterable[Mapping[str, Any]]], options: ReadOptions) -> Log:
    """A mapping an episode."""
    first = next(iter(episodes()), None)
    if first is None:
        raise CoilError("holds no episodes; check that the log was written to its end")

    def converted() -> Iterable[Episode]:
        for columns in episodes():
            steps = _steps(columns, options)
            terminal = _find(columns, names.TERMINAL + names.DONE, options.done, "--done")
            if terminal is not None and np.ravel(terminal)[-1:].any():
                steps.end = End.TERMINATED
            yield steps

    log = episodic_log(converted, options)
    if options.score or (_steps(first, options).rewards is None and names.called(first, names.SCORE)):
        scores = [_find(columns, names.SCORE, options.score, "--score") for columns in episodes()]
        log.scores = np.array([np.ravel(score)[-1] for score in scores], np.float64)
    return log


def log_from_object(content: Any, options: ReadOptions) -> Log:
    """What people keep in a pickle or a JSON file: a list of episodes, or a dict of columns or of episodes."""
    if isinstance(content, np.ndarray) and content.dtype == object:
        content = content.tolist()
    if isinstance(content, Mapping) and not names.called(content, names.ACTION) and not options.action:
        lists = [value for value in content.values() if isinstance(value, list)]
        content = lists[0] if len(lists) == 1 else list(content.values())
    if isinstance(content, Mapping):
        rewards = _find(content, names.REWARD, options.reward, "--reward")
        if rewards is None or not any(np.size(reward) > 1 for reward in rewards[:100]):
            return log_from_columns(content, options)
        count = len(rewards)
        per_episode = {
            key: value for key, value in content.items() if hasattr(value, "__len__") and len(value) == count
        }
        content = [{key: value[index] for key, value in per_episode.items()} for index in range(count)]
    if isinstance(content, list | tuple) and all(isinstance(item, list) and item for item in content):
        content = [stacked(item) for item in content]
    if not isinstance(content, list | tuple) or not all(isinstance(item, Mapping) for item in content):
        raise CoilError("does not hold episodes; save a list of dicts of observations, actions and rewards")
    reward = _find(content[0], names.REWARD, options.reward, "--reward") if content else None
    if reward is not None and np.ndim(reward) == 0:
        return log_from_columns(stacked(list(content)), options)
    return log_from_episodes(lambda: content, options)


def _find(columns: Mapping[str, Any], usual: tuple[str, ...], given: str | None = None, option: str = "") -> Any:
    keys = [key for key in columns if isinstance(key, str)]
    found = matching(keys, [given], option) if given else names.called(keys, usual)
    return columns[found[0]] if found else None


def _steps(columns: Mapping[str, Any], options: ReadOptions) -> Episode:
    trees, keys = [], [key for key in columns if isinstance(key, str)]
    for role, usual in (("observation", names.OBSERVATION), ("action", names.ACTION)):
        patterns, tree = getattr(options, role), stacked(_find(columns, usual))
        if patterns and not isinstance(tree, Mapping | tuple):
            picked = matching(keys, patterns, f"--{role}")
            tree = {key: columns[key] for key in picked} if len(picked) > 1 else columns[picked[0]]
        if tree is None:
            raise CoilError(f"has no {role}s under a usual name; pick them from {listed(keys)} with --{role}")
        trees.append(tree)
    rewards = _find(columns, names.REWARD, options.reward, "--reward")
    return Episode(trees[0], trees[1], rewards, End.TRUNCATED)


def _by_episode(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The order that groups rows by id, in order of first appearance; the last row of each group; and the ids."""
    values, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(first_rows[inverse], kind="stable")
    last = np.append(np.diff(inverse[order]) != 0, True)
    return order, last, [str(value).removesuffix(".0") for value in values[np.argsort(first_rows)]]


def _taken(tree: Any, order: np.ndarray) -> Any:
    if tree is None:
        return None
    taken = {key: as_array(leaf)[:][order] for key, leaf in leaves(tree).items()}
    return taken.get("", taken)

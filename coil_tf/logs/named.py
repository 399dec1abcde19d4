"""Arrays under the usual names, as dicts, `.npz` files and plain HDF5 files hold them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs import cameras, ends, frames, keys
from coil_tf.logs.arrays import episodic_log, flat_log
from coil_tf.logs.continuity import contrast
from coil_tf.logs.keys import find, stacked
from coil_tf.logs.layout import Episode, joined, length_of
from coil_tf.logs.log import End, Hint, Log
from coil_tf.logs.masks import MaskSource
from coil_tf.logs.members import as_array, holds_numbers, members
from coil_tf.logs.options import ReadOptions
from coil_tf.schema import names

NOT_OBSERVED = (
    *names.ACTION, *names.REWARD, *names.SCORE, *keys.COST, *names.EPISODE, *names.STEP,
    *names.TERMINAL, *names.TIMEOUT, *names.DONE, *names.START,
)  # fmt: skip


def log_from_columns(
    columns: Mapping[str, Any], options: ReadOptions, default_limit: int | None = None, certain: bool = True
) -> Log:
    """A row a step. Episodes come from ids, flags or a length; `default_limit` is the format's own time limit.

    Unless that is `certain`, the values must bear it out.
    """
    keys.refuse_options(options, keys.FOR_TABLES, "arrays")
    roles = _Roles(columns, options)
    steps = roles.steps(columns)
    rows = length_of(steps)
    terminated, truncated, timeouts_known, both_flagged = _flags(columns, options, rows)
    following, notes = find(columns, names.NEXT_OBSERVATION), list[str]()
    ids, last, episode_ids, order = _ids(columns, options, rows), None, None, None
    if ids is not None:
        order, last, episode_ids = _by_episode(ids)
        if (np.diff(order) != 1).any():
            steps = _reordered(steps, order, options)
            terminated, truncated, following = terminated[order], truncated[order], _taken(following, order)
        truncated |= last & (not both_flagged)
    elif options.step:
        counter = _a_step(find(columns, (), options.step, "--step"), rows, "--step").astype(np.float64)
        truncated[:-1] |= np.diff(counter) <= 0
    timeouts_known = timeouts_known or last is not None or bool(options.step)
    unmarked = not (timeouts_known or options.episode_length or options.env)
    if default_limit and unmarked and (certain or _resets_after(default_limit, steps, terminated)):
        limit: int | None = default_limit
        notes.append(f"No time-outs are marked, so episodes also end after {limit} steps, the limit of D4RL's tasks.")
    else:
        limit = ends.time_limit(options, notes, bool(terminated.any()), timeouts_known)
    lengths, kinds = ends.split(terminated, truncated, limit, last)
    log = flat_log(steps, lengths, kinds, roles.options, following)
    log.notes += notes
    log.time_outs_as_ends = _time_outs_as_ends(columns, options)
    log.episode_ids = episode_ids if episode_ids and len(episode_ids) == len(lengths) else None
    if options.score:
        scores = np.ravel(find(columns, (), options.score, "--score")[:]).astype(np.float64)
        if len(scores) == rows:
            a_step = np.split(scores if order is None else scores[order], np.cumsum(lengths)[:-1])
            scores = _last_values(a_step, options.score, log, asked=True)
        log.scores, log.costs = scores, False
    elif (totals := roles.total_costs(columns)) is not None and (options.cost or np.size(totals) == len(lengths)):
        log.scores, log.costs = 0.0 - np.ravel(totals).astype(np.float64), True
    _mention_costs(log, options)
    _mention_success(log, columns, options)
    return log


def _resets_after(limit: int, steps: Episode, terminated: np.ndarray) -> bool:
    """Whether runs of steps that are longer than `limit` are several episodes, although flags end others."""
    if not terminated.any():
        return True
    flagged, limited = (np.cumsum(ends.split(terminated, np.zeros_like(terminated), own)[0]) for own in (None, limit))
    cuts = np.setdiff1d(limited, flagged)[:200]
    arrays = [array for array in members(steps.observations).values() if holds_numbers(array) and len(array.shape) <= 2]
    if not len(cuts) or not arrays or limit < 3:
        return True

    def read(rows: np.ndarray) -> np.ndarray:
        return joined(np.concatenate([array[row : row + 1] for row in rows.tolist()]) for array in arrays)

    middles, usual = cuts - limit // 2, (np.concatenate([cuts - 2, cuts - 3]), np.concatenate([cuts - 1, cuts - 2]))
    if contrast(read, (cuts - 1, cuts), usual) > (3 if len(cuts) >= 10 else 10):
        return True
    # Values that jump at every step show nothing, and then only a flag on the last row speaks for the flags.
    return not terminated[-1] and contrast(read, (middles, cuts - 1), usual) < 3


def log_from_episodes(episodes: Callable[[], Iterable[Mapping[str, Any]]], options: ReadOptions) -> Log:
    """A mapping an episode."""
    keys.refuse_options(options, ("step",), "a log that is in episodes already")
    first = next(iter(episodes()), None)
    if first is None:
        raise CoilError("holds no episodes; check that the log was written to its end")
    roles = _Roles(first, options)

    def converted() -> Iterable[Episode]:
        for columns in episodes():
            steps = roles.steps(columns)
            key = keys.key_of(columns, names.TERMINAL + names.DONE, options.done, "--done")
            if key is not None and _ends_flagged(keys.member_at(columns, key)):
                timed_out = _ends_flagged(find(columns, names.TIMEOUT, options.timeout, "--timeout"))
                if not (timed_out and (options.timeout or _marks_any_end(key))):
                    steps.end = End.TERMINATED
            yield steps

    def each(key: str) -> list[np.ndarray]:
        return [np.ravel(keys.member_at(columns, key)) for columns in episodes()]

    log = episodic_log(converted, roles.options)
    log.time_outs_as_ends = _time_outs_as_ends(first, options)
    if options.episode:
        parts = [each(key) for key in keys.keys_for(first, options.episode, "--episode")]
        log.episode_ids = ["/".join(_id_text(part[0]) for part in episode) for episode in zip(*parts, strict=True)]
    score = keys.key_of(first, names.SCORE, options.score, "--score")
    # A cost that was only found by its name does not displace a score.
    if score and (
        options.score or (not options.cost and find(first, names.REWARD, options.reward, "--reward") is None)
    ):
        values = [part.astype(np.float64) for part in each(score)]
        log.scores, log.costs = _last_values(values, score, log, asked=bool(options.score)), False
    elif np.size(totals := roles.total_costs(first)) == 1 and totals is not None:
        costs = [np.ravel(keys.rewards_or_costs(columns, options)[0])[-1] for columns in episodes()]
        log.scores, log.costs = 0.0 - np.array(costs, np.float64), True
    elif totals is not None and options.cost:
        raise CoilError(f"--cost {options.cost!r} has {np.size(totals)} values; give one a step, or one an episode")
    _mention_costs(log, options)
    _mention_success(log, first, options)
    return log


def log_from_object(content: Any, options: ReadOptions) -> Log:
    """What people keep in a pickle or a JSON file: a list of episodes, or a dict of columns or of episodes."""
    if isinstance(content, np.ndarray) and content.dtype == object:
        content = content.tolist()
    if isinstance(content, Mapping) and not names.called(content, names.ACTION) and not options.action:
        lists = [value for value in content.values() if isinstance(value, list)]
        content = lists[0] if len(lists) == 1 else list(content.values())
    if isinstance(content, Mapping):
        rewards, costs = keys.rewards_or_costs(content, options)
        if rewards is None or np.isscalar(rewards) or (costs and not _is_over_episodes(content, rewards)):
            return log_from_columns(content, options)
        if not any(np.size(reward) > 1 for reward in rewards[:100]):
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
    if content and _is_step(content[0], options):
        return log_from_columns(stacked(list(content)), options)
    return log_from_episodes(lambda: content, options)


def _is_over_episodes(content: Mapping[str, Any], costs: Any) -> bool:
    """Whether rows of costs run over an episode's steps, and not over several kinds of cost."""
    observations = find(content, names.OBSERVATION)
    if np.shape(costs[:1])[:1] != (1,) or observations is None or isinstance(observations, Mapping | tuple):
        return False
    return isinstance(observations[0], Mapping) or np.ndim(observations[0]) > 1


def _is_step(item: Mapping[str, Any], options: ReadOptions) -> bool:
    reward, costs = keys.rewards_or_costs(item, options)
    if reward is None or np.ndim(reward):
        return False
    if not costs:
        return True
    # One cost may as well be an episode's total.
    observation = members(find(item, names.OBSERVATION))
    return all(array.ndim < 2 for array in observation.values())


class _Roles:
    """The keys of the observation and the action, chosen once from a sample. `options` are those for its arrays."""

    def __init__(self, sample: Mapping[str, Any], options: ReadOptions) -> None:
        self.options = options
        self._beside = cameras.beside(sample)
        self._keys = {
            "observation": self._choose(sample, "observation", names.OBSERVATION),
            "action": self._choose(sample, "action", names.ACTION),
        }
        self._cameras: list[str] = []  # those that stand beside the observation, and join it
        steps = length_of(self._episode(sample, None, False))
        if not any(path.split("/")[0] in self._beside for path in self._keys["observation"]):
            self._cameras = [key for key, rows in self._beside.items() if rows - steps in (0, 1)]
        rewards, costs = keys.rewards_or_costs(sample, options)
        self._step_costs = not costs or np.size(rewards) == steps

    def _choose(self, columns: Mapping[str, Any], role: str, usual: tuple[str, ...]) -> list[str]:
        patterns, key = getattr(self.options, role), keys.key_of(columns, usual)
        if key is None and not patterns:
            others = set(keys.top_level(columns)) - set(self._beside)
            if role == "observation" and self._beside and all(names.called([name], NOT_OBSERVED) for name in others):
                return list(self._beside)
            raise CoilError(
                f"has no {role}s under a usual name; pick them from {listed(keys.paths(columns))} with --{role}"
            )
        inner = [path for path in members(columns[key]) if path] if key and patterns else []
        inside = [keys.picked_if_any(inner, pattern) for pattern in patterns]
        if key is not None and all(inside):
            return [key]
        found = [
            path
            for pattern, within in zip(patterns, inside, strict=True)
            for path in [f"{key}/{path}" for path in within] or keys.keys_for(columns, [pattern], f"--{role}")
        ]
        found = list(dict.fromkeys(found))
        changed: dict[str, Any] = {role: tuple(found) if len(found) > 1 else ()}
        self.options = dataclasses.replace(self.options, **changed)
        return found

    def steps(self, columns: Mapping[str, Any]) -> Episode:
        rewards, costs = keys.rewards_or_costs(columns, self.options)
        if costs and not self._step_costs:
            rewards, costs = None, False
        return self._episode(columns, rewards, costs)

    def total_costs(self, columns: Mapping[str, Any]) -> Any:
        """Costs that are not one a step."""
        return None if self._step_costs else keys.rewards_or_costs(columns, self.options)[0]

    def _episode(self, columns: Mapping[str, Any], rewards: Any, costs: bool) -> Episode:
        observations, actions = (
            {key: stacked(keys.member_at(columns, key)) for key in found}
            if len(found) > 1 or found[0].split("/")[0] in self._beside
            else stacked(keys.member_at(columns, found[0]))
            for found in self._keys.values()
        )
        if self._cameras:
            observations = {"": observations} | {key: stacked(columns[key]) for key in self._cameras if key in columns}
        return Episode(observations, actions, rewards, End.TRUNCATED, costs, columns)


def _flags(columns: Mapping[str, Any], options: ReadOptions, rows: int) -> tuple[np.ndarray, np.ndarray, bool, bool]:
    """True ends and time-outs; whether time-outs are marked at all; and whether each has an array of its own."""
    done_only = options.done is None and not names.called(columns, names.TERMINAL)
    key = keys.key_of(columns, names.DONE if done_only else names.TERMINAL, options.done, "--done")
    terminals = None if key is None else keys.member_at(columns, key)
    timeouts = find(columns, names.TIMEOUT, options.timeout, "--timeout")
    dones, starts = (None if done_only else find(columns, names.DONE)), find(columns, names.START)
    terminated, truncated, done, first = (
        ends.flags(None if column is None else as_array(column), rows, name)
        for name, column in (("terminals", terminals), ("timeouts", timeouts), ("dones", dones), ("starts", starts))
    )
    if key is not None and _marks_any_end(key):
        terminated &= ~truncated
    truncated |= done
    truncated[:-1] |= first[1:]
    # A column called `done` marks time-outs as well.
    known = bool(done_only and terminated.any()) or any(column is not None for column in (timeouts, dones, starts))
    return terminated, truncated, known, terminals is not None and timeouts is not None


def _marks_any_end(key: str) -> bool:
    """A `done` is set at time-outs too. A `terminated` beside a time-out is a true end on the last step allowed."""
    return bool(names.called([key.rsplit("/", 1)[-1]], names.DONE))


def _time_outs_as_ends(columns: Mapping[str, Any], options: ReadOptions) -> Hint:
    kinds = [usual for usual in (names.TERMINAL, names.DONE, names.TIMEOUT) if keys.key_of(columns, usual)]
    one_flag = kinds in ([names.TERMINAL], [names.DONE]) and not options.done and not options.timeout
    return Hint.POSSIBLE if one_flag else Hint.NONE


def _ends_flagged(flags: Any) -> bool:
    return flags is not None and bool(np.ravel(flags)[-1:].any())


def _a_step(array: Any, rows: int, option: str) -> np.ndarray:
    values = np.ravel(array)
    if len(values) != rows:
        raise CoilError(f"{option} names {len(values)} values for {rows} steps; give one a step")
    return values


def _ids(columns: Mapping[str, Any], options: ReadOptions, rows: int) -> np.ndarray | None:
    if not options.episode:
        ids = find(columns, names.EPISODE)
        return np.ravel(ids[:]) if ids is not None and np.shape(ids)[:1] == (rows,) else None
    found = keys.keys_for(columns, options.episode, "--episode")
    parts = [_a_step(keys.member_at(columns, key), rows, "--episode") for key in found]
    if len(parts) == 1:
        return parts[0]
    return np.array(["/".join(map(_id_text, row)) for row in zip(*parts, strict=True)])


def _id_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).removesuffix(".0")


def _by_episode(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The order that groups rows by id, in order of first appearance; the last row of each group; and the ids."""
    values, first_rows, inverse = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(first_rows[inverse], kind="stable")
    last = np.append(np.diff(inverse[order]) != 0, True)
    return order, last, [_id_text(value) for value in values[np.argsort(first_rows)]]


def _reordered(steps: Episode, order: np.ndarray, options: ReadOptions) -> Episode:
    source = MaskSource.find(members(steps.observations), steps.beside, options.mask)
    paths = source.paths if source and not source.in_observation else ()
    beside = {path: _taken(keys.member_at(steps.beside, path), order) for path in paths}
    observations, actions, rewards = (
        _taken(tree, order) for tree in (steps.observations, steps.actions, steps.rewards)
    )
    return Episode(observations, actions, rewards, steps.end, steps.costs, beside)


def _taken(tree: Any, order: np.ndarray) -> Any:
    if tree is None:
        return None
    taken = members(tree)
    for key, array in taken.items():
        if array.shape[:1] == order.shape:  # anything else stays as it is, to be skipped or refused later
            is_large = cameras.holds_pictures(array) and len(array.shape) > 1
            taken[key] = frames.taken(array, order) if is_large else array[:][order]
    return taken[""] if list(taken) == [""] else taken


def _last_values(episodes: list[np.ndarray], name: str, log: Log, asked: bool) -> np.ndarray:
    """A score may stand on every step of its episode, or on the last alone."""
    if names.is_success(name) and all(np.isin(values, (0, 1)).all() for values in episodes):
        return np.array([values.max() for values in episodes])  # the flag may drop again
    changes = np.concatenate([np.diff(values[:-1]) for values in episodes])
    changes = changes[np.isfinite(changes)]
    if np.count_nonzero(changes) > len(changes) / 2:
        cure = "if it is what each step earns or costs, pass it as --reward or --cost"
        if asked:
            raise CoilError(f"--score {name!r} changes from step to step, but a score is one value an episode; {cure}")
        log.warnings.append(
            f"{name} changes from step to step, and only its last value is each episode's score; {cure}."
        )
    elif changes.any():
        log.notes.append(f"{name} changes within episodes, so its last value is each episode's score.")
    return np.array([values[-1] for values in episodes])


def _mention_success(log: Log, columns: Mapping[str, Any], options: ReadOptions) -> None:
    if log.scores is None and not options.scores_file and (key := keys.key_of(columns, names.SUCCESS)):
        log.notes.append(names.success_note(key))


def _mention_costs(log: Log, options: ReadOptions) -> None:
    if log.costs and not options.cost:
        log.notes.append("There are no rewards, so the costs are used: lower is better.")
    for option, name in (("--reward", options.reward), ("--score", options.score)):
        if name and set(names.plain(name).split("_")) & set(keys.COST):
            log.warnings.append(f"{option} {name} is named like a cost, and will be maximised; --cost minimises it.")

"""Which column is which: from the options, else from the usual names, where the values bear them out."""

import re

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import matching
from coil_tf.formulas.tree import Formula
from coil_tf.logs.formula_options import formula_over, objective_among
from coil_tf.logs.log import Remarks
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells, times
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind, Sample
from coil_tf.logs.tables.formats.sample import SAMPLE_ROWS
from coil_tf.logs.tables.roles import candidates, costs, fitted, inputs
from coil_tf.logs.tables.roles.columns import FLAGS, Roles
from coil_tf.schema import hints, names

EVERYDAY_WORDS = ("run", "session", "game", "trial", "ep", "eps", "term", "terminal", "finished", "timeout")
MASK = re.compile(r"((obs|observation|info)s?_)?((valid|legal)_)?(\w*actions?_)?masks?(_|\d|$)")


def assign(sample: Sample, options: ReadOptions, by_clock: bool) -> Roles:
    """Without `by_clock`, episodes are not cut by it unasked."""
    roles = _given(*fitted.applied(sample, options))
    roles = _find_actions(roles) if not roles.action else roles
    sample, options = roles.sample, roles.options
    taken = {*roles.action, *roles.single.values(), *roles.masks}
    time = tuple(times.find_columns({name: sample[name] for name in sample if name not in taken}, options.time))
    if options.episode_every and not time:
        raise CoilError(f"--episode-every needs a column of times; pick it from {listed(sample)} with --time")
    roles = _find_episodes(roles.but(time=time if options.time else ()), bool(time))
    if options.episode_every or (time and by_clock and not _is_marked(roles)):
        roles = roles.but(by_clock=True, time=time)
    roles = _find_rewards(roles)
    if not roles.masks:
        roles = roles.but(masks=tuple(n for n in roles.free() if MASK.match(hints.key(n)) and _holds_flags(sample[n])))
    roles = inputs.choose(roles)
    if both := set(roles.observation + roles.categories) & set(roles.action):
        raise CoilError(f"{listed(sorted(both))} would be both observed and acted; narrow --observation or --action")
    if others := [name for name in roles.disturbances if name not in roles.observation + roles.categories]:
        raise CoilError(f"--disturbance names {listed(others)}, which is no input; take it out, or see --observation")
    roles = roles.but(stamps=() if roles.time or len(time) > 2 else time)
    return roles.but(watched=candidates.labels(roles, roles.by_clock), counters=candidates.counters(roles))


def _given(sample: Sample, options: ReadOptions, remarks: Remarks) -> Roles:
    if options.cost and options.reward:
        raise CoilError("--cost and --reward both name what a step earns; pass one of them")
    many = ("observation", "action", "episode", "mask")
    observation, action, episode, masks = (tuple(matching(sample, getattr(options, n), f"--{n}")) for n in many)
    roles = Roles(sample, options, observation, action, episode, masks=masks, costs=bool(options.cost), remarks=remarks)
    for role in ("reward", "cost", "done", "timeout", "step", "score"):
        if given := getattr(options, role):
            is_amount = role in ("reward", "cost")
            found = objective_among(given, list(sample), f"--{role}") if is_amount else None
            if isinstance(found, Formula):
                roles = roles.but(objective=found)
            else:
                name = found or _only(matching(sample, [given], f"--{role}"), role)
                roles = roles.taking("reward" if is_amount else role, name)
    where = formula_over(options.where, list(sample), "--where") if options.where else None
    return roles.but(where=where, disturbances=tuple(matching(sample, options.disturbance, "--disturbance")))


def _find_actions(roles: Roles) -> Roles:
    """By their names, or else by the parts of names that have a prefix, as `a:dose` and `agent/action` do."""
    free = roles.free()
    if found := hints.family(free, names.ACTION, least_worded=1):
        return roles.but(action=tuple(found))
    for part in (0, -1):
        parts = {name: pieces[part] for name in free if len(pieces := re.split("[:/]", name)) > 1}
        action, observation, reward = (
            tuple(name for name, own in parts.items() if names.called([own], usual))
            for usual in (names.ACTION, names.OBSERVATION, names.REWARD)
        )
        if action and (observation or len(parts[action[0]]) > 1):  # a letter alone may as well name a hall
            roles = roles.but(action=action, observation=roles.observation or (() if part else observation))
            return roles.taking("reward", _only(list(reward), "reward")) if reward and not roles.reward else roles
    raise CoilError(f"no column is named like an action; pick them from {listed(roles.sample)} with --action")


def _only(found: list[str], role: str) -> str:
    if len(found) > 1:
        option = {"terminal": "done", "start": "episode"}.get(role, role)
        raise CoilError(f"any of {listed(found)} could be the {role}; name one with --{option}")
    return found[0]


def _called(roles: Roles, role: str, usual: tuple[str, ...], timed: bool = False) -> tuple[Roles, list[str]]:
    """The free columns that go by the first of the usual names whose values fit the role."""
    while found := names.called((name for name in roles.free() if name not in roles.misnamed), usual):
        if not (unfit := {name for name in found if not _fits(roles, role, name, timed)}):
            break
        roles = roles.but(misnamed=roles.misnamed | unfit)
    return roles, found


def _find(roles: Roles, role: str) -> Roles:
    if role in roles.single:
        return roles
    roles, found = _called(roles, role, inputs.SINGLE_ROLES[role])
    return roles.taking(role, _only(found, role)) if found else roles


def _find_episodes(roles: Roles, timed: bool) -> Roles:
    if not roles.episode:
        roles, found = _called(roles, "episode", names.EPISODE, timed)
        roles = roles.but(episode=(_only(found, "episode"),) if found else ())
        roles = roles.but(stream=tuple(names.called(roles.free(), names.STREAM)))
        if found:
            roles, runs = _called(roles, "stream", ("run", "run_id"), timed)
            roles = roles.but(stream=(*roles.stream, *runs))
    for role in (*FLAGS, "step"):
        roles = roles if role == "terminal" and roles.options.done else _find(roles, role)
    return roles


def _is_marked(roles: Roles) -> bool:
    """Whether anything but the clock says where episodes end."""
    flagged = any(roles.sample.numbers(roles.single[role]).any() for role in FLAGS if role in roles.single)
    limited = roles.options.episode_length or roles.options.env
    return bool(flagged or roles.episode or roles.stream or "step" in roles.single or limited)


def _find_rewards(roles: Roles) -> Roles:
    roles = roles if roles.reward else _find(roles, "reward")
    roles = roles if roles.reward else _find(roles, "score")
    unranked = not roles.reward and "score" not in roles.single and not roles.options.scores_file
    return costs.check(costs.guess(roles) if unranked else roles, unranked)


def _fits(roles: Roles, role: str, name: str, timed: bool) -> bool:
    plain, column = names.plain(name), roles.sample[name]
    if role == "reward":
        return plain != "r" or not hints.is_measured(name)
    if role == "score":
        in_plant = roles.by_clock or any(map(hints.is_cost, roles.free()))
        moves = kinds.change_share(kinds.values_of(column)) > 0.2
        return plain != "return" or not (hints.is_measured(name) or (in_plant and moves))
    if role == "step":
        return not hints.is_measured(name) and _counts_steps(roles, name)
    if plain not in EVERYDAY_WORDS:
        return True
    values = kinds.values_of(column)
    if role in FLAGS:
        return roles.kind(name) is not Kind.WORDS and (len(np.unique(values)) <= 2 or kinds.is_flag(values))
    if roles.kind(name) is Kind.FLAGS or hints.is_measured(name):
        return False
    if not kinds.is_flag(values):
        return True
    # A switch comes back to where it was. Two ids do so only if they take turns.
    switches = np.count_nonzero(np.diff(values))
    whole_log = len(column) < SAMPLE_ROWS
    return not (1 < switches < len(values) * (1 if timed else 0.75) or (timed and (whole_log or values[0] == 1)))


def _counts_steps(roles: Roles, name: str) -> bool:
    values = kinds.values_of(roles.sample[name][:1000])
    if not kinds.is_whole(values):
        return False
    if len(values) < 20 or roles.stream or (roles.episode and name != "T"):
        return True
    # The step of a sequence holds for a while, and a temperature wanders. A counter may run backwards, to be refused.
    moves = np.diff(values)
    usual = np.median(moves)
    return bool(usual != 0 and np.mean(moves == usual) >= 0.5) or (name != "T" and np.mean(moves == 0) < 0.5)


def _holds_flags(column: pa.Array) -> bool:
    try:
        values = cells.vectors(column[:200], None, None)
    except cells.CellError:
        return False
    return kinds.is_flag(values[~np.isnan(values)])

"""Which column is which: from the options, else from the usual names, where the values bear them out."""

import re

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import matching
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells, times
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.formats.sample import SAMPLE_ROWS
from coil_tf.logs.tables.roles import costs, inputs
from coil_tf.logs.tables.roles.columns import FLAGS, Roles
from coil_tf.schema import hints, names

EVERYDAY_WORDS = ("run", "session", "game", "trial", "ep", "eps", "term", "terminal", "finished", "timeout")
MASK = re.compile(r"((obs|observation|info)s?_)?((valid|legal)_)?(\w*actions?_)?masks?(_|\d|$)")


def assign(sample: dict[str, pa.Array], options: ReadOptions, by_clock: bool) -> Roles:
    """`sample` has the first rows of every column. Without `by_clock`, episodes are not cut by it unasked."""
    roles = _given(sample, options)
    roles.action = roles.action or hints.family(roles.free(), names.ACTION, least_worded=1)
    if not roles.action:
        raise CoilError(f"no column is named like an action; pick them from {listed(sample)} with --action")
    taken = {*roles.action, *roles.single.values(), *roles.masks}
    time = times.find_columns({name: sample[name] for name in sample if name not in taken}, options.time)
    if options.time:
        roles.time = time
    if options.episode_every and not time:
        raise CoilError(f"--episode-every needs a column of times; pick it from {listed(sample)} with --time")
    _find_episodes(roles, options, bool(time))
    roles.by_clock = bool(options.episode_every or (time and by_clock and not _is_marked(roles, options)))
    if roles.by_clock:
        roles.time = time
    _find_rewards(roles, options)
    if not roles.masks:
        roles.masks = [name for name in roles.free() if MASK.match(hints.key(name)) and _holds_flags(sample[name])]
    inputs.choose(roles, options)
    if both := set(roles.observation + roles.categories) & set(roles.action):
        raise CoilError(f"{listed(sorted(both))} would be both observed and acted; narrow --observation or --action")
    return roles


def _given(sample: dict[str, pa.Array], options: ReadOptions) -> Roles:
    if options.cost and options.reward:
        raise CoilError("--cost and --reward both name what a step earns; pass one of them")
    roles = Roles(
        sample,
        matching(sample, options.observation, "--observation"),
        matching(sample, options.action, "--action"),
        matching(sample, options.episode, "--episode"),
        masks=matching(sample, options.mask, "--mask"),
        costs=bool(options.cost),
    )
    for role in ("reward", "cost", "done", "timeout", "step", "score"):
        if given := getattr(options, role):
            roles.single["reward" if role == "cost" else role] = _only(matching(sample, [given], f"--{role}"), role)
    return roles


def _only(found: list[str], role: str) -> str:
    if len(found) > 1:
        option = {"terminal": "done", "start": "episode"}.get(role, role)
        raise CoilError(f"any of {listed(found)} could be the {role}; name one with --{option}")
    return found[0]


def _called(roles: Roles, role: str, usual: tuple[str, ...], timed: bool = False) -> list[str]:
    """The free columns that go by the first of the usual names whose values fit the role."""
    while found := names.called((name for name in roles.free() if name not in roles.misnamed), usual):
        unfit = {name for name in found if not _fits(roles, role, name, timed)}
        if not unfit:
            break
        roles.misnamed |= unfit
    return found


def _find_episodes(roles: Roles, options: ReadOptions, timed: bool) -> None:
    if not roles.episode:
        found = _called(roles, "episode", names.EPISODE, timed)
        roles.episode = [_only(found, "episode")] if found else []
        roles.stream = names.called(roles.free(), names.STREAM)
        roles.stream += _called(roles, "stream", ("run", "run_id"), timed) if found else []
    for role in (*FLAGS, "step"):
        overruled = role in roles.single or (role == "terminal" and options.done)
        if not overruled and (found := _called(roles, role, inputs.SINGLE_ROLES[role])):
            roles.single[role] = _only(found, role)


def _is_marked(roles: Roles, options: ReadOptions) -> bool:
    """Whether anything but the clock says where episodes end."""
    flagged = any(kinds.values_of(roles.sample[roles.single[role]]).any() for role in FLAGS if role in roles.single)
    return bool(
        flagged or roles.episode or roles.stream or "step" in roles.single or options.episode_length or options.env
    )


def _find_rewards(roles: Roles, options: ReadOptions) -> None:
    if "reward" not in roles.single and (found := _called(roles, "reward", names.REWARD)):
        roles.single["reward"] = _only(found, "reward")
    if not {"reward", "score"} & set(roles.single) and (found := _called(roles, "score", names.SCORE)):
        roles.single["score"] = _only(found, "score")
    if not {"reward", "score"} & set(roles.single) and not options.scores_file:
        costs.guess(roles)
    costs.check(roles, options)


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

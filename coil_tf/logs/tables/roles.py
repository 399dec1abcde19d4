"""Which column is which: from the options, else from the usual names."""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.base.trees import in_number_order, matching
from coil_tf.logs import names
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells

# Columns that are about a step, or that follow from it, and so are no part of its observation or action.
ABOUT = re.compile(
    r"(^|_)(next|prev|previous|infos?|probs?|probability|probabilities|logp|logprobs?|logits?|mask|dist|name|id|idx"
    r"|index|uuid|seed|timestamp|date|datetime|rewards?|returns?|advantages?|discount|success|unnamed)(_|\d|$)"
    r"|^new_(obs|state)|_prime|^(time|time_m?s|wall_time|elapsed\w*|ts|row|row_\w+|no|nr|level_0|global_step|epoch|)$"
)
SINGLE_ROLES = {
    "reward": names.REWARD,
    "terminal": names.TERMINAL,
    "timeout": names.TIMEOUT,
    "done": names.DONE,
    "start": names.START,
    "step": names.STEP,
    "score": names.SCORE,
}


@dataclass
class Roles:
    observation: list[str] = field(default_factory=list)
    action: list[str] = field(default_factory=list)
    episode: list[str] = field(default_factory=list)
    stream: list[str] = field(default_factory=list)  # parallel environments, whose rows interleave
    single: dict[str, str] = field(default_factory=dict)

    def used(self) -> list[str]:
        return [*self.observation, *self.action, *self.episode, *self.stream, *self.single.values()]


def assign(sample: dict[str, pa.Array], options: ReadOptions) -> Roles:
    """`sample` has the first rows of every column."""
    roles = Roles(
        matching(sample, options.observation, "--observation"),
        matching(sample, options.action, "--action"),
        matching(sample, options.episode, "--episode"),
    )
    for role in ("reward", "done", "timeout", "step", "score"):
        if given := getattr(options, role):
            roles.single[role] = _only(matching(sample, [given], f"--{role}"), role)

    def free() -> list[str]:
        used = set(roles.used())
        return [name for name in sample if name not in used]

    roles.action = roles.action or _family(free(), names.ACTION, least_worded=1)
    if not roles.action:
        raise CoilError(f"no column is named like an action; pick them from {listed(sample)} with --action")
    if not roles.episode:
        found = names.called(free(), names.EPISODE)
        roles.episode = [_only(found, "episode")] if found else []
        roles.stream = names.called(free(), names.STREAM) + (names.called(free(), ("run", "run_id")) if found else [])
    for role, usual in SINGLE_ROLES.items():
        overruled = (role == "terminal" and options.done) or (role == "score" and "reward" in roles.single)
        found = [name for name in names.called(free(), usual) if role != "step" or _counts(sample[name])]
        if found and role not in roles.single and not overruled:
            roles.single[role] = _only(found, role)
    if not roles.observation:
        numeric = [name for name in free() if cells.holds_numbers(sample[name])]
        named = _family(free(), names.OBSERVATION, least_worded=2)
        # A family of text is a status, not a state; one bad column in a family of numbers is an error to report.
        roles.observation = named if set(named) & set(numeric) else _the_rest(numeric, sample)
    if not roles.observation:
        raise CoilError(f"no column of numbers is left to observe; pick them from {listed(sample)} with --observation")
    if both := set(roles.observation) & set(roles.action):
        raise CoilError(f"{listed(sorted(both))} would be both observed and acted; narrow --observation or --action")
    return roles


def names_actions(columns: list[str], options: ReadOptions) -> bool:
    try:
        return bool(matching(columns, options.action, "--action") or _family(columns, names.ACTION, least_worded=1))
    except CoilError:
        return False


def _only(found: list[str], role: str) -> str:
    if len(found) > 1:
        option = {"terminal": "done", "start": "episode"}.get(role, role)
        raise CoilError(f"any of {listed(found)} could be the {role}; name one with --{option}")
    return found[0]


def _family(columns: list[str], stems: tuple[str, ...], least_worded: int) -> list[str]:
    """The columns under the first stem that has any: `obs`, or `obs_0`, `obs_1`, or `obs_angle`, `obs_speed`."""
    plain = {name: names.plain(name) for name in columns}
    for stem in stems:
        numbered = [name for name in columns if re.fullmatch(rf"{stem}(_?\d+)*", plain[name])]
        worded = [
            n for n in columns if re.match(rf"{stem}_\D", plain[n]) and not ABOUT.search(plain[n]) and len(stem) > 1
        ]
        # Beside `action`, a column such as `action_cost` is something else; beside `obs_0`, `obs_goal` is not.
        if numbered:
            with_words = [name for name in columns if name in {*numbered, *(worded if least_worded > 1 else ())}]
            return in_number_order(with_words)
        if len(worded) >= least_worded:
            return in_number_order(worded)
    return []


def _the_rest(numeric: list[str], sample: dict[str, pa.Array]) -> list[str]:
    known = {name for usual in (*SINGLE_ROLES.values(), names.EPISODE) for name in usual if len(name) > 1} | {"t"}
    plain = {name: names.plain(name) for name in numeric}
    kept = [name for name in numeric if plain[name] not in known and not ABOUT.search(plain[name])]
    return in_number_order([name for name in kept if not (name == next(iter(sample)) and _numbers_rows(sample[name]))])


def _values(column: pa.Array) -> np.ndarray:
    try:
        return cells.numbers(column[:1000], None)
    except cells.CellError:
        return np.array([0.5])


def _counts(column: pa.Array) -> bool:
    values = _values(column)
    values = values[~np.isnan(values)]
    return bool(len(values) and (values == np.rint(values)).all())


def _numbers_rows(column: pa.Array) -> bool:
    values = _values(column)
    return len(values) > 4 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

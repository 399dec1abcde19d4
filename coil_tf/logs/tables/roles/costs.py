"""Finding the column of costs in a table that has no rewards."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.log import note, warning
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles.candidates import episode_keys
from coil_tf.logs.tables.roles.columns import FLAGS, Roles
from coil_tf.schema import hints

FEWEST_TO_JUDGE = 20
RESTART_STEPS = 3  # a total that has started again holds no more than so many usual steps


def guess(roles: Roles) -> Roles:
    found = _named_like_costs(roles)
    totals = [name for name in found if _is_running_total(roles, name)]
    own = [name for name in found if name not in totals]
    # Beside its parts, the sum is called `Total cost`, or just `Cost`.
    sums = [name for name in own if hints.says(hints.TOTAL, name) or hints.key(name) in ("cost", "costs", "kosten")]
    chosen = sums if len(sums) == 1 else own
    if len(chosen) == 1:
        rivals = [name for name in own if name != chosen[0]]
        instead = f", not {listed(rivals)}" if rivals else ""
        said = note(f"Took {chosen[0]} as each step's cost{instead}, so less is better; --cost names another.")
        return roles.taking("reward", chosen[0]).but(costs=True).saying(said)
    if chosen and roles.by_clock:
        raise CoilError(
            f"any of {listed(chosen)} could be the cost; name one with --cost, or add a column of their sum"
        )
    if chosen:
        return roles.saying(
            warning(f"Any of {listed(chosen)} could be the cost, so none was taken; name one with --cost.")
        )
    cure = "Add a column of its differences; or, if it is each step's own, name it with --cost."
    said_of = (f"{name} looks like a running total, so it was not taken as each step's cost. {cure}" for name in totals)
    return roles.saying(warning(*said_of))


def check(roles: Roles, guessed: bool) -> Roles:
    """Warn of options that look mistaken, and keep the other costs from becoming inputs."""
    name, options, said = roles.single.get("reward", ""), roles.options, []
    if options.reward and hints.is_cost(name) and np.sum(roles.sample.numbers(name)) >= 0:
        said.append(
            f"--reward makes the policy seek more of {name}, which is named like a cost; to keep it low, pass --cost."
        )
    elif options.reward and hints.is_cost(name):
        said.append(f"{name} is named like a cost; --reward is right only if higher is better, else --cost.")
    if options.score and hints.is_cost(roles.single["score"]):
        said.append(
            f"--score makes the policy seek more of {roles.single['score']}, which is named like a cost; "
            "turn its sign, or pass each step's cost with --cost."
        )
    if options.cost and name and _is_running_total(roles, name):
        said.append(f"{name} looks like a running total, but --cost takes each step's own; check that.")
    if roles.costs or roles.by_clock or roles.objective or guessed:
        empty = [other for other in roles.free() if hints.is_cost(other) and roles.kind(other) is Kind.EMPTY]
        if not roles.reward:
            said += [f"{own} has no numbers in the first rows; if it is the cost, pass --cost." for own in empty]
        reasons = dict.fromkeys(empty, "a cost without numbers in the first rows")
        for other in _named_like_costs(roles):
            reasons[other] = (
                "a running total" if _is_running_total(roles, other) else "a cost, which follows from the action"
            )
        roles = roles.without(reasons)
    return roles.saying(warning(*said))


def _named_like_costs(roles: Roles) -> list[str]:
    """One that never changes is a setting."""
    named = [name for name in roles.free() if hints.is_cost(name) and roles.kind(name) is Kind.NUMBERS]
    scalars = [name for name in named if not cells.holds_vectors(roles.sample[name])]
    scalars = [name for name in scalars if name not in roles.disturbances]
    return [name for name in scalars if not _is_setting(roles.sample.numbers(name))]


def _is_setting(values: np.ndarray) -> bool:
    return len(values) >= FEWEST_TO_JUDGE and values[0] != 0 and not kinds.change_share(values)


def _is_running_total(roles: Roles, name: str) -> bool:
    # `Running cost` is also plain English for the cost of running.
    if hints.says(hints.RUNNING, name) and not hints.key(name).startswith("running_cost"):
        return True
    values = roles.sample.numbers(name)
    if len(values) < FEWEST_TO_JUDGE or not kinds.mostly_rises(values):
        return False
    # A total falls only to start again: with an episode, at set times, or from nothing. A sawtooth falls anywhere.
    moves = np.diff(values)
    falls, keys = np.flatnonzero(moves < 0), episode_keys(roles)
    starts = values[falls + 1] <= RESTART_STEPS * np.median(moves[moves > 0])
    if len(keys) == len(values):
        starts |= keys[falls] != keys[falls + 1]
    for ends in (roles.sample.numbers(roles.single[role]) for role in FLAGS if role in roles.single):
        starts |= (ends[falls] + ends[falls + 1] > 0) if len(ends) == len(values) else False
    periods = np.diff(falls)
    return len(falls) < 3 or bool(
        starts.mean() > 0.75 or np.mean(np.abs(periods / np.median(periods) - 1) < 0.1) > 0.75
    )

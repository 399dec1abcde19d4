"""Finding the column of costs in a table that has no rewards."""

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.logs.options import ReadOptions
from coil_tf.logs.tables import cells
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.cells.kinds import Kind
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints

FEWEST_TO_JUDGE = 20


def guess(roles: Roles) -> None:
    found = _named_like_costs(roles)
    totals = [name for name in found if _is_running_total(roles, name)]
    own = [name for name in found if name not in totals]
    # Beside its parts, the sum is called `Total cost`, or just `Cost`.
    sums = [name for name in own if hints.says(hints.TOTAL, name) or hints.key(name) in ("cost", "costs", "kosten")]
    chosen = sums if len(sums) == 1 else own
    if len(chosen) == 1:
        roles.single["reward"], roles.costs = chosen[0], True
        rivals = [name for name in own if name != chosen[0]]
        instead = f", not {listed(rivals)}" if rivals else ""
        roles.notes.append(f"Took {chosen[0]} as each step's cost{instead}, so less is better; --cost names another.")
    elif chosen and roles.by_clock:
        raise CoilError(
            f"any of {listed(chosen)} could be the cost; name one with --cost, or add a column of their sum"
        )
    elif chosen:
        roles.warnings.append(f"Any of {listed(chosen)} could be the cost, so none was taken; name one with --cost.")
    elif totals:
        roles.warnings.append(
            f"{totals[0]} looks like a running total, so it was not taken as each step's cost. Add a column of its "
            "differences; or, if it is each step's own, name it with --cost."
        )


def check(roles: Roles, options: ReadOptions) -> None:
    """Warn of options that look mistaken, and keep the other costs from becoming inputs."""
    name = roles.single.get("reward", "")
    if options.reward and hints.is_cost(name) and np.sum(kinds.values_of(roles.sample[name])) >= 0:
        roles.warnings.append(
            f"--reward makes the policy seek more of {name}, which is named like a cost; to keep it low, pass --cost."
        )
    elif options.reward and hints.is_cost(name):
        roles.warnings.append(f"{name} is named like a cost; --reward is right only if higher is better, else --cost.")
    if options.score and hints.is_cost(roles.single["score"]):
        roles.warnings.append(
            f"--score makes the policy seek more of {roles.single['score']}, which is named like a cost; "
            "turn its sign, or pass each step's cost with --cost."
        )
    if options.cost and _is_running_total(roles, name):
        roles.warnings.append(f"{name} looks like a running total, but --cost takes each step's own; check that.")
    if roles.costs or roles.by_clock:
        for other in [other for other in roles.free() if hints.is_cost(other) and roles.kind(other) is Kind.EMPTY]:
            roles.leave_out(other, "a cost without numbers in the first rows")
            if not name:
                roles.warnings.append(f"{other} has no numbers in the first rows; if it is the cost, pass --cost.")
        for other in _named_like_costs(roles):
            total = _is_running_total(roles, other)
            roles.leave_out(other, "a running total" if total else "a cost, which follows from the action")


def _named_like_costs(roles: Roles) -> list[str]:
    """One that never changes is a setting."""
    named = [name for name in roles.free() if hints.is_cost(name) and roles.kind(name) is Kind.NUMBERS]
    scalars = [name for name in named if not cells.holds_vectors(roles.sample[name])]
    return [name for name in scalars if not _is_setting(kinds.values_of(roles.sample[name]))]


def _is_setting(values: np.ndarray) -> bool:
    return len(values) >= FEWEST_TO_JUDGE and values[0] != 0 and not kinds.change_share(values)


def _is_running_total(roles: Roles, name: str) -> bool:
    values = kinds.values_of(roles.sample[name])
    rises = len(values) >= FEWEST_TO_JUDGE and kinds.mostly_rises(values)
    # `Running cost` is also plain English for the cost of running.
    return rises or (hints.says(hints.RUNNING, name) and not hints.key(name).startswith("running_cost"))

"""Which of a formula's columns are outcomes of the action, as metered power is, and so no inputs.

Power follows the action, but the action in turn follows a temperature or a price, and values alone cannot always tell
which way round it is. So their evidence is weighed with two hints: the column is named like a meter, and the formula
charges in proportion to it, where a controlled reading is held to a target.
"""

import numpy as np

from coil_tf.base.text import listed
from coil_tf.formulas.tree import Column, Formula, Node, Operation, nodes_under
from coil_tf.logs.log import warning
from coil_tf.logs.tables import regression
from coil_tf.logs.tables.cells import kinds
from coil_tf.logs.tables.episodes.marks import Grouping
from coil_tf.logs.tables.parse import Parsed
from coil_tf.logs.tables.roles.columns import Roles
from coil_tf.schema import hints

MOST_STEPS, MOST_ACTIONS, MOST_INPUTS = 4000, 20, 40
RELATED, FOLLOWS = 0.5, 0.6  # of a column's variance: in its level, and in both its level and its moves


def leave_out(parsed: Parsed, grouping: Grouping, roles: Roles) -> Roles:
    if not (formula := roles.objective) or roles.options.fitted:
        return roles
    judged = [name for name in formula.columns if name in roles.observation and name not in roles.disturbances]
    others = [name for name in roles.observation if name not in formula.columns]
    evidence = _evidence(parsed, grouping, [name for name in judged if not hints.is_price(name)], others)
    # The actions must reach the formula somehow. If these carry their effect, other columns need not.
    carriers = {name for name in formula.columns if name in roles.action or evidence.get(name) == 2}
    dropped, kept = [], []  # on little evidence
    for name, found in evidence.items():
        metered, charged = hints.is_metered(name), _is_charged(formula, name, carriers, roles.action)
        score, is_needed = found + metered + charged, not carriers - {name}
        is_total = name in formula.previous_columns and _is_running_total(parsed, grouping, name)
        is_outcome = is_total or score >= 3 or (score == 2 and metered and is_needed)
        is_sure = is_total or (score >= 3 and is_needed) or score == 4
        if is_outcome and not roles.options.observation and roles.observation != (name,):
            why = "a running total" if is_total else "follows from the action" if found else "a meter's reading"
            roles = roles.without({name: f"{why}, and only {formula.option} uses it; --observation can name it"})
            dropped += [] if is_sure else [name]
        elif is_sure or (score >= 2 and not roles.options.observation):
            kept.append(name)
    if dropped:
        said = f"Left out as outcomes of the action, on little evidence: {listed(dropped, 6)}."
        roles = roles.saying(warning(f"{said} If any is known before acting, name all inputs with --observation."))
    if kept:
        said = f"These inputs may follow from the action, which the policy would then copy: {listed(kept, 6)}."
        roles = roles.saying(warning(f"{said} Unless they are known before acting, name others with --observation."))
    return roles


def _evidence(parsed: Parsed, grouping: Grouping, names: list[str], others: list[str]) -> dict[str, int]:
    """Return 1 for a column whose level the actions explain, 2 if they explain its moves too, and else 0.

    A meter may show an action only in the next row, so the actions of the step before are tried as well. It may
    also count loads that no action moves, so it is tried net of the `others` too.
    """
    restarts, evidence = grouping.restarts, dict.fromkeys(names, 0)
    steps = np.flatnonzero(~restarts[2:] & ~restarts[1:-1]) + 2
    steps = steps if len(steps) else np.arange(2, len(restarts))  # episodes of one step
    steps = np.sort(np.random.default_rng(0).choice(steps, min(len(steps), MOST_STEPS), replace=False))
    if not names or not len(steps):
        return evidence
    rows = grouping.action_rows[np.concatenate([steps, steps - 1, steps - 2])]
    actions = np.split(regression.hinges(parsed.read(rows, parsed.roles.action)[:, :MOST_ACTIONS]), 3)
    observed = grouping.rows[np.concatenate([steps, steps - 1])]
    inputs = np.split(parsed.read(observed, others)[:, :MOST_INPUTS].astype(np.float64), 2)
    for name in names:
        now, before = np.split(regression.without_tails(parsed.read(observed, [name])[:, 0].astype(np.float64)), 2)
        for later, earlier in zip(actions, actions[1:], strict=False):
            level = regression.explained(later, now)
            moves = regression.explained(later - earlier, now - before)
            if hints.is_metered(name):
                level = max(level, regression.gain(inputs[0], later, now))
                moves = max(moves, regression.gain(inputs[0] - inputs[1], later - earlier, now - before))
            acted = (later != earlier).any(1)
            responds = acted.any() and np.mean(now[acted] != before[acted]) > 0.5  # a schedule seldom does
            found = 2 if responds and min(level, moves) >= FOLLOWS else int(level >= RELATED)
            evidence[name] = max(evidence[name], found)
    return evidence


def _is_running_total(parsed: Parsed, grouping: Grouping, name: str) -> bool:
    values = parsed.operands[name][grouping.rows[:MOST_STEPS]] if name in parsed.operands else np.empty(0)
    return kinds.mostly_rises(values[np.isfinite(values)])


def _is_charged(formula: Formula, name: str, carriers: set[str], actions: tuple[str, ...]) -> bool:
    """Return whether some term grows in proportion to the column, and has no other carrier of the actions."""

    def uses(node: Node) -> bool:
        return any(isinstance(own, Column) and formula.name_of(own) == name for own in nodes_under(node))

    def is_linear(node: Node) -> bool:
        if not isinstance(node, Operation):
            return True
        used = [uses(own) for own in node.operands]
        allowed = {"add": True, "subtract": True, "multiply": not all(used), "divide": not used[-1]}
        allowed["choose"] = not used[0]
        return allowed.get(node.operator, False) and all(is_linear(own) for own in node.operands if uses(own))

    others = set(actions) if name in carriers else carriers
    terms = (term for term in formula.terms if name in term.columns and not others & set(term.columns))
    return any(is_linear(term.root) for term in terms)

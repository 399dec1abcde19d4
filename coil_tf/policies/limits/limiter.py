"""A policy's limits, applied to its actions in any runtime's operations.

A step first keeps `--min-hold` and `--max-change`, and then applies the rules in order. Where a rule's result would
break one of those two, the step is shortened until all hold. Only where no step keeps them all does the rule win.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coil_tf.base.text import counted
from coil_tf.data.spec import Spec
from coil_tf.formulas.evaluation import Evaluation, Value, Words
from coil_tf.logs.fields import column_names
from coil_tf.policies.inputs import Inputs
from coil_tf.policies.limits.codes import Choose, action_of, best_code, codes_of, nearness, split, value_of
from coil_tf.policies.limits.options import Limits, Rule
from coil_tf.policies.ops import Array, Ops
from coil_tf.schema.cell_text import flag_value

FAMILIAR = "familiar"
SHARES = tuple(0.5**halvings for halvings in range(6))  # of the way that is left, tried in turn to shorten a step
UNBOUNDED = 1e30

Columns = Mapping[str, Array]  # by name, each [rows, 1]


class Readings(NamedTuple):
    """What rules see of a step."""

    rows: Array  # the observations and the extras. An outlier is not imputed here, since it may be an emergency
    trusted: Array = None  # [rows, 1]: 0 for a row that is unfamiliar for a reason that its values do not show
    void: Array = None  # [rows, 1]: NaN for a row that must get no action, and else 0; for a runtime that loses NaN


class Limited(NamedTuple):
    action: Array
    changed: Array = None  # [rows, actions]: 1 where a limit changed the action. None for a policy without limits
    memory: Array = None


class Limiter:
    """The memory holds the last value of each of `remembered`, and then for how many steps each has had it.

    Zero steps mean that there was none, so it starts from zeros. It never holds NaN.
    """

    def __init__(self, limits: Limits, inputs: Inputs, spec: Spec) -> None:
        self.limits, self.inputs, self.spec = limits, inputs, spec
        actions = spec.action_names
        self.input_names = [*column_names(spec.fields), *(category.name for category in spec.extras.categories)]
        self.words: dict[str, tuple[str, ...]] = {own.name: own.labels for own in spec.extras.categories}
        self.words |= {name: tuple(map(str, spec.labels_of(name))) for name in spec.worded}
        self.max_change, self.min_hold = limits.largest_changes(actions), limits.shortest_holds(actions)
        self.rules = limits.rules(actions, list(dict.fromkeys([*actions, *self.input_names, FAMILIAR])))
        self.used = list(dict.fromkeys(name for rule in self.rules for name in rule.formula.columns))
        earlier = [name for rule in self.rules for name in rule.formula.previous_columns]
        remembers = self.max_change or self.min_hold or earlier
        self.remembered = list(dict.fromkeys([*actions, *earlier])) if remembers else []
        self.targets = list(dict.fromkeys(rule.action for rule in self.rules))
        # Those for which a rule's result may be too sudden.
        self.contested = [name for name in self.targets if name in self.max_change or name in self.min_hold]
        self.involved = [
            name for name in actions if name in {*self.max_change, *self.min_hold, *self.targets, *self.used}
        ]

    @property
    def memory_size(self) -> int:
        return 2 * len(self.remembered)

    def descriptions(self, rules: Sequence[Rule] | None = None) -> list[str]:
        """Return the limits in words, with only those `rules` if any are given."""
        changes = [f"{name} changes by at most {amount:g} a step" for name, amount in self.max_change.items()]
        holds = [f"{name} keeps each value for {counted(steps, 'step')}" for name, steps in self.min_hold.items()]
        return [*changes, *holds, *(rule.text for rule in (self.rules if rules is None else rules))]

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each action; for words, of their indices."""
        spec, bounds = self.spec, {}
        for index, name in enumerate(spec.action_names):
            if labels := spec.labels_of(name):
                values = np.arange(len(labels)) if name in spec.worded else np.array(labels)
                bounds[name] = float(values.min()), float(values.max())
            else:
                bounds[name] = float(spec.float32_bounds()[0][index]), float(spec.float32_bounds()[1][index])
        return bounds

    @cached_property
    def coupled(self) -> tuple[list[Rule], list[str]]:
        """The rules that bear on a contested action, however indirectly, and those of their actions that may move."""
        actions, names = set(self.spec.action_names), set(self.contested)
        groups = [{rule.action, *rule.formula.columns} & actions for rule in self.rules]
        for _ in groups:
            names = names.union(*(group for group in groups if group & names))
        movable = names - {mask.action for mask in self.spec.extras.masks}
        rules = [rule for rule in self.rules if rule.action in names]
        return rules, [name for name in self.spec.action_names if name in movable]

    def act(self, ops: Ops, choose: Choose, readings: Readings, memory: Array = None) -> Limited:
        """Return a head's action within the limits. Without a `memory`, the step is an episode's first."""
        if not self.limits and readings.void is None:
            return Limited(choose(ops))
        codes = codes_of(ops, self.spec, choose)
        codes = codes if readings.void is None else codes + readings.void
        limited = self.apply(ops, codes, readings, memory) if self.limits else Limited(codes)
        return limited._replace(action=action_of(ops, self.spec, limited.action))

    def apply(self, ops: Ops, codes: Array, readings: Readings, memory: Array = None, shorten: bool = True) -> Limited:
        """As `act`, from codes to codes. Without `shorten`, a rule always wins, which takes far fewer operations."""
        with np.errstate(all="ignore"):
            step = Step(self, ops, readings, memory)
            wanted = step.wanted(codes)
            actions = step.apply_rules(step.keep_pace(step.fill_gaps(wanted)))
            if shorten and self.contested and step.previous:
                actions = step.shorten(actions)
            before, after = (ops.concat(list(columns.values())) for columns in (wanted, actions))
            changed = (ops.apply("equal", before, after) * -1.0 + 1.0) * ops.apply("equal", after, after)
            return Limited(after, changed, step.remember(actions) if step.previous else None)


class Step:
    """The parts of one step, on actions as columns of codes."""

    def __init__(self, limiter: Limiter, ops: Ops, readings: Readings, memory: Array = None) -> None:
        self._limiter, self._spec, self._ops, self._memory = limiter, limiter.spec, ops, memory
        self._inputs = {
            name: self._input(name, readings) for name in limiter.used if name not in self._spec.action_names
        }
        names = limiter.remembered if memory is not None else []
        self.previous = split(ops, names, memory)
        self._steps = split(ops, names, ops.columns(memory, len(names), 2 * len(names))) if names else {}

    def _input(self, name: str, readings: Readings) -> Array:
        ops, names = self._ops, self._limiter.input_names
        if name in names:
            return ops.columns(readings.rows, names.index(name), names.index(name) + 1)
        familiar = ops.zeros(readings.rows, 1) + (1.0 if readings.trusted is None else readings.trusted)
        if not (size := self._spec.observation_size):
            return familiar
        low, high = (bound.astype(np.float32) for bound in self._limiter.inputs.familiar_range)
        observations = ops.columns(readings.rows, 0, size)
        inside = ops.apply("less_equal", low, observations) * ops.apply("less_equal", observations, high)
        count = ops.affine(inside, np.ones((size, 1), np.float32), np.zeros(1, np.float32))
        return familiar * ops.apply("equal", count, ops.constant(size))

    def wanted(self, codes: Array) -> Columns:
        """Split the head's codes. A flag that was learned as a continuous action becomes 0 or 1, as it is sent."""
        columns = split(self._ops, self._spec.action_names, codes)
        for name in self._limiter.involved:
            if name in self._spec.spellings and not self._spec.labels_of(name):
                columns[name] = (
                    self._ops.apply("less_equal", self._ops.constant(0.5), columns[name]) + columns[name] * 0.0
                )
        return columns

    def fill_gaps(self, actions: Columns) -> Columns:
        """Keep the last action where an input of NaN has left none."""
        if not self.previous:
            return actions
        return {name: self._unless_nan(code, self._previous_or(name, code)) for name, code in actions.items()}

    def keep_pace(self, actions: Columns) -> Columns:
        """Apply `--max-change` and `--min-hold`."""
        if not self.previous:
            return actions
        paced = dict(actions)
        for name, amount in self._limiter.max_change.items():
            paced[name] = self._approach(name, self._previous_or(name, actions[name]), actions[name], amount)
        for name in self._limiter.min_hold:
            paced[name] = self._ops.apply("choose", self._is_held(name), self.previous[name], paced[name])
        return paced

    def _approach(self, name: str, start: Array, goal: Array, amount: float) -> Array:
        """Return the code nearest to `goal` that lies within `amount` of `start`."""
        ops = self._ops
        if labels := self._spec.labels_of(name):
            start, goal = (value_of(ops, labels, code) for code in (start, goal))
            too_far = ops.apply("less", nearness(ops, start, labels), ops.constant(-amount))
            return best_code(ops, nearness(ops, goal, labels) - too_far * UNBOUNDED, len(labels))
        direction = ops.apply("less", start, goal) - ops.apply("less", goal, start)
        stride = direction * amount
        edge = start + stride
        # A sum that float32 has rounded may lie past the limit, so it is moved back by the rounding's size.
        is_exact = ops.apply("equal", edge - stride, start) * ops.apply("equal", edge - start, stride)
        rounding = float(np.spacing(np.float32(max(map(abs, self._limiter.bounds[name])))))
        edge = ops.apply("choose", is_exact, edge, edge - direction * min(rounding, amount / 2))
        return ops.apply("choose", ops.apply("less", edge * direction, goal * direction), edge, goal)

    def apply_rules(self, actions: Columns, rules: Sequence[Rule] | None = None) -> Columns:
        for rule in self._limiter.rules if rules is None else rules:
            actions = self.apply_rule(rule, actions)
        return actions

    def apply_rule(self, rule: Rule, actions: Columns) -> Columns:
        """A formula without a value, as after a gap in an export's inputs, leaves the action as it is."""
        ops, value = self._ops, self.evaluate(rule, actions)
        code = self.nearest_code(rule.action, value)
        has_value = ops.apply("equal", value, value)
        if rule.action in self._limiter.words:
            has_value = ops.apply("less_equal", ops.constant(0.0), value)
        return {**actions, rule.action: ops.apply("choose", has_value, code, actions[rule.action])}

    def evaluate(self, rule: Rule, actions: Columns) -> Array:
        """Return what a rule's formula gives: a number, or the index of a word."""
        formula, columns = rule.formula, {**self._inputs, **actions}
        now = {name: self._value(name, columns[name]) for name in formula.columns}
        before = {name: self._value(name, self._previous_or(name, columns[name])) for name in formula.previous_columns}
        evaluation = Evaluation(formula, self._ops, now, before, known_words=True, flag_value=flag_value)
        labels = self._limiter.words.get(rule.action)
        return evaluation.indices(labels) if labels else evaluation.numbers()

    def nearest_code(self, name: str, value: Array) -> Array:
        """Return the code of the nearest action that there is: within the bounds, or among the labels."""
        ops, labels = self._ops, self._spec.labels_of(name)
        low, high = map(ops.constant, self._limiter.bounds[name])
        value = ops.clip(value, low, high)
        if name in self._limiter.words or not (labels or name in self._spec.spellings):
            return value
        scores = nearness(ops, ops.reshape(value, 1), labels or (0, 1))  # a formula without columns gives no rows
        return best_code(ops, scores, len(labels or (0, 1)))

    def shorten(self, actions: Columns) -> Columns:
        """Where the rules' result is too sudden, go towards it as far as all limits allow, one action after the other.

        So a fan that is "off or at least 30" comes down to 30 before it goes off.
        """
        ops, limiter = self._ops, self._limiter
        is_fine = self.keeps_pace(actions)
        if isinstance(is_fine, np.ndarray) and is_fine.all():
            return actions
        rules, movable = limiter.coupled
        goal = self.keep_pace(actions)
        best = self.apply_rules(
            {**actions, **{name: self._previous_or(name, actions[name]) for name in movable}}, rules
        )
        found = self.keeps_pace(best)
        for name in movable:
            is_gradual = name in limiter.max_change and not self._spec.labels_of(name)
            for share in SHARES if is_gradual else SHARES[:1]:
                moved = goal[name] if share == 1 else best[name] + (goal[name] - best[name]) * share
                trial = self.apply_rules({**best, name: moved}, rules)
                is_better = self.keeps_pace(trial)
                best = {**best, **{own: ops.apply("choose", is_better, trial[own], best[own]) for own in movable}}
                found = found + is_better
        is_shortened = found * (is_fine * -1.0 + 1.0)
        return {**actions, **{name: ops.apply("choose", is_shortened, best[name], actions[name]) for name in movable}}

    def keeps_pace(self, actions: Columns) -> Array:
        """Return 1 for each row where no rule's action breaks `--max-change` or `--min-hold`."""
        ops, limiter = self._ops, self._limiter
        breaches = []
        for name in limiter.contested:
            now, before = (value_of(ops, self._spec.labels_of(name), own[name]) for own in (actions, self.previous))
            breaches.append(ops.apply("less", self._allowed_changes[name], ops.apply("absolute", now - before)))
        return ops.apply("equal", sum(breaches[1:], breaches[0]), ops.constant(0.0))

    @cached_property
    def _allowed_changes(self) -> Columns:
        ops, limiter, allowed = self._ops, self._limiter, {}
        for name in limiter.contested:
            most = ops.constant(limiter.max_change.get(name, UNBOUNDED))
            if name in limiter.min_hold:
                most = ops.apply("choose", self._is_held(name), ops.constant(0.0), most)
            allowed[name] = ops.apply("choose", self._steps[name], most, ops.constant(UNBOUNDED))
        return allowed

    def remember(self, actions: Columns) -> Array:
        """Return the next memory. Steps are counted only as far as a hold needs."""
        ops, names, columns = self._ops, self._limiter.remembered, {**self._inputs, **actions}
        values = ops.concat([columns[name] for name in names])
        last, steps = (ops.columns(self._memory, start, start + len(names)) for start in (0, len(names)))
        most = np.array([self._limiter.min_hold.get(name, 1) for name in names], np.float32)
        held = ops.clip(steps * ops.apply("equal", values, last) + 1.0, 1.0, most)
        is_known = ops.apply("equal", values, values)
        return ops.concat([ops.apply("choose", is_known, values, last), ops.apply("choose", is_known, held, steps)])

    def _value(self, name: str, code: Array) -> Value:
        if name in self._limiter.words:
            return Words(code, self._limiter.words[name])
        return value_of(self._ops, self._spec.labels_of(name), code) if name in self._spec.action_names else code

    def _previous_or(self, name: str, otherwise: Array) -> Array:
        return (
            self._ops.apply("choose", self._steps[name], self.previous[name], otherwise) if self.previous else otherwise
        )

    def _is_held(self, name: str) -> Array:
        ops, steps = self._ops, self._steps[name]
        has_begun = ops.apply("less", ops.constant(0.0), steps)
        return has_begun * ops.apply("less", steps, ops.constant(self._limiter.min_hold[name]))

    def _unless_nan(self, value: Array, otherwise: Array) -> Array:
        return self._ops.apply("choose", self._ops.apply("equal", value, value), value, otherwise)

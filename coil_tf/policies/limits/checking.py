"""Finding contradictions among the limits before training, by trying them on random rows."""

import logging

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.base.text import listed
from coil_tf.formulas.tree import Number
from coil_tf.policies.limits.codes import split, value_of
from coil_tf.policies.limits.limiter import Columns, Limiter, Readings, Step
from coil_tf.policies.limits.options import Rule
from coil_tf.policies.numpy_ops import NumpyOps

logger = logging.getLogger(__name__)

ROWS, WALKS, WALK_STEPS = 8_000, 500, 200
TOLERANCE = 1e-5  # of an action's size, for float32's rounding
LARGEST_EXACT = 2**24  # among whole numbers in float32


def check_limits(limiter: Limiter) -> None:
    """Refuse limits that contradict each other or the bounds, and warn where one may have to give way."""
    _check_actions(limiter)
    if limiter.rules:
        with np.errstate(all="ignore"):
            trial = _Trial(limiter)
            trial.check_rules()
            if limiter.contested:
                trial.check_pace()


def _check_actions(limiter: Limiter) -> None:
    spec = limiter.spec
    for mask in spec.extras.masks:
        if mask.action in {*limiter.max_change, *limiter.min_hold, *limiter.targets}:
            raise CoilError(f"a limit on {mask.action} could pick what {mask.name} forbids; put it into that mask")
    for name in limiter.involved:
        if spec.labels_of(name) and max(map(abs, limiter.bounds[name])) > LARGEST_EXACT:
            raise CoilError(f"{name} has labels above {LARGEST_EXACT:,}, which limits cannot tell apart; renumber them")
    for name, amount in limiter.max_change.items():
        if name in spec.worded:
            raise CoilError(f"--max-change needs numbers, but {name} is words; use --min-hold or a --rule")
        labels = spec.labels_of(name) or ((0, 1) if name in spec.spellings else ())
        if amount < (widest := np.diff(sorted(labels)).max(initial=0)):
            raise CoilError(
                f"--max-change of {amount:g} would keep {name} from moving among {listed(labels)}; "
                f"allow {widest:g}, or use --min-hold"
            )


class _Trial:
    """Random inputs and actions, many of them at or beside the bounds and the numbers that the rules name."""

    def __init__(self, limiter: Limiter) -> None:
        self._limiter, self._spec, self._ops = limiter, limiter.spec, NumpyOps()
        self._random = np.random.default_rng(0)
        numbers = np.array([number for rule in limiter.rules for number in _numbers_in(rule)] or [0.0])
        self._marks = np.outer(np.r_[numbers, -numbers], [1, 1, 0.99, 1.01]).ravel()
        self._readings, self._wanted = self._draw_readings(), self._draw_actions()

    def check_rules(self) -> None:
        step = self._step(self._readings, self._draw_readings(), self._draw_actions())
        rules, stages = self._limiter.rules, [self._wanted]
        for rule in rules:
            self._check_bounds(rule, np.broadcast_to(step.evaluate(rule, stages[-1]), (ROWS, 1)), stages[-1])
            stages.append(step.apply_rule(rule, stages[-1]))
        for index, rule in enumerate(rules):
            self._check_later_rules(step, rule, rules[index + 1 :], stages[index], stages[index + 1 :])

    def _check_bounds(self, rule: Rule, values: np.ndarray, before: Columns) -> None:
        """A result that only some readings take out of the bounds is clipped. Any other is a mistake."""
        name, ops, labels = rule.action, self._ops, self._spec.labels_of(rule.action)
        if name in self._spec.worded:
            return
        nearest = value_of(ops, labels, Step(self._limiter, ops, self._readings).nearest_code(name, values))
        is_outside = self._differ(name, values, nearest)
        if not is_outside.any():
            return
        low, high = self._limiter.bounds[name]
        allowed = f"none of {listed(labels)}" if labels else f"outside its bounds of {low:g} to {high:g}"
        is_written = is_outside & np.isin(np.abs(values), np.array(_numbers_in(rule), np.float32))
        only_actions = set(rule.formula.columns) <= set(self._spec.action_names) and not rule.formula.previous_columns
        always = not (self._differ(name, values, value_of(ops, labels, before[name])) & ~is_outside).any()
        if only_actions or always or is_written.sum() > is_outside.sum() / 2:
            example = values[is_written if is_written.any() else is_outside][0]
            cure = "change the rule" + ("" if labels else ", or the bounds with --action-low and --action-high")
            raise CoilError(f"{rule} can make {name} {example:.6g}, which is {allowed}; {cure}")
        logger.warning("%s can give a value that is %s; the nearest allowed one is then taken.", rule, allowed)

    def _check_later_rules(
        self, step: Step, rule: Rule, later: list[Rule], before: Columns, after: list[Columns]
    ) -> None:
        """`after` has the actions after this rule and each later one. A rule is met where it would change nothing."""
        name = rule.action
        is_unmet = [self._differ(name, step.apply_rule(rule, stage)[name], stage[name]) for stage in after]
        # A rule such as `Valve = Valve / 2` is never met, and no later one is to blame for that.
        is_undone = is_unmet[-1] & ~is_unmet[0]
        if not is_undone.any():
            return
        culprit = next(other for other, unmet in zip(later, is_unmet[1:], strict=True) if (unmet & is_undone).any())
        acted = self._differ(name, before[name], after[0][name])
        if culprit.action != name:
            raise CoilError(
                f"{culprit} changes {culprit.action} after {rule} has used it, which breaks that rule; "
                "swap them, or change one"
            )
        if not (acted & ~is_undone).any():
            raise CoilError(f"{culprit} contradicts {rule}, and would always undo it; change one, or swap them")
        logger.warning("Where both apply, %s wins over the earlier %s.", culprit, rule)

    def check_pace(self) -> None:
        """Walk from one allowed action to another, to find a jump that the rules demand and `--max-change` forbids."""
        limiter, ops = self._limiter, self._ops
        readings = Readings(self._readings.rows[:WALKS], self._readings.trusted[:WALKS])
        start, wanted = (
            {name: own[:WALKS] for name, own in side.items()} for side in (self._draw_actions(), self._wanted)
        )
        actions = Step(limiter, ops, readings).apply_rules(start)
        for _ in range(WALK_STEPS):
            step, last = self._step(readings, readings, actions), actions
            actions = step.shorten(step.apply_rules(step.keep_pace(wanted)))
            is_still = ~np.any([self._differ(name, actions[name], last[name]) for name in actions], 0)
            if is_still.all():
                break
        goal = step.apply_rules(wanted)
        for name in (name for name in limiter.contested if name in limiter.max_change):
            now, far = (value_of(ops, self._spec.labels_of(name), side[name]) for side in (actions, goal))
            if (is_stuck := is_still & (np.abs(now - far) > limiter.max_change[name])).any():
                raise CoilError(
                    f"--max-change of {limiter.max_change[name]:g} and the rules contradict each other: {name} could "
                    f"not get from {now[is_stuck][0]:.4g} to {far[is_stuck][0]:.4g}; allow a larger change than any "
                    "jump that the rules demand"
                )
        self._warn_of_sudden_rules()

    def _warn_of_sudden_rules(self) -> None:
        limiter, earlier = self._limiter, self._draw_readings()
        previous = Step(limiter, self._ops, earlier).apply_rules(self._draw_actions())
        step = self._step(self._readings, earlier, previous, steps=1)
        actions = step.shorten(step.apply_rules(step.keep_pace(self._wanted)))
        paced = step.keep_pace(actions)
        if sudden := [name for name in limiter.contested if self._differ(name, paced[name], actions[name]).any()]:
            said = "A rule can force %s to change at once. It then wins over --max-change and --min-hold."
            logger.warning(said, listed(sudden))

    def _step(self, readings: Readings, earlier: Readings, previous: Columns, steps: float = np.inf) -> Step:
        """Return a step that follows the actions `previous`, which were taken on `earlier` and held for `steps`."""
        limiter, memory = self._limiter, None
        if limiter.memory_size:
            empty = np.zeros((len(readings.rows), limiter.memory_size), np.float32)
            memory = Step(limiter, self._ops, earlier, empty).remember(previous)
            memory[:, len(limiter.remembered) :] = steps
        return Step(limiter, self._ops, readings, memory)

    def _differ(self, name: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        size = 1 if self._spec.labels_of(name) else max(map(abs, self._limiter.bounds[name]))
        return np.asarray(np.abs(first - second) > TOLERANCE * size)

    def _draw_readings(self) -> Readings:
        inputs, random = self._limiter.inputs, self._random
        least, _, greatest = (inputs.shift - 1, None, inputs.shift + 1) if inputs.seen is None else inputs.seen
        rows = np.zeros((ROWS, len(self._limiter.input_names)), np.float32)
        for index, name in enumerate(self._limiter.input_names):
            if name in self._limiter.words:
                rows[:, index] = random.integers(-1, len(self._limiter.words[name]), ROWS)
            elif name in self._limiter.used:
                rows[:, index] = self._draw(least[index], greatest[index], self._marks)
            else:
                rows[:, index] = inputs.typical[index]
        return Readings(rows, (random.random((ROWS, 1)) < 0.8).astype(np.float32))

    def _draw_actions(self) -> Columns:
        columns = []
        for name in self._spec.action_names:
            low, high = self._limiter.bounds[name]
            if count := len(self._spec.labels_of(name) or self._spec.spellings.get(name, ())):
                columns.append(self._random.integers(count, size=ROWS))
            else:
                columns.append(self._draw(low, high, self._marks[(low <= self._marks) & (self._marks <= high)]))
        return split(self._ops, self._spec.action_names, np.column_stack(columns).astype(np.float32))

    def _draw(self, low: float, high: float, marks: np.ndarray) -> np.ndarray:
        special = self._random.choice(np.r_[marks, [low, high] * (1 + len(marks) // 4)], ROWS)
        return np.where(self._random.random(ROWS) < 0.3, special, self._random.uniform(low, high, ROWS))


def _numbers_in(rule: Rule) -> list[float]:
    return [abs(node.value) for node in rule.formula.nodes if isinstance(node, Number)]

"""Whether each row holds what was known when its action was chosen: echoes of actions, and actions a row out."""

import enum
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coil_tf.base.text import listed
from coil_tf.data.dataset import Dataset
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.features import LEAST_ROWS
from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import Transitions, in_spreads, observed_names

NEAR_COPY, EXACT_COPY = 0.1, 1e-5  # of an input's variance, left by a function of one action
MOST_TESTED_ACTIONS, MOST_ECHOES = 32, 12
CHANCE_ERRORS = 3.0
CLEAR_GAIN, SLIGHT_GAIN = 1.5, 1.05  # the ratio of the errors without and with a predictor
OWN_SHARE = 0.3  # of a neighbouring row's gain, as logarithms, that the row's own action may have in a shifted log


class Shift(enum.Enum):
    LATE = enum.auto()
    EARLY = enum.auto()
    EARLY_OR_DELAYED = enum.auto()  # the log cannot tell actions a row early from a plant that answers a row late


class Echo(NamedTuple):
    column: int
    action: str


class _Copy(NamedTuple):
    echo: Echo
    error: float  # as a share of the input's variance
    values: np.ndarray  # [3, rows]: the input as the action gives it, a step before, at the step and a step after


def find_echoes(dataset: Dataset, steps: Transitions) -> list[Echo]:
    """Find the inputs that were read after the action of their own row, and follow it closely."""
    names, found = observed_names(dataset), dict[int, Echo]()
    if len(steps) < LEAST_ROWS or not steps.has_neighbours:
        return []
    copies = sorted(_near_copies(dataset.spec, steps), key=lambda copy: copy.error)[:MOST_ECHOES]
    others = steps.inputs[1][:, np.setdiff1d(steps.columns, [copy.echo.column for copy in copies])]
    for copy in copies:
        column, action = copy.echo
        presumed = copy.error < EXACT_COPY or _share_a_word(names[column], action)
        reading = steps.inputs[:, :, column]
        if not presumed and _owes_to_others(steps, reading, copy.values, others):
            continue
        if _action_leads(reading, copy.values, presumed) and _moves_with(steps, reading, copy.values):
            found.setdefault(column, copy.echo)
    return list(found.values())


def _near_copies(spec: Spec, steps: Transitions) -> Iterator[_Copy]:
    """Yield the inputs that one action nearly gives, and gives better than it does their next value. A joint that
    chases its target is the other way round."""
    _, now, later = steps.inputs[:, :, : spec.observation_size]
    ends = np.cumsum([len(spec.labels_of(name)) or 1 for name in spec.action_names])
    for name, action in zip(spec.action_names[:MOST_TESTED_ACTIONS], np.split(steps.actions, ends, 2), strict=False):
        basis = action if spec.labels_of(name) else _hinges(action)
        projection = np.linalg.solve(basis[1].T @ basis[1] + 1e-4 * np.eye(basis.shape[2]), basis[1].T)
        errors, later_errors = (np.square(basis[1] @ (projection @ own) - own).mean(0) for own in (now, later))
        shares = (errors + 1e-9) / (now.var(0, np.float64) + 1e-9)
        for column in np.flatnonzero((shares < NEAR_COPY) & (errors < later_errors))[:MOST_ECHOES]:
            yield _Copy(Echo(int(column), name), float(shares[column]), basis @ (projection @ now[:, column]))


def _hinges(action: np.ndarray) -> np.ndarray:
    """Return a basis for piecewise linear functions of one continuous action."""
    knots = np.linspace(action[1].min(), action[1].max(), 5)[:-1]
    return np.concatenate([np.ones_like(action), np.maximum(action - knots, 0)], 2, dtype=np.float64)


def _moves_with(steps: Transitions, reading: np.ndarray, copy: np.ndarray) -> bool:
    """Return whether a row's action tells of the reading's last move what the row before did not."""
    move, last_gap, gap = (in_spreads((own - reading[0])[:, None]) for own in (reading[1], copy[0], copy[1]))
    before = (last_gap, steps.actions[0], steps.inputs[0])
    return bool(steps.errors(move, *before) > CLEAR_GAIN * steps.errors(move, gap, *before))


def _owes_to_others(steps: Transitions, reading: np.ndarray, copy: np.ndarray, others: np.ndarray) -> bool:
    """Return whether `others` among the inputs explain the reading's gap from the action.

    They do for a demand that the operators weigh with a price. An echo follows from the actions alone.
    """
    gap, causes = in_spreads((reading[1] - copy[1])[:, None]), np.column_stack([copy[1], np.ones(len(steps))])
    without, with_them = (
        np.square(cross_validate(features, gap, steps.episodes) - gap).mean()
        for features in (causes, np.column_stack([causes, others]))
    )
    return bool(without > SLIGHT_GAIN * with_them)


def _action_leads(reading: np.ndarray, copy: np.ndarray, presumed: bool) -> bool:
    """Return whether the action is the source, and not an input that the operators follow, such as a demand.

    Of a source and its noisy copy, only the source helps to forecast the next reading. Where they are too alike to
    tell, the answer is the `presumed` one.
    """
    features = np.column_stack([copy[1], reading[1], np.ones(reading.shape[1])])
    inverse = np.linalg.inv(features.T @ features + 1e-6 * np.eye(3))
    weights = inverse @ features.T @ reading[2]
    errors = np.sqrt(np.diag(inverse) * np.var(reading[2] - features @ weights)) + 1e-12
    by_action, by_reading, _ = weights / errors
    return bool(by_action > CHANCE_ERRORS or (presumed and by_reading < CHANCE_ERRORS))


def _share_a_word(first: str, second: str) -> bool:
    words = [set(re.findall(r"[^\W\d_]{3,}", re.sub(r"[(\[].*", "", name.lower()))) for name in (first, second)]
    return bool(words[0] & words[1])


def report_echoes(dataset: Dataset, echoes: list[Echo]) -> Finding | None:
    if not echoes:
        return None
    names = observed_names(dataset)
    columns = tuple(names[echo.column] for echo in echoes)
    pairs = "; ".join(f"{names[echo.column]} echoes the action {echo.action}" for echo in echoes[:4])
    sentence = (
        f"{pairs}. Such an input is read after the action of its row, so the policy would copy it and decide nothing. "
        f"Leave out {listed(columns, 6)}, by naming the other inputs with --observation; "
        "`inspect --save-config` writes their list."
    )
    return Finding(Kind.ECHO, sentence, columns, True)


def find_shift(steps: Transitions) -> Shift | None:
    """Return which way the actions stand a row out, if they do.

    In a sound log, a row's own action explains some outcome that the actions before and after it do not.
    """
    if len(steps) < LEAST_ROWS or not steps.has_neighbours:
        return None
    before, own, after = _gains(steps)
    actions, (_, inputs, later) = in_spreads(steps.actions[1]), steps.inputs

    def action_error(*parts: np.ndarray) -> float:
        return float(steps.errors(actions, *parts).mean())

    def outweighs_own(gains: np.ndarray) -> bool:
        return bool(gains.max() > CLEAR_GAIN and np.log(own.max()) < OWN_SHARE * np.log(gains.max()))

    if outweighs_own(after):
        # An operator who follows an input also seems to cause its change, but has no need of the row before.
        needs_last_row = action_error(inputs) > CLEAR_GAIN * action_error(inputs, steps.speeds)
        return Shift.LATE if after[-1] > CLEAR_GAIN or needs_last_row else None
    if outweighs_own(before):
        # That alone may be a real delay. But then an action would not follow from the inputs after it.
        is_early = action_error(later, steps.actions[0]) < 0.95 * action_error(inputs, steps.actions[0])
        is_early = is_early or action_error(later) < 0.95 * action_error(inputs)
        return Shift.EARLY if is_early else Shift.EARLY_OR_DELAYED
    return None


def _gains(steps: Transitions) -> list[np.ndarray]:
    """For the action before, the row's own and the one after: by what factor the error on each change, and last on the
    reward, grows without it."""
    outcomes = np.column_stack([steps.changes, in_spreads(steps.rewards[:, None])])
    state = random_features(np.column_stack([steps.inputs[1], steps.speeds]), 48)
    effects = [random_features(np.column_stack([in_spreads(own), steps.inputs[1]]), 32, 1) for own in steps.actions]

    def errors(parts: list[np.ndarray]) -> np.ndarray:
        predictions = cross_validate(np.column_stack([state, *parts]), outcomes, steps.episodes)
        return np.asarray(np.square(predictions - outcomes).mean(0) + NEGLIGIBLE)

    whole = errors(effects)
    return [errors(effects[:place] + effects[place + 1 :]) / whole for place in range(3)]


def report_shift(dataset: Dataset, shift: Shift) -> Finding:
    names = dataset.spec.action_names
    if shift is Shift.EARLY_OR_DELAYED:
        sentence = (
            f"Nothing answers {listed(names, 4)} until one row later than usual. If the plant has such a delay, all is "
            "well. If it has none, the actions stand one row too early: move them one row down."
        )
        return Finding(Kind.SHIFTED_ACTIONS, sentence, names, False)
    is_late = shift is Shift.LATE
    cause = "late: their effects show before they do" if is_late else "early: they answer the next row's readings"
    sentence = (
        f"The actions seem to stand one row too {cause}. Each belongs beside the readings that it was decided on, so "
        f"move {listed(names, 4)} one row {'up' if is_late else 'down'}."
    )
    return Finding(Kind.SHIFTED_ACTIONS, sentence, names, True)

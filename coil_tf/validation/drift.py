"""How a newer log differs from the one that a policy learned from."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from coil_tf.base.text import counted, listed, number
from coil_tf.data.dataset import Dataset
from coil_tf.data.oddities import OTHER_DAY, OTHER_RATE
from coil_tf.data.spec import Spec
from coil_tf.diagnostics.features import LEAST_ROWS, action_columns, tested_rows
from coil_tf.logs.fields import column_names
from coil_tf.policies.inputs import Inputs
from coil_tf.schema.clock import OTHER_STEP, duration
from coil_tf.validation import routine
from coil_tf.validation.cameras import camera_drift, sample_views
from coil_tf.validation.findings import Drift
from coil_tf.validation.neighbours import MOST_POINTS, nearest, novel
from coil_tf.validation.reference import MOST_ROWS, Reference
from coil_tf.validation.response import Response, typical_error
from coil_tf.validation.transitions import Transitions, sample_transitions

MOST_OUTSIDE, MOST_NOVEL = 0.05, 0.15  # shares of the rows: out of a column's range, and unlike any logged row
LEAST_NEW_ROWS = 20
LEAST_RATIO = 3.0  # of a model's squared error on the new log to that on like steps of its own
LEAST_LEFT = 1.5  # the same ratio, where the model has learned from both logs
# An effect counts from this share of an outcome's variance, and must differ by this share and so many standard errors.
LEAST_EFFECT, LEAST_SLOPE, CHANCE_ERRORS = 0.005, 0.2, 4.5
LEAST_EPISODES, MOST_ACTIONS = 6, 8
MOST_REASONS = 6  # of one kind
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


@threadpool_limits.wrap(1, "blas")
def find_drift(
    inputs: Inputs, reference: Reference | None, new: Dataset, step: int | None = None, has_actions: bool = True
) -> list[Drift]:
    """Compare a `new` log, which has the columns of a policy's `inputs` and a row every `step` microseconds.

    Without a `reference`, only what the policy itself knows is checked: the ranges, the step and blank cameras.
    """
    everything, names = np.arange(len(new)), [camera.name for camera in inputs.spec.cameras]
    other_step, ranges = list(_step_drift(inputs, step)), list(_range_drift(inputs, new))
    views = sample_views(new, everything)
    cameras = list(camera_drift(names, reference.views if reference else None, views)) if views else []
    if reference is None:
        return [*other_step, *ranges, *cameras]
    rows = routine.last_rows(new)
    frozen = list(_frozen_sensors(reference, rows))
    found = [*other_step, *frozen, *ranges, *cameras, *_weekday_drift(reference, routine.weekdays_of(new, rows))]
    old = reference.steps
    steps = sample_transitions(new, everything, reference.scaling, old.has_neighbours, bounded=has_actions)
    if len(old) < LEAST_ROWS or len(np.unique(old.episodes)) < 3 or len(steps) < LEAST_NEW_ROWS:
        return found
    if not frozen and not ranges:
        found += _combination_drift(reference, steps.thinned(MOST_POINTS))
    if has_actions and not frozen and not other_step:  # either would pass for another plant
        found += _response_drift(reference, steps.thinned(MOST_ROWS), new.has_step_rewards, new.costs)
    return found


def _step_drift(inputs: Inputs, step: int | None) -> Iterator[Drift]:
    clock = inputs.spec.schema.clock
    if step and clock and clock.step and max(step / clock.step, clock.step / step) > OTHER_STEP:
        yield Drift(
            f"The sampling step is {duration(step)}, and the policy learned from rows {duration(clock.step)} apart; "
            "resample the log, or train at the new step.",
            (OTHER_RATE,),
        )


def _range_drift(inputs: Inputs, new: Dataset) -> Iterator[Drift]:
    values = new.rows.read(tested_rows(new, np.arange(len(new))))[:, : inputs.spec.observation_size]
    shares, names = inputs.outside(values).mean(0), column_names(inputs.spec.fields)
    for column in np.argsort(-shares, kind="stable")[:MOST_REASONS]:
        if shares[column] > MOST_OUTSIDE:
            then = "" if inputs.seen is None else f", against {_span(inputs.seen[:, column])}"
            yield Drift(
                f"{names[column]} is outside the range that the policy learned from in {shares[column]:.0%} of the "
                f"rows: {_span(values[:, column])}{then}.",
                (names[column],),
            )


def _span(values: np.ndarray) -> str:
    return f"{number(values.min())} to {number(values.max())}"


def _frozen_sensors(reference: Reference, rows: np.ndarray) -> Iterator[Drift]:
    names, limits = column_names(reference.scaling.spec.fields), reference.hold_limits
    runs = {int(column): routine.run_lengths(rows[:, column]) for column in np.flatnonzero(limits)}
    for column in [column for column, own in runs.items() if own.max() > limits[column]][:MOST_REASONS]:
        own = runs[column]
        value = rows[own[: own.argmax()].sum(), column]
        yield Drift(
            f"{names[column]} seems frozen: it stays at {number(value)} for {counted(own.max(), 'row')}, far longer "
            "than it ever did; check the sensor.",
            (names[column],),
        )


def _weekday_drift(reference: Reference, days: np.ndarray) -> Iterator[Drift]:
    if unseen := [WEEKDAYS[day] for day in np.unique(days) if not reference.weekdays[day]]:
        share = (~reference.weekdays[days]).mean()
        yield Drift(
            f"The run's log had no {' or '.join(unseen)}, and {share:.0%} of these rows fall on one.", (OTHER_DAY,)
        )


def _combination_drift(reference: Reference, steps: Transitions) -> Iterator[Drift]:
    """A row is strange if no old one is near it, or if one of its readings is not what the others have always meant.

    Distances are measured after whitening, so that two readings that used to move together count when they part.
    """
    columns = reference.steps.columns
    if len(columns) < 2:
        return
    old, new = (own.inputs[1][:, columns].astype(np.float64) for own in (reference.steps, steps))
    variances, directions = np.linalg.eigh(np.cov(old.T))
    whitening = directions / np.sqrt(variances + 1e-3)
    usual, own = (np.abs((rows - old.mean(0)) @ whitening @ whitening.T) for rows in (old, new))
    surprises = own / np.maximum(np.quantile(usual, 0.995, axis=0), 1)  # of each reading, given the others
    strange = novel(new @ whitening, old @ whitening, reference.steps.episodes, least=0.5)
    strange |= surprises[:, (surprises > 1).mean(0).argmax()] > 1.25
    if strange.mean() > MOST_NOVEL + 1 / (3 * len(np.unique(steps.episodes))):  # one odd episode is no drift
        names = column_names(reference.scaling.spec.fields)
        worst = tuple(names[column] for column in columns[np.argsort(-surprises[strange].mean(0))[:2]])
        yield Drift(
            f"In {strange.mean():.0%} of the rows, the inputs combine as they never did in the run's log, above all "
            f"{' and '.join(worst)}.",
            worst,
        )


def _response_drift(reference: Reference, steps: Transitions, has_rewards: bool, costs: bool) -> Iterator[Drift]:
    """A model of the old steps is tested on the new ones that it knows best. It must not err much more than on like
    old ones, nor be wrong about how strongly an action works."""
    old, spec = reference.steps, reference.scaling.spec
    response, is_old = Response.of(old.joined(steps)), np.arange(len(old) + len(steps)) < len(old)
    residuals, tested = response.fit(is_old)
    held_out = response.held_out_residuals(is_old)[is_old]
    some = tested[:: 1 + len(tested) // MOST_POINTS]
    alike = nearest(response.causes[some], response.causes[is_old])[0]
    ratios = typical_error(residuals[some]) / np.maximum(typical_error(held_out[alike]), typical_error(held_out))
    changed = ratios > LEAST_RATIO
    if len(tested) <= len(steps) / 2:  # the plant may only be run in other states, where a rough model errs anyway
        changed &= typical_error(response.richer_residuals()[~is_old]) > LEAST_LEFT * typical_error(held_out)
    elif min(len(np.unique(own.episodes)) for own in (old, steps)) >= LEAST_EPISODES:
        changed |= _other_strengths(response, is_old, tested, spec)
    changed &= np.append(~reference.disturbances[old.columns], has_rewards and old.rewards.any())
    names = column_names(spec.fields)
    names = [*(names[column] for column in old.columns), "the cost" if costs else "the reward"]
    if columns := tuple(names[place] for place in np.argsort(-ratios) if changed[place]):
        yield Drift(
            "The plant seems to have changed: like readings and actions now lead to other values of "
            f"{listed(columns, 4)}. Train on recent data.",
            columns,
            in_response=True,
        )


def _other_strengths(response: Response, is_old: np.ndarray, tested: np.ndarray, spec: Spec) -> np.ndarray:
    """Flag the outcomes on which an action, or all causes together, work more or less strongly in the `tested` rows
    than in old episodes that were held out. This shows in a noisy plant too, whose errors hardly grow."""
    owners = np.unique(response.episodes, return_inverse=True)[1]
    fitted = is_old & (np.random.default_rng(0).permutation(owners.max() + 1)[owners] % 3 > 0)
    held_out, residuals = np.flatnonzero(is_old & ~fitted), response.fit(fitted)[0]
    changed, columns = np.zeros(residuals.shape[1], bool), np.array(action_columns(spec))
    effects = response.effects(fitted, [np.flatnonzero(columns == name) for name in spec.action_names[:MOST_ACTIONS]])
    for effect in (*effects, response.outcomes - residuals):
        (then, old_error), (now, error) = (
            _slopes(residuals[own], effect[own], owners[own]) for own in (held_out, tested)
        )
        changed |= np.abs(now - then) > np.maximum(LEAST_SLOPE, CHANCE_ERRORS * np.hypot(old_error, error))
    return changed


def _slopes(residuals: np.ndarray, effects: np.ndarray, episodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each outcome, by what share an effect is stronger than the model has it, and the standard error.

    The episodes count as independent, and their steps do not. An effect that is too slight to matter has no slope.
    """
    distinct, owners = np.unique(episodes, return_inverse=True)
    count, sizes = len(distinct), np.square(effects).sum(0) + 1e-12
    slopes = (residuals * effects).sum(0) / sizes
    scores = np.zeros((count, residuals.shape[1]))
    np.add.at(scores, owners, (residuals - slopes * effects) * effects)
    is_measured = (count >= LEAST_EPISODES) & (sizes > LEAST_EFFECT * len(effects))
    return slopes, np.where(is_measured, np.sqrt(np.square(scores).sum(0) * count / max(1, count - 3)) / sizes, np.inf)

"""How a newer log differs from the one that a policy learned from."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from coil_tf.base.text import counted, listed, number
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, tested_rows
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
OTHER_RATE = "the time between rows"  # as `predict` names that cause of unfamiliar rows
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
    steps = sample_transitions(new, everything, reference.scaling, has_neighbours=old.has_neighbours)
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
        yield Drift(f"The run's log had no {' or '.join(unseen)}, and {share:.0%} of these rows fall on one.")


def _combination_drift(reference: Reference, steps: Transitions) -> Iterator[Drift]:
    """Distances are measured after whitening, so that two readings that used to move together count when they part."""
    columns = reference.steps.columns
    if len(columns) < 2:
        return
    old, new = (own.inputs[1][:, columns].astype(np.float64) for own in (reference.steps, steps))
    variances, directions = np.linalg.eigh(np.cov(old.T))
    whitening = directions / np.sqrt(variances + 1e-3)
    strange = novel(new @ whitening, old @ whitening, reference.steps.episodes, least=0.5)
    if strange.mean() > MOST_NOVEL:
        offsets = new[strange] - old[nearest(new[strange] @ whitening, old @ whitening)[0]]
        blame = np.abs(offsets @ whitening @ whitening.T).mean(0)
        names = column_names(reference.scaling.spec.fields)
        worst = tuple(names[column] for column in columns[np.argsort(-blame)[:2]])
        yield Drift(
            f"In {strange.mean():.0%} of the rows, the inputs combine as they never did in the run's log, above all "
            f"{' and '.join(worst)}.",
            worst,
        )


def _response_drift(reference: Reference, steps: Transitions, has_rewards: bool, costs: bool) -> Iterator[Drift]:
    """A model of the old steps is tested on the new ones that it knows best, against its error on like old ones."""
    old = reference.steps
    response, is_old = Response.of(old.joined(steps)), np.arange(len(old) + len(steps)) < len(old)
    residuals, tested = response.fit(is_old)
    held_out = response.held_out_residuals(is_old)[is_old]
    tested = tested[:: 1 + len(tested) // MOST_POINTS]
    alike = nearest(response.causes[tested], response.causes[is_old])[0]
    ratios = typical_error(residuals[tested]) / np.maximum(typical_error(held_out[alike]), typical_error(held_out))
    ratios *= np.append(~reference.disturbances[old.columns], has_rewards and old.rewards.any())
    names = column_names(reference.scaling.spec.fields)
    names = [*(names[column] for column in old.columns), "the cost" if costs else "the reward"]
    if changed := tuple(names[place] for place in np.argsort(-ratios) if ratios[place] > LEAST_RATIO):
        yield Drift(
            f"The plant seems to have changed: like readings and actions now lead to other values of "
            f"{listed(changed, 4)}. A model of the run's log errs {number(ratios.max() ** 0.5)} times as much here. "
            "Train on recent data.",
            changed,
            in_response=True,
        )

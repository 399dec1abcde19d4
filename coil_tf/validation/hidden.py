"""Signs that the operators saw something that the log lacks.

Actions that are hard to predict are no such sign: they may be noisy, rare, or those of several operators. These are:
- the operators make up for their own deviations, as one does who keeps a level, and no logged reading is that level;
- the plant has a state that the inputs do not show: from like inputs and actions it goes on in different ways.
"""

import numpy as np

from coil_tf.base.text import listed
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.features import LEAST_ROWS, action_columns, standardised
from coil_tf.diagnostics.regression import NEGLIGIBLE, cross_validate, random_features
from coil_tf.engine import windows
from coil_tf.hyperparameters import DEFAULT
from coil_tf.logs.log import spans
from coil_tf.schema.clock import MINUTE
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import MOST_COLUMNS, disturbances_of, encoded_width, in_spreads, observed_names

SHORTEST, LONGEST, MOST_ROWS = 16, 96, 6000  # steps of a segment, and of all of them
LEAST_DEVIATION = 0.1  # of an action's variance: less is not worth explaining
MOST_VARIANCE_RATIO = 0.5  # of the deviations' long sums, a step, to that of shorter ones
CHANCE_ERRORS = 4.5
LEAST_UNEXPLAINED = 0.75  # of those sums' variance, by the logged readings
LEAST_PERSISTENCE = 0.5  # a residual's correlation with the last step's, less that with the most alike other step's
COMPARED_ROWS, LEAST_COMPARED = 1000, 100


class Segments:
    """Runs of consecutive steps that do not overlap, each within an episode."""

    def __init__(self, dataset: Dataset, episodes: np.ndarray) -> None:
        counts = np.maximum(1, dataset.lengths[episodes] // LONGEST)
        owners, places = np.repeat(episodes, counts), spans(0 * counts, counts)
        lengths = np.minimum(dataset.lengths[owners], LONGEST)
        chosen = np.random.default_rng(0).permutation(len(owners))
        chosen = chosen[: np.searchsorted(lengths[chosen].cumsum(), MOST_ROWS) + 1]
        self.lengths, starts = lengths[chosen], (dataset.offsets[owners] + LONGEST * places)[chosen]
        rows = spans(starts, self.lengths)
        self.owners, self.ages = np.repeat(owners[chosen], self.lengths), rows - np.repeat(starts, self.lengths)
        self.has_next = self.ages < np.repeat(self.lengths, self.lengths) - 1
        self.inputs, actions = standardised(dataset, rows)
        self.actions = in_spreads(actions)
        self.speeds = in_spreads(self.inputs - self.inputs[np.arange(len(rows)) - (self.ages > 0)])
        changes = self.inputs[np.arange(len(rows)) + self.has_next] - self.inputs
        self.changes = in_spreads(changes[:, : dataset.spec.observation_size])
        self.slots = _time_slots(dataset, rows)

    def sums(self, values: np.ndarray, steps: int) -> np.ndarray:
        """Return the sums over so many steps before a row, for the rows that have as many."""
        totals, rows = np.cumsum(values, 0) - values, np.flatnonzero(self.ages >= steps)
        return np.asarray(totals[rows] - totals[rows - steps])

    def unscheduled(self, values: np.ndarray) -> np.ndarray:
        """Take off what is usual at each row's time, so that a schedule is not taken for something hidden."""
        sums = np.zeros((self.slots.max() + 1, values.shape[1]))
        np.add.at(sums, self.slots, values)
        return np.asarray(values - sums[self.slots] / np.bincount(self.slots)[self.slots, None])

    def residuals(self, targets: np.ndarray, *parts: np.ndarray, rows: np.ndarray | bool = True) -> np.ndarray:
        """Return the held-out residuals of a regression on the flagged `rows`, and 0 at the others."""
        features = random_features(np.column_stack(parts), 128)
        return np.asarray((targets - cross_validate(features, targets, self.owners, rows)) * np.reshape(rows, (-1, 1)))


def _time_slots(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Number the rows by their quarter of an hour, on working days and at weekends, or else by their step."""
    spec, steps = dataset.spec, windows.steps_before(dataset, rows)
    if spec.extras.clock is None or not spec.schema.clock or (spec.schema.clock.step or 0) < MINUTE:
        return steps
    hours = dataset.rows.read(rows)[:, spec.observation_size + len(spec.extras.categories)]
    return np.asarray(4 * (hours % 24 + 24 * (hours >= 5 * 24)), int)


def check_hidden(dataset: Dataset, episodes: np.ndarray) -> Finding | None:
    episodes = episodes[dataset.lengths[episodes] >= SHORTEST]
    if len(episodes) < DEFAULT.least_episodes or dataset.lengths[episodes].sum() < LEAST_ROWS or dataset.pictures:
        return None
    if encoded_width(dataset) > MOST_COLUMNS:
        return None  # a quick regression misses too much of what so many columns do show
    segments = Segments(dataset, episodes)
    return _check_level(dataset, segments) or _check_state(dataset, segments)


def _check_level(dataset: Dataset, segments: Segments) -> Finding | None:
    """The sum of noise grows with the steps summed, and that of a habit faster. That of a level's inflow stops."""
    deviations = segments.unscheduled(segments.residuals(segments.actions, segments.inputs, segments.speeds))
    longest = int(0.9 * np.median(segments.lengths))
    lengths = sorted({1, 2, 4, longest // 4, longest // 2, longest})
    variances = np.array([np.square(segments.sums(deviations, steps)).mean(0) / steps for steps in lengths])
    ratios = (variances / np.maximum.accumulate(variances + 1e-12))[-2:]
    independent = np.array([[(segments.lengths // steps).sum()] for steps in lengths[-2:]])
    most = np.minimum(MOST_VARIANCE_RATIO, np.exp(-CHANCE_ERRORS * np.sqrt(2 / independent)))  # few sums vary widely
    balanced = (ratios < most).any(0) & (variances[0] > LEAST_DEVIATION)
    # Only a quantity or a switch can fill something. Among three or more choices, each just displaces the others.
    balanced &= [len(dataset.spec.labels_of(name)) <= 2 for name in action_columns(dataset.spec)]
    names = [
        action_columns(dataset.spec)[column]
        for column in np.flatnonzero(balanced)[:4]
        if not _is_logged(segments, deviations[:, [column]], max(4, lengths[variances[:, column].argmax()]))
    ]
    if not names:
        return None
    columns = tuple(dict.fromkeys(names))
    sentence = (
        f"The operators seem to keep a level that the log lacks, such as a stock or a tank's: after more of "
        f"{listed(columns)} than the inputs explain they use less, and no input shows why. A policy that cannot see "
        "that level will let it run away. Add its column to the log."
    )
    return Finding(Kind.HIDDEN_INPUT, sentence, columns, True)


def _is_logged(segments: Segments, deviations: np.ndarray, steps: int) -> bool:
    """Return whether the inputs tell what the deviations of so many steps have added up to."""
    rows, inputs = np.flatnonzero(segments.ages >= steps), segments.inputs
    readings = [in_spreads(inputs[rows] - inputs[rows - steps]), segments.sums(inputs, steps) / steps, inputs[rows]]
    sums = in_spreads(segments.sums(deviations, steps))
    predictions = cross_validate(random_features(np.column_stack(readings), 48), sums, segments.owners[rows])
    return bool(np.square(sums - predictions).mean() < LEAST_UNEXPLAINED)


def _check_state(dataset: Dataset, segments: Segments) -> Finding | None:
    """This alone is not harmful: the operators may have done without that state, or a history may reveal it."""
    residuals = segments.residuals(segments.changes, segments.actions, segments.inputs, rows=segments.has_next)
    hidden = (_persistence(segments, residuals) > LEAST_PERSISTENCE) & (residuals.var(0) > NEGLIGIBLE)
    if hidden.any():  # the weather has a course of its own, which is no fault
        hidden &= ~disturbances_of(dataset, np.unique(segments.owners))
    if not hidden.any():
        return None
    columns = tuple(name for name, own in zip(observed_names(dataset), hidden, strict=True) if own)
    sentence = (
        f"Something that the log lacks, such as a speed or a load, moves {listed(columns, 4)}: from like readings and "
        "actions, the plant keeps going in different ways. If the operators could see it, add its column. The default "
        "recipe gives the policy a history of the inputs where that helps."
    )
    return Finding(Kind.HIDDEN_INPUT, sentence, columns, False)


def _persistence(segments: Segments, residuals: np.ndarray) -> np.ndarray:
    """Return how much more each residual goes with the step before than with a step of another episode whose inputs
    and action are at least as near. A poor fit errs alike at both, and a hidden state only at the first."""
    causes = np.column_stack([segments.actions, segments.inputs]).astype(np.float32)
    others, rows = np.flatnonzero(segments.has_next), np.flatnonzero(segments.has_next & (segments.ages > 0))
    rows = rows[:: 1 + len(rows) // COMPARED_ROWS]
    distances = np.square(causes[others]).sum(1) - 2 * causes[rows] @ causes[others].T
    distances[segments.owners[rows, None] == segments.owners[others]] = np.inf
    alike = others[distances.argmin(1)]
    near = np.square(causes[rows] - causes[alike]).sum(1) <= np.square(causes[rows] - causes[rows - 1]).sum(1)
    if near.sum() < LEAST_COMPARED:
        return np.zeros(residuals.shape[1])
    damped = np.sign(residuals) * np.sqrt(np.abs(residuals))  # so that a few large ones do not rule
    own, last, other = (in_spreads(damped[some[near]]) for some in (rows, rows - 1, alike))
    return np.asarray((own * last).mean(0) - (own * other).mean(0))

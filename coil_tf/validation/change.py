"""A change of plant within a log: when its dynamics or costs became what they now are.

A change of who acts, of the season or of the states visited is none. So one model must fail to fit both periods, and
each period's model must fail on those steps of the other that are most like its own.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from coil_tf.base.text import counted, listed
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.regression import NEGLIGIBLE
from coil_tf.hyperparameters import DEFAULT
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.response import Response, typical_error
from coil_tf.validation.transitions import disturbances_of, observed_names, reward_name, sample_transitions

LEAST_ROWS, LEAST_EPISODES = 150, 3  # of the sample, on each side of a change
SPLITS = np.array([0, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 1])  # that are tried, between the first and the last
DEPTH = 2  # of the search, which so finds up to three changes
# Ratios of squared errors: of one model for both periods to one for each, and of the other period's model to a
# period's own.
LEAST_GAIN, LEAST_RATIO = 1.15, 3.0


@dataclass(frozen=True, eq=False)
class Change:
    since: np.ndarray  # the episodes after it, in the order of time
    columns: tuple[str, ...]  # that answer otherwise, the clearest first

    @property
    def leaves_enough(self) -> bool:
        """Whether a policy can be learned from the episodes since."""
        return len(self.since) >= DEFAULT.least_episodes


def find_change(dataset: Dataset, episodes: np.ndarray) -> Change | None:
    """Return the last change of plant among the episodes."""
    if dataset.start_times:  # several machines' episodes follow each other in the log, and overlap in time
        episodes = episodes[np.argsort(np.array(dataset.start_times)[episodes], kind="stable")]
    elif dataset.returns is not None and _is_sorted(dataset.returns[episodes]):
        return None  # their order is not that of time
    places = np.zeros(len(dataset), int)
    places[episodes] = np.arange(len(episodes))
    steps = sample_transitions(dataset, episodes)
    steps = steps.subset(np.argsort(places[steps.episodes], kind="stable"))
    if len(steps) < 2 * LEAST_ROWS:
        return None
    response, names = Response.of(steps), [*np.array(observed_names(dataset))[steps.columns], reward_name(dataset)]
    edges = [0, *_splits(response, DEPTH)]
    for start, split in reversed(list(itertools.pairwise(edges))):  # the latest first, against the period before it
        strengths = _test_split(response.part(start, len(steps)), split - start)
        _, before, since = np.split(episodes, places[steps.episodes[[start, split]]])
        if strengths[:-1].any():  # the weather may take another course without the plant being another
            strengths[:-1] *= ~disturbances_of(dataset, max(before, since, key=len))[steps.columns]
        if strengths.any():
            return Change(since, tuple(str(names[place]) for place in np.argsort(-strengths) if strengths[place]))
    return None


def _is_sorted(returns: np.ndarray) -> bool:
    return bool(np.ptp(returns) > 0 and ((np.diff(returns) >= 0).all() or (np.diff(returns) <= 0).all()))


def _splits(response: Response, depth: int) -> list[int]:
    """Return the rows at which a change may lie, in order: the likeliest, and then the likeliest on each side of it."""
    rows = len(response.episodes)
    starts = (np.flatnonzero(np.diff(response.episodes)) + 1)[LEAST_EPISODES - 1 : 1 - LEAST_EPISODES]
    starts = starts[(starts >= LEAST_ROWS) & (starts <= rows - LEAST_ROWS)]
    if not depth or not len(starts) or (split := _best_split(response, starts)) is None:
        return []
    before, after = _splits(response.part(0, split), depth - 1), _splits(response.part(split, rows), depth - 1)
    return [*before, split, *(split + row for row in after)]


def _test_split(response: Response, split: int) -> np.ndarray:
    """Return, for each outcome, how many times worse the two sides predict each other; 0 if that is no change."""
    later = np.arange(len(response.episodes)) >= split
    own, ratios = np.zeros(response.outcomes.shape), []
    for period in (later, ~later):
        residuals, nearest = response.fit(~period)
        own += response.held_out_residuals(period)
        ratios.append(typical_error(residuals[nearest]) / typical_error(own[nearest]))
    strengths = np.min(ratios, 0) * (np.min(ratios, 0) >= LEAST_RATIO)
    if not strengths.any():
        return np.asarray(strengths)
    sides = (response.part(0, split), response.part(split, len(later)))
    apart = np.minimum(own.var(0), np.vstack([side.richer_residuals() for side in sides]).var(0))
    return np.asarray(strengths * (response.richer_residuals().var(0) + NEGLIGIBLE > LEAST_GAIN * (apart + NEGLIGIBLE)))


def _best_split(response: Response, starts: np.ndarray) -> int | None:
    """Return where a change is likeliest, if anywhere, among the `starts`: rows that begin an episode."""
    tried = np.unique(starts[np.rint(SPLITS * (len(starts) - 1)).astype(int)])
    gains = _gains(response, tried)
    if gains.max() < LEAST_GAIN:
        return None
    best = np.square(np.log(np.maximum(gains, 1))).sum(1).argmax()
    split, column = int(tried[best]), gains[best].argmax()
    for _ in range(3):  # give each episode to the period whose model fits it better, and fit again
        later = np.arange(len(response.outcomes)) >= split
        early, late = (np.log(response.fit(own)[0][:, column] ** 2 + NEGLIGIBLE) for own in (~later, later))
        split, last = int(starts[np.cumsum(early - late)[starts - 1].argmin()]), split
        if split == last:
            break
    return split


def _gains(response: Response, splits: np.ndarray) -> np.ndarray:
    """Return [splits, outcomes]: the squared error of one model for all rows, over that of one for each side."""
    parts = list(zip(np.split(response.features, splits), np.split(response.outcomes, splits), strict=True))
    grams, moments = np.cumsum([x.T @ x for x, _ in parts], 0), np.cumsum([x.T @ y for x, y in parts], 0)
    total = np.square(response.outcomes).sum(0) + NEGLIGIBLE * len(response.outcomes)

    def explained(gram: np.ndarray, moment: np.ndarray) -> np.ndarray:
        return np.asarray((np.linalg.solve(gram + np.eye(gram.shape[-1]), moment) * moment).sum(-2))

    apart = explained(grams[:-1], moments[:-1]) + explained(grams[-1] - grams[:-1], moments[-1] - moments[:-1])
    return np.asarray((total - explained(grams[-1], moments[-1])) / (total - apart))


def report_change(dataset: Dataset, change: Change, whole: bool) -> Finding:
    """`whole` says that the user wants to learn from all episodes, whatever has changed."""
    first, since = int(change.since[0]), counted(len(change.since), "episode")
    when = f"episode {first} (from 0)"
    if dataset.start_times:
        when = dataset.start_times[first].removesuffix("T00:00:00").replace("T", " ")
    if not change.leaves_enough:
        cure = f"The {since} since then are too few to learn from alone. Log more, and train again."
    elif whole:
        cure = f"The policy learns from both periods; --learn-from recent keeps to the {since} since then."
    else:
        cure = f"Training keeps to the {since} since then; --learn-from all overrules that."
    sentence = (
        f"The plant seems to have changed around {when}: like readings and actions have since led to other values of "
        f"{listed(change.columns, 4)}. {cure}"
    )
    return Finding(Kind.PLANT_CHANGE, sentence, change.columns, whole or not change.leaves_enough)

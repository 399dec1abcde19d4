"""Whether the best episodes act otherwise than the poor ones, or were only luckier."""

from dataclasses import dataclass

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import last_changes, standardised
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows

PROBE_ROWS, MOST_VALUES = 8000, 2**21


@dataclass(frozen=True)
class Contrast:
    size: float  # how much more a fit on the poor errs on held-out best episodes, as a share of a fit on the best
    errors: float  # standard errors by which the two groups lean apart, over episodes


def contrast(dataset: Dataset, best: np.ndarray, poor: np.ndarray) -> Contrast | None:
    """None where either group has too few episodes to hold some out."""
    if min(len(best), len(poor)) < 2:
        return None
    random = np.random.default_rng(0)
    count = int(min(PROBE_ROWS, MOST_VALUES // dataset.rows.width, *(dataset.lengths[g].sum() for g in (best, poor))))
    rows = np.concatenate([sample_rows(dataset, np.sort(group), count, random) for group in (best, poor)])
    inputs, actions = standardised(dataset, rows)
    inputs = np.column_stack([inputs, last_changes(dataset, rows, inputs)])
    features = survey.random_features(inputs, survey.width_for(count // 2))
    episodes, owners = np.unique(np.searchsorted(dataset.offsets, rows, "right") - 1, return_inverse=True)
    is_best = np.isin(episodes, best)
    folds = np.where(is_best, np.cumsum(is_best), np.cumsum(~is_best)) % 2

    errors = np.zeros((2, len(rows)))  # of fits on the best and on the poor
    for fold in (0, 1):
        held = folds[owners] == fold
        for place, group in enumerate((is_best, ~is_best)):
            fitted = group[owners] & ~held
            guesses = features[held] @ survey.ridge(features[fitted], actions[fitted])
            errors[place, held] = np.square(guesses - actions[held]).mean(1)
    floor = survey.NEGLIGIBLE * (actions.var(0).mean() + 1e-4)
    by_best, by_poor = (np.log(np.bincount(owners, own) / np.bincount(owners) + floor) for own in errors)
    # One fit may be the better by chance, on both groups. That cancels in the difference.
    leaning, against = (by_poor - by_best)[is_best], (by_poor - by_best)[~is_best]
    if not len(leaning) or not len(against):
        return None
    gap = leaning.mean() - against.mean()
    spread = np.sqrt(leaning.var() / len(leaning) + against.var() / len(against)) + 1e-9
    return Contrast(float(np.exp(leaning.mean()) - 1), float(gap / spread))

"""Whether the episodes that were cloned last cover the log's conditions."""

from dataclasses import dataclass

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.logs.fields import column_names

MOST_VALUES, MARGIN, LEAST_SHARE = 2**19, 0.05, 0.02


@dataclass(frozen=True)
class Uncovered:
    """A column in which a `share` of the log lies outside the `low` to `high` of the episodes that were cloned."""

    column: str
    share: float
    low: float
    high: float
    log_low: float
    log_high: float


def uncovered(
    dataset: Dataset, cloned: np.ndarray, episodes: np.ndarray, disturbances: np.ndarray
) -> tuple[Uncovered, ...]:
    """Return such columns, worst first.

    A disturbance counts at every step. Of the other columns, only the start is not the policy's doing.
    """
    size, random, most = dataset.spec.observation_size, np.random.default_rng(0), MOST_VALUES // dataset.rows.width
    own, steps = (dataset.rows.read(sample_rows(dataset, some, most, random)) for some in (cloned, episodes))
    starts = dataset.rows.read(dataset.offsets[episodes[:: 1 + len(episodes) // most]])
    found = []
    for column, name in enumerate(column_names(dataset.spec.fields)[:size]):
        values = (steps if disturbances[column] else starts)[:, column]
        low, high = float(own[:, column].min()), float(own[:, column].max())
        margin = MARGIN * (high - low)
        share = float(((values < low - margin) | (values > high + margin)).mean())
        if share >= LEAST_SHARE:
            found.append(Uncovered(name, share, low, high, float(values.min()), float(values.max())))
    return tuple(sorted(found, key=lambda entry: -entry.share))

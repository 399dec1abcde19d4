"""Whether the episodes that were cloned last cover the log's conditions."""

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.logs.fields import column_names

MOST_VALUES, MARGIN, LEAST_SHARE = 2**19, 0.05, 0.02


def uncovered(dataset: Dataset, cloned: np.ndarray, disturbances: np.ndarray) -> list[Json]:
    """The columns, worst first, in which a `share` of the log lies outside the `low` to `high` of what was cloned.

    A column that the actions do not move counts at every step. Of the others only the start is not the policy's doing.
    """
    size, random, most = dataset.spec.observation_size, np.random.default_rng(0), MOST_VALUES // dataset.rows.width
    everything = np.arange(len(dataset))
    own, steps = (dataset.rows.read(sample_rows(dataset, some, most, random)) for some in (cloned, everything))
    starts = dataset.rows.read(dataset.offsets[:: 1 + len(dataset) // most])
    found = []
    for column, name in enumerate(column_names(dataset.spec.fields)[:size]):
        values = (steps if disturbances[column] else starts)[:, column]
        low, high = float(own[:, column].min()), float(own[:, column].max())
        margin = MARGIN * (high - low)
        share = float(((values < low - margin) | (values > high + margin)).mean())
        if share >= LEAST_SHARE:
            whole = {"log_low": float(values.min()), "log_high": float(values.max())}
            found.append({"column": name, "share": share, "low": low, "high": high, **whole})
    return sorted(found, key=lambda entry: -entry["share"])

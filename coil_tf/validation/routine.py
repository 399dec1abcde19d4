"""What is usual in a log over time: how long a reading may stay the same, and which days of the week there are."""

import numpy as np

from coil_tf.data.dataset import Dataset

MOST_VALUES = 2**23  # of a log's last rows, that are looked at
LEAST_CHANGES = 20  # of a column, for its longest run to say what is usual
HOLD_FACTOR, LEAST_HOLD = 3, 24  # a frozen sensor stays so many times longer than ever before, and so many rows
LEAST_DAYS = 8  # in a log, before a day of the week that it lacks means something


def last_rows(dataset: Dataset) -> np.ndarray:
    return dataset.rows.read(np.arange(max(0, dataset.steps - MOST_VALUES // dataset.rows.width), dataset.steps))


def run_lengths(column: np.ndarray) -> np.ndarray:
    """Return the lengths of the runs of equal values."""
    return np.diff(np.flatnonzero(np.concatenate([[True], column[1:] != column[:-1], [True]])))


def hold_limits(dataset: Dataset) -> np.ndarray:
    """Return for how many rows each observed column may keep one value, or 0 for a flag or a setting, which may for
    any time."""
    limits = np.zeros(dataset.spec.observation_size, np.float32)
    for place, column in enumerate(last_rows(dataset).T[: len(limits)]):
        runs, is_flag = run_lengths(column), ((column == column.min()) | (column == column.max())).all()
        if len(runs) > LEAST_CHANGES and not is_flag:
            limits[place] = max(HOLD_FACTOR * runs.max(), LEAST_HOLD)
    return limits


def weekdays_of(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Return the day of the week of the stored `rows` that have one, from 0 for Monday."""
    spec = dataset.spec
    if spec.extras.clock is None or (spec.schema.clock and spec.schema.clock.elapsed):
        return np.empty(0, int)
    hours = rows[:, spec.observation_size + len(spec.extras.categories)]
    return np.asarray(hours[hours >= 0] // 24 % 7, int)


def logged_weekdays(dataset: Dataset) -> np.ndarray:
    """Flag the days of the week that a log has. All count as logged where it is too short to tell."""
    days = weekdays_of(dataset, last_rows(dataset))
    return np.bincount(days, minlength=7) > 0 if len(run_lengths(days)) >= LEAST_DAYS else np.ones(7, bool)

"""Signs, row by row, of a failed sensor or camera, or of a day never logged. Such a row is unfamiliar."""

import numpy as np

from coil_tf.schema.clock import DAY, FIRST_MONDAY, WEEK

BLANK = 3.0  # the range of a blank picture's brightness, of 255
OTHER_DAY, OTHER_RATE = "the day of the week", "the time between rows"  # among the causes of an unfamiliar row


class HoldCounter:
    """Counts for how many rows each reading of one series has kept its value. How the rows are divided among calls
    changes nothing."""

    def __init__(self, limits: np.ndarray | None) -> None:
        """`limits` has the most rows for each column, or 0 for any number."""
        self._limits = None if limits is None else np.where(limits > 0, limits, np.inf)
        self._last = np.full(0 if limits is None else len(limits), np.nan)
        self._held = np.zeros(len(self._last), np.int64)

    def frozen(self, values: np.ndarray, restarts: np.ndarray | None = None) -> np.ndarray:
        """Flag the `values` [rows, columns] that have been held too long. `restarts` flags a new series' first row."""
        if self._limits is None or not len(values):
            return np.zeros(values.shape, bool)
        if len(values) == 1 and restarts is None:  # a controller's usual call, which must be quick
            held = self._held * (values == self._last) + 1
        else:
            moved = values != np.vstack([self._last, values[:-1]])
            moved |= False if restarts is None else restarts[:, None]
            rows = np.arange(len(values))[:, None]
            held = rows + 1 - np.maximum.accumulate(np.where(moved, rows, -self._held))
        self._last, self._held = values[-1].copy(), held[-1]
        return np.asarray(held > self._limits)


def is_blank(pictures: np.ndarray) -> np.ndarray:
    """Flag those of [rows, height, width, channels] that show one colour all over."""
    return np.asarray(np.ptp(pictures, (1, 2)).max(1) <= BLANK)


def on_other_day(weekdays: np.ndarray, wall: np.ndarray | int) -> np.ndarray:
    """Flag the times, in microseconds on the wall clock, that fall on none of the flagged `weekdays`."""
    return np.asarray(weekdays[(wall - FIRST_MONDAY) % WEEK // DAY] == 0)

"""The observations before each of a table's rows, which come some at a time."""

import numpy as np


class RollingPast:
    def __init__(self, history: int, size: int) -> None:
        self._depth = history - 1
        self._before = np.zeros((self._depth, size), np.float32)  # the last rows of the call before
        self._age = -1  # how many rows of its series came before the last of them

    def of(self, observations: np.ndarray, restarts: np.ndarray) -> np.ndarray | None:
        """As `Inputs` takes it. `restarts` flags the rows that have nothing to do with those before them."""
        if not self._depth:
            return None
        rows, backs = np.arange(len(observations)), np.arange(1, self._depth + 1)
        ages = rows - np.maximum.accumulate(np.where(restarts, rows, -1 - self._age))
        series = np.concatenate([self._before, observations])
        known = (ages[:, None] >= backs)[..., None]
        past = np.concatenate([series[self._depth + rows[:, None] - backs] * known, known], -1, dtype=np.float32)
        self._before, self._age = series[-self._depth :], int(ages[-1])
        return past.reshape(len(rows), -1)

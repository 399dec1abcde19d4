"""What a controller would remember at each of a table's rows, which come some at a time."""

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
        ages = _ages(restarts, self._age)
        series = np.concatenate([self._before, observations])
        known = (ages[:, None] >= backs)[..., None]
        past = np.concatenate([series[self._depth + rows[:, None] - backs] * known, known], -1, dtype=np.float32)
        self._before, self._age = series[-self._depth :], int(ages[-1])
        return past.reshape(len(rows), -1)


class RollingChunks:
    """A policy with action chunks plans on one row, and carries that out on the next few."""

    def __init__(self, carried_out: int) -> None:
        self._carried_out, self._age = carried_out, -1
        self._planned_on: np.ndarray | None = None  # for the last row of the call before

    def of(
        self, rows: np.ndarray, past: np.ndarray | None, restarts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """For each row: the row and the past that its chunk was planned on, and its age."""
        if self._carried_out == 1:
            return rows, past, None
        ages, seen = _ages(restarts, self._age), rows if past is None else np.column_stack([rows, past])
        seen = np.concatenate([seen[:1] if self._planned_on is None else self._planned_on, seen])
        seen = seen[(np.arange(len(rows)) + 1 - ages % self._carried_out).clip(0)]
        self._planned_on, self._age = seen[-1:], int(ages[-1])
        return seen[:, : rows.shape[1]], None if past is None else seen[:, rows.shape[1] :], ages


def _ages(restarts: np.ndarray, last: int) -> np.ndarray:
    """How many rows of its series come before each. `last` is that of the row before the first."""
    rows = np.arange(len(restarts))
    return np.asarray(rows - np.maximum.accumulate(np.where(restarts, rows, -1 - last)))

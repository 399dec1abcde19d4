"""Returns that compare episodes within their own task."""

import numpy as np


def within_tasks(returns: np.ndarray, tasks: np.ndarray) -> np.ndarray:
    """Give each episode the return that its standing in its task has in the average task (quantile normalisation).

    Equal returns do not count towards a standing, so a success stands at the top however rare it is in its task.
    """
    groups = [np.flatnonzero(tasks == task) for task in np.unique(tasks)]
    if len(groups) == 1:
        return returns
    standings = np.ones(len(returns))
    for own in groups:
        ordered = np.sort(returns[own])
        worse = np.searchsorted(ordered, returns[own], "left")
        better = len(own) - np.searchsorted(ordered, returns[own], "right")
        standings[own] = 1 - better / np.maximum(worse + better, 1)
    total = sum(np.interp(standings, np.linspace(0, 1, len(own)), np.sort(returns[own])) for own in groups)
    return np.asarray(total / len(groups))

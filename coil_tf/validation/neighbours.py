"""Nearest neighbours, and the points that have none near."""

import numpy as np

MOST_POINTS = 1000
USUAL_SHARE, NOVEL_FACTOR = 0.98, 1.5  # a novel point is so many times further than this share of the known ones


def nearest(points: np.ndarray, known: np.ndarray, barred: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the place of each point's nearest among the `known`, and the distance. `barred` is [points, known]."""
    squares = np.square(known).sum(1) - 2 * points @ known.T
    if barred is not None:
        squares[barred] = np.inf
    places = squares.argmin(1)
    return places, np.linalg.norm(points - known[places], axis=1)


def novel(points: np.ndarray, known: np.ndarray, episodes: np.ndarray, least: float) -> np.ndarray:
    """Flag the points that lie much further from the `known` ones than those do from other episodes', and further
    than `least`."""
    some = slice(None, None, 1 + len(known) // MOST_POINTS)
    usual = np.quantile(nearest(known[some], known, episodes[some, None] == episodes)[1], USUAL_SHARE)
    return np.asarray(nearest(points, known)[1] > max(NOVEL_FACTOR * usual, least))

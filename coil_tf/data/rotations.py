"""Columns that hold a rotation, found from their values: angles that wrap around, and quaternions."""

import math
from typing import NamedTuple

import numpy as np

TURNS = (2 * math.pi, 360.0)
NEAR_A_TURN, LEAST_WRAPS = 0.1, 3
UNIT_TOLERANCE = 0.02  # of a quaternion's squared length
LEAST_SMOOTHNESS = 0.95  # the median size of the dot product of successive quaternions


class Angle(NamedTuple):
    column: int
    turn: float
    lowest: float  # where the log's range starts, such as -π or 0


class Quaternion(NamedTuple):
    """Four successive columns, in either order of the parts. q and -q are the same rotation."""

    column: int
    reference: tuple[float, ...]  # the log's most typical value
    has_both_signs: bool  # some rows point away from the reference


def spans_a_turn(span: float) -> float | None:
    """Return the full turn that a column with this range may cover."""
    return next((turn for turn in TURNS if abs(span / turn - 1) < 0.02), None)


def wraps_around(earlier: np.ndarray, later: np.ndarray, turn: float) -> bool:
    """Return whether the only long steps between successive values are those from one end of the turn to the other."""
    moves = np.abs(later - earlier) / turn
    wraps = int((moves > 1 - NEAR_A_TURN).sum())
    return bool(wraps >= max(LEAST_WRAPS, 0.8 * (moves > 0.5).sum()) and np.median(moves) < NEAR_A_TURN)


def find_angles(earlier: np.ndarray, later: np.ndarray) -> tuple[Angle, ...]:
    """Return the angles among the actions of successive steps. One that switches between its limits is none."""
    found = []
    for column, (before, after) in enumerate(zip(earlier.T, later.T, strict=True)):
        low, high = float(min(before.min(), after.min())), float(max(before.max(), after.max()))
        if (turn := spans_a_turn(high - low)) and wraps_around(before, after, turn):
            moves = np.abs(after - before)
            switches = np.mean(moves[moves > turn / 2] > 0.9999 * (high - low)) > 0.5
            if not switches or abs(high - low - 2 * math.pi) < 1e-3:
                usual = [start for start in (-turn / 2, 0.0) if abs(low - start) < 0.02 * turn]
                found.append(Angle(column, turn, usual[0] if usual else low))
    return tuple(found)


def find_quaternions(earlier: np.ndarray, later: np.ndarray) -> tuple[Quaternion, ...]:
    """Return the quaternions among the values of successive steps."""
    if later.shape[1] < 4:
        return ()
    squares = np.square(later, dtype=np.float64)
    misses = np.abs(np.lib.stride_tricks.sliding_window_view(squares, 4, axis=1).sum(2) - 1)
    is_unit = (misses < UNIT_TOLERANCE).mean(0) > 0.99
    found: list[Quaternion] = []
    for column in sorted(np.flatnonzero(is_unit).tolist(), key=lambda column: misses[:, column].mean()):
        if all(abs(column - other.column) >= 4 for other in found):
            own = _as_quaternion(column, earlier[:, column : column + 4], later[:, column : column + 4])
            found += [own] if own else []
    return tuple(sorted(found))


def _as_quaternion(column: int, earlier: np.ndarray, later: np.ndarray) -> Quaternion | None:
    """Flags, or a direction beside small numbers, have unit length too, and there the sign matters."""
    squares, dots = np.square(later, dtype=np.float64), (earlier * later).sum(1)
    largest = squares[:, squares.mean(0).argmax()]
    others = squares.sum(1) - largest
    is_tied = np.cov(largest, others)[0, 1] < -0.5 * largest.std() * others.std() < 0  # as one grows, the rest shrink
    if not is_tied or np.isin(later, (-1, 0, 1)).all() or np.median(np.abs(dots)) < LEAST_SMOOTHNESS:
        return None
    reference = np.linalg.eigh(later.T.astype(np.float64) @ later)[1][:, -1]
    reference *= 1 if np.median(later @ reference) >= 0 else -1
    has_both_signs = bool((later @ reference < 0).any())
    flips = (dots < -LEAST_SMOOTHNESS).sum() >= max(1, 0.8 * (dots < 0).sum())
    needs_all = squares.mean(0).min() > 10 * np.abs(squares.sum(1) - 1).mean() + 1e-9
    if has_both_signs and not flips and not needs_all:
        return None
    return Quaternion(column, tuple(reference.tolist()), has_both_signs)


def align(values: np.ndarray, quaternions: tuple[Quaternion, ...], references: np.ndarray | None = None) -> None:
    """Give each quaternion, in place, the sign that is nearer to the same row of `references`, or else to its own."""
    for column, reference, _ in quaternions:
        own = values[:, column : column + 4]
        own[(own * (reference if references is None else references[:, column : column + 4])).sum(1) < 0] *= -1

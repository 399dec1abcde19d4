"""Where a column's real values end and its outliers begin.

An outlier is set apart from all the rest by an empty interval, measured in ranges of the rest. A tail that thins out
gradually has no such interval, so it is kept however far it reaches.
"""

import collections
import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coil_tf.logs.arrays import BLOCK_VALUES
from coil_tf.schema.imputer import FLOAT32_MAX, HUGE, INTEGER_ENDS, is_sentinel

SAMPLE_ROWS, SAMPLE_VALUES = 20_000, 2**21
TAIL_SHARE = 0.005  # on each side; anything more common is no spike
FEWEST_FOR_SPIKES, FEWEST_FOR_SENTINELS = 100, 10
LONGEST_SPIKE = 3  # rows
CODE_SHARE = 0.05
# The empty interval that makes an outlier of:
SENTINEL_RANGES = 3
SPIKE_RANGES = 10  # a short spike in a smooth signal
ROUGH_RANGES = 30  # a short spike in a rough one
LASTING_RANGES = 100  # values that last
HEAVY_RANGES = 1000  # anything in a cost, or in a column with a heavy tail


class Nature(enum.Enum):
    SIGNAL = enum.auto()  # a measurement or a command in a time series
    FEATURE = enum.auto()  # one in any other log, where a frequent 999 may mean "out of sight"
    COST = enum.auto()  # a large one may well be real
    REWARD = enum.auto()  # any is real, even -9999 for a crash
    CODE = enum.auto()  # the index of a word


@dataclass(frozen=True)
class Findings:
    """Each has a last axis of columns."""

    usual: np.ndarray
    fences: np.ndarray
    medians: np.ndarray  # of the real values
    dirty: np.ndarray  # whether there are gaps or outliers
    empty: np.ndarray
    ranges: np.ndarray  # of the real values
    extremes: np.ndarray  # a value that is kept although it stands apart, or NaN


@dataclass
class _Column:
    low: float  # the range without the outliers
    high: float
    median: float
    smooth: bool
    sparse: bool  # nearly always one value
    count: int
    outliers: np.ndarray
    places: np.ndarray  # of the outliers
    sentinels: collections.Counter[float]  # those outside the range, which are not among the outliers


def survey(read: Callable[[np.ndarray], np.ndarray], rows: int, natures: Sequence[Nature]) -> Findings:
    """`read` gives the values at any of `rows` places, which are in order of time."""
    width = len(natures)
    bulk_low, medians, bulk_high, smooth = _bulk(read, rows, width)
    inner_low, inner_high = 2 * bulk_low - bulk_high, 2 * bulk_high - bulk_low
    lows, highs, missing = bulk_low.copy(), bulk_high.copy(), np.zeros(width, np.int64)
    outliers: dict[int, list[tuple[np.ndarray, np.ndarray]]] = collections.defaultdict(list)
    sentinels: dict[int, collections.Counter[float]] = collections.defaultdict(collections.Counter)
    step = max(1, BLOCK_VALUES // width)
    for start in range(0, rows, step):
        values = read(np.arange(start, min(start + step, rows)))
        missing += np.bincount(np.flatnonzero(np.isnan(values)) % width, minlength=width)
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        for column in np.flatnonzero((least < inner_low) | (most > inner_high)).tolist():
            own = values[:, column]
            outside = (own < inner_low[column]) | (own > inner_high[column])
            places = np.flatnonzero(outside)
            coded = is_sentinel(own[places])
            codes, counts = np.unique(own[places[coded]], return_counts=True)
            sentinels[column].update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
            outliers[column].append((own[places[~coded]], start + places[~coded]))
            inside = np.where(outside, np.nan, own)
            least[column], most[column] = np.fmin.reduce(inside), np.fmax.reduce(inside)
        lows, highs = np.fmin(lows, least), np.fmax(highs, most)

    usual, fences, ranges = np.empty((3, 2, width))
    found = Findings(usual, fences, medians, missing > 0, missing == rows, ranges, np.empty(width))
    for index, nature in enumerate(natures):
        far, places = map(np.concatenate, zip(*outliers[index] or [(np.empty(0), np.empty(0))], strict=True))
        sparse, count = bulk_low[index] == bulk_high[index], rows - missing[index]
        seen = _Column(
            lows[index], highs[index], medians[index], smooth[index], sparse, count, far, places, sentinels[index]
        )
        ranges[:, index], usual[:, index], fences[:, index], is_outlier, found.extremes[index] = _judge(seen, nature)
        found.dirty[index] |= is_outlier
        dead = lows[index] == highs[index] < 0 and not len(far) and is_sentinel(lows[index : index + 1])[0]
        found.empty[index] |= dead and nature is Nature.SIGNAL
    return found


def _bulk(read: Callable[[np.ndarray], np.ndarray], rows: int, width: int) -> np.ndarray:
    """From a sample: each column's low end, median and high end, and whether it moves little from row to row."""
    size = min(rows, SAMPLE_ROWS, max(FEWEST_FOR_SPIKES, SAMPLE_VALUES // width))
    places = np.sort(np.random.default_rng(0).choice(rows, size, replace=False))
    sample, following = read(places), read(np.minimum(places + 1, rows - 1))
    result = np.zeros((4, width))
    for column in range(width):
        values = sample[:, column].astype(np.float64)
        real = np.isfinite(values) & ~is_sentinel(values)
        ordered = np.sort(values[real] if real.any() else values[np.abs(values) < HUGE])
        if len(ordered):
            tail = int(np.ceil(TAIL_SHARE * len(ordered))) if len(ordered) >= FEWEST_FOR_SPIKES else 0
            low, median, high = ordered[[tail, len(ordered) // 2, -1 - tail]]
            small_moves = np.abs(following[real, column] - values[real]) <= (high - low) / 10
            result[:, column] = low, median, high, small_moves.sum() > 0.6 * len(small_moves)
    return result


def _judge(column: _Column, nature: Nature) -> tuple[tuple[float, float], np.ndarray, np.ndarray, bool, float]:
    """The real range, the usual one, the fences, whether anything lies beyond them, and a kept extreme."""
    ranges = _ranges(column, nature)
    low, high = _reach(column, ranges)
    spikes = (column.outliers < low) | (column.outliers > high)
    if ranges < LASTING_RANGES and _last_long(column.places[spikes]):
        ranges = LASTING_RANGES
        low, high = _reach(column, ranges)
        spikes = (column.outliers < low) | (column.outliers > high)
    is_outlier = bool(spikes.any())
    for value in sorted(column.sentinels, key=abs):
        apart = max(low - value, value - high) > SENTINEL_RANGES * _scale(low, high)
        if abs(value) > FLOAT32_MAX or (apart and not _may_be_meant(value, column, nature, high - low)):
            is_outlier = True
        else:
            low, high = min(low, value), max(high, value)
    near_low, near_high = _reach(column, SENTINEL_RANGES)
    extreme = np.nan
    if not column.sparse and ranges != HEAVY_RANGES and nature is not Nature.CODE:
        apart_low, apart_high = near_low - low, high - near_high
        if max(apart_low, apart_high) > SENTINEL_RANGES * (near_high - near_low):
            extreme = low if apart_low > apart_high else high
    usual = _widened(low, high, SENTINEL_RANGES * _scale(low, high))
    # A column that never moved says nothing of how far it can.
    fences = _widened(low, high, ranges * (high - low) if high > low else np.inf)
    if column.count < FEWEST_FOR_SPIKES or not np.isfinite(ranges):
        fences = _widened(low, high, np.inf)
    return (low, high), np.clip(usual, *fences), fences, is_outlier, extreme


def _ranges(column: _Column, nature: Nature) -> float:
    if nature in (Nature.REWARD, Nature.CODE) or column.sparse or column.count < FEWEST_FOR_SPIKES:
        return np.inf
    low, high = _reach(column, SENTINEL_RANGES)
    heavy = ((column.outliers >= low) & (column.outliers <= high)).sum() > max(2, column.count / 5000)
    if heavy or nature is Nature.COST:
        return HEAVY_RANGES
    return SPIKE_RANGES if column.smooth else ROUGH_RANGES


def _reach(column: _Column, ranges: float) -> tuple[float, float]:
    """The range, grown over every outlier that is no more than `ranges` of it away."""
    low, high = float(column.low), float(column.high)
    while True:
        margin = ranges * (high - low) if np.isfinite(ranges) else np.inf
        near = column.outliers[(column.outliers >= low - margin) & (column.outliers <= high + margin)]
        grown = min(low, float(near.min(initial=np.inf))), max(high, float(near.max(initial=-np.inf)))
        if grown == (low, high):
            return grown
        low, high = grown


def _last_long(places: np.ndarray) -> bool:
    return bool((places[LONGEST_SPIKE:] - places[:-LONGEST_SPIKE] == LONGEST_SPIKE).any())


def _may_be_meant(sentinel: float, column: _Column, nature: Nature, spread: float) -> bool:
    if nature is Nature.CODE:
        return True
    if abs(sentinel) >= HUGE:
        return False
    if column.count < FEWEST_FOR_SENTINELS:
        return True
    if np.float32(abs(sentinel)) in np.array(INTEGER_ENDS, np.float32):
        return False
    frequent = column.sentinels[sentinel] > CODE_SHARE * column.count
    only_event = sentinel > 0 and not spread and not column.median
    return nature is Nature.REWARD or only_event or (nature is Nature.FEATURE and frequent)


def _scale(low: float, high: float) -> float:
    return high - low or abs(high)


def _widened(low: float, high: float, margin: float) -> np.ndarray:
    return np.clip([low - margin, high + margin], -FLOAT32_MAX, FLOAT32_MAX)

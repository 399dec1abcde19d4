"""Gaps and outliers in numbers, bridged from earlier values only: in training, in `predict` and in a controller."""

from dataclasses import dataclass

import numpy as np

from coil_tf.base.files import Json

FLOAT32_MAX = float(np.finfo(np.float32).max)
# What instruments and databases write for "no value": rows of nines, and the ends of integer types.
NINES = (999, 9999, 99999, 999999, 9999999, 99999999, 999999999, 999.9, 999.99, 9999.9, 9999.99, 99999.9, 999.25)
INTEGER_ENDS = (32767, 32768, 65535, 3276.7, 3276.8, 6553.5, 327.67, 327.68, 655.35, 2**31, 2**32, 2**63)
HUGE = 1e30  # and anything larger, such as the end of float32
SENTINELS = np.sort(np.array([99, 99.9, 99.99, *NINES, *INTEGER_ENDS, HUGE], np.float32))  # with either sign


def is_sentinel(values: np.ndarray) -> np.ndarray:
    sizes = np.minimum(np.abs(values), HUGE).astype(np.float32)
    listed = SENTINELS[np.searchsorted(SENTINELS[:-1], sizes)] == sizes
    return np.asarray(listed & ((values < 0) | (sizes > 100)))  # 99 is an ordinary number, and -99 is not


@dataclass(frozen=True, eq=False)
class Rules:
    """A value is an outlier outside its column's `fences`; a sentinel is one outside `usual` already."""

    usual: np.ndarray  # [low and high, columns]
    fences: np.ndarray  # likewise, and no narrower
    longest_gap: float  # in rows

    @classmethod
    def from_json(cls, content: Json) -> "Rules":
        usual, fences = (np.array(content[name], np.float64).reshape(2, -1) for name in ("usual", "fences"))
        return cls(usual, fences, int(content["longest_gap"]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rules) and self.to_json() == other.to_json()

    def to_json(self) -> Json:
        return {"usual": self.usual.tolist(), "fences": self.fences.tolist(), "longest_gap": int(self.longest_gap)}

    def of_columns(self, columns: np.ndarray) -> "Rules":
        return Rules(self.usual[:, columns], self.fences[:, columns], self.longest_gap)


@dataclass
class Bridged:
    """Each has the shape of what was bridged."""

    values: np.ndarray
    gaps: np.ndarray  # outliers too
    outliers: np.ndarray
    lost: np.ndarray  # nothing came before, or it came too long ago


class Imputer:
    """Takes one series' observations in order, any number of rows at a time. How they are divided changes nothing."""

    def __init__(self, rules: Rules | None, size: int) -> None:
        """Without rules, only what is not finite is a gap."""
        anything = np.repeat([[-FLOAT32_MAX], [FLOAT32_MAX]], size, axis=1)
        self._rules = rules or Rules(anything, anything, np.inf)
        self._low, self._high = self._rules.usual
        self._last = np.full(size, np.nan)
        self._ages = np.zeros(size, np.int64)  # rows since each of the last values

    def __call__(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For [rows, size] with NaN for gaps: the bridged values, and for each row whether it can be trusted.

        A row cannot if it had an outlier, or a gap that has lasted too long. NaN stays where nothing came before.
        """
        values = np.array(observations, np.float64)
        if len(values) == 1 and not ((values < self._low) | (values > self._high)).any():
            # A controller's usual call, which must be quick.
            gaps = np.isnan(values[0])
            self._last, self._ages = np.where(gaps, self._last, values[0]), (self._ages + 1) * gaps
            lost = np.isnan(self._last) | (self._ages > self._rules.longest_gap)
            return self._last[None].copy(), np.array([not lost.any()])
        bridged = self.in_detail(values)
        return bridged.values, ~(bridged.outliers | bridged.lost).any(1)

    def in_detail(self, values: np.ndarray, restarts: np.ndarray | None = None) -> Bridged:
        """Bridges `values` in place. `restarts` flags the rows that have nothing to do with those before them."""
        result = Bridged(values, *np.zeros((3, *values.shape), bool))
        if not len(values):
            return result
        rows = np.arange(len(values))
        starts = None if restarts is None else np.maximum.accumulate(np.where(restarts, rows, -1))
        unusual = np.flatnonzero(~((values >= self._low) & (values <= self._high)))
        unusual_rows, unusual_columns = np.divmod(unusual, values.shape[1])
        ages = np.zeros_like(self._ages)
        for column in np.unique(unusual_columns):
            suspects = unusual_rows[unusual_columns == column]
            found, (low, high) = values[suspects, column], self._rules.fences[:, column]
            outliers = (found < low) | (found > high) | is_sentinel(found)
            gaps = suspects[outliers | np.isnan(found)]
            if not len(gaps):
                continue
            # For each gap, the row before its run of gaps; -1 stands for the last row of the call before.
            sources = np.maximum.accumulate(np.where(np.diff(gaps, prepend=-2) > 1, gaps - 1, -1))
            held = np.where(sources < 0, self._last[column], values[sources, column])
            if starts is not None:
                held[sources < starts[gaps]] = np.nan
            age = gaps - sources + np.where(sources < 0, self._ages[column], 0)
            values[gaps, column] = held
            result.gaps[gaps, column] = True
            result.outliers[suspects, column] = outliers
            result.lost[gaps, column] = np.isnan(held) | (age > self._rules.longest_gap)
            ages[column] = age[-1] if gaps[-1] == rows[-1] else 0
        self._last[:], self._ages = values[-1], ages
        return result

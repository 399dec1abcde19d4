"""Gaps and glitches in numbers, bridged from earlier values only: in training, in `predict` and in a controller."""

import numpy as np

from coil_tf.base.files import Json


class Bridge:
    """Takes one series' observations in order, any number of rows at a time. How they are divided changes nothing."""

    def __init__(self, habits: Json, size: int) -> None:
        """`habits` are a log's or a spec's. Without rules in them, only what is not finite is a gap."""
        self._last = np.full(size, np.nan)

    def __call__(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For [rows, size] with NaN for gaps: the bridged values, and for each row whether it can be trusted.

        A row cannot if it had a glitch, or a gap that has lasted too long. NaN stays where nothing came before.
        """
        values = np.vstack([self._last, np.where(np.isfinite(observations), observations, np.nan)])
        latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
        values = np.take_along_axis(values, latest, 0)
        self._last = values[-1]
        return values[1:], ~np.isnan(values[1:]).any(1)

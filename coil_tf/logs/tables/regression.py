"""Small least-squares fits, which say whether one of a table's columns follows from others."""

import numpy as np

TAIL, KNOTS = 0.005, 6
FEWEST_ROWS_A_FEATURE = 3
LEAST_LEFT = 0.1  # of the variance


def without_tails(values: np.ndarray) -> np.ndarray:
    """Clip a column to its bulk, so that outliers do not decide a fit. Gaps stay NaN."""
    known = values[np.isfinite(values)]
    return np.clip(values, *np.quantile(known, [TAIL, 1 - TAIL])) if len(known) else values


def hinges(columns: np.ndarray) -> np.ndarray:
    """Return features whose sums are piecewise linear in each of the columns."""
    features = [np.empty((len(columns), 0))]
    for values in map(without_tails, columns.T.astype(np.float64)):
        if len(known := values[np.isfinite(values)]):
            knots = np.unique(np.quantile(known, np.arange(KNOTS) / KNOTS))
            features.append(np.maximum(values[:, None] - knots, 0))
    return np.hstack(features)


def gain(known: np.ndarray, features: np.ndarray, values: np.ndarray) -> float:
    """Return the share that `features` explain of what the `known` ones leave, if they leave anything to speak of."""
    without = explained(known, values)
    return (explained(np.hstack([known, features]), values) - without) / max(1 - without, LEAST_LEFT)


def explained(features: np.ndarray, values: np.ndarray) -> float:
    """Return the adjusted R² of a linear fit, on the rows without gaps. It is 0 where those are too few."""
    known = np.isfinite(values) & np.isfinite(features).all(1)
    if known.sum() <= FEWEST_ROWS_A_FEATURE * (features.shape[1] + 1) or not np.ptp(values[known]):
        return 0.0
    features, values = features[known] - features[known].mean(0), values[known] - values[known].mean()
    weights, _, rank, _ = np.linalg.lstsq(features, values, rcond=None)
    return float(1 - np.square(values - features @ weights).sum() / (len(values) - rank - 1) / values.var(ddof=1))

"""Amounts that were logged on a scale from -1 to 1, as RLlib and Stable-Baselines3's replay buffers keep them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from coil_tf.base.errors import CoilError
from coil_tf.data.spaces import ActionColumn
from coil_tf.logs.log import Block, Hint, Log
from coil_tf.logs.options import ReadOptions

SLACK = 1e-5  # of float32
FILLED = 0.98  # of a range, which a log on another scale would not fit so closely by chance
NEARLY_FILLED = 0.9
FARTHEST_MEAN = 5.0  # a Gaussian policy overshoots ±1, but not by more than this on average
BOUNDS = "--env, or --action-low and --action-high"


def settle_scale(log: Log, options: ReadOptions, space: list[ActionColumn]) -> None:
    """Once the bounds are settled. No file records its scale, so without the option the values must tell."""
    if options.action_scale == "raw":
        return
    amounts = np.array([not log.labels and name not in log.choices_by_name for name in log.action_names])
    if options.action_scale and not amounts.any():
        raise CoilError(
            "--action-scale normalized is for continuous actions, but these are discrete; "
            "leave it out, or pass --action-type continuous"
        )
    if log.bounds is None or not amounts.any():
        return
    low, high = log.bounds
    if space and np.isfinite([(column.low, column.high) for column in space]).any():
        low, high = np.array([(column.low, column.high) for column in space]).T  # options only narrow these
    columns = amounts & _bounded(log.action_names, low, high)
    if not columns.any():
        if options.action_scale:
            raise CoilError(f"--action-scale normalized needs the bounds to scale the actions to; pass {BOUNDS}")
        if log.scaled_actions and not space:
            _warn_without_bounds(log, amounts)
        return
    low, high = low[columns], high[columns]
    if (low == -1).all() and (high == 1).all():
        return
    if options.action_scale:
        _warn_of_clipping(log, columns)
        _rescale(log, columns, low, high)
        log.notes.append("Rescaled the actions from ±1 to their bounds.")
    elif not log.scaled_actions:
        if _fills_unit_range(log, columns):
            log.warnings.append(
                "The actions run from -1 to 1, though their bounds are others. If they were logged on that scale, as "
                "in a Stable-Baselines3 replay buffer, pass --action-scale normalized; if not, raw."
            )
    elif _look_scaled(_Survey.of(log, columns), low, high, log.scaled_actions):
        _rescale(log, columns, low, high)
        log.notes.append(
            "RLlib logs actions on a scale of ±1, so they were rescaled to their bounds; --action-scale raw keeps them."
        )
    else:
        log.notes.append("The actions do not look scaled to ±1, so they were kept; --action-scale overrides that.")


@dataclasses.dataclass(frozen=True)
class _Survey:
    least: np.ndarray
    most: np.ndarray
    mean_size: np.ndarray

    @classmethod
    def of(cls, log: Log, columns: np.ndarray) -> "_Survey":
        values = np.concatenate([block.actions[:, columns] for block in log.blocks()])  # RLlib's are in memory anyway
        return cls(values.min(0), values.max(0), np.abs(values).mean(0))

    def within(self, low: np.ndarray | float, high: np.ndarray | float) -> bool:
        slack = SLACK * (high - low)
        return bool((self.least >= low - slack).all() and (self.most <= high + slack).all())


def _bounded(names: tuple[str, ...], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """As in RLlib, a vector is scaled only if all of it has bounds."""
    vectors = np.array([name.split("[")[0] for name in names])
    return ~np.isin(vectors, vectors[~((low > -1e30) & (high < 1e30))])


def _look_scaled(values: _Survey, low: np.ndarray, high: np.ndarray, hint: Hint) -> bool:
    inside = values.within(low, high)
    if inside and (values.most - values.least >= FILLED * (high - low)).all():
        return False
    if inside and hint is Hint.POSSIBLE and (low >= -1).all() and (high <= 1).all():
        return False
    if values.within(-1.0, 1.0):
        return True
    # Without a policy's traces, only values that the bounds cannot hold speak for another scale.
    beyond = max(np.max(low - values.least), np.max(values.most - high))
    overshoots = hint is Hint.USUAL or beyond > np.max(np.maximum(-values.least, values.most)) - 1
    return bool(overshoots and values.mean_size.max() <= FARTHEST_MEAN)


def _warn_without_bounds(log: Log, amounts: np.ndarray) -> None:
    values = _Survey.of(log, amounts)
    if values.within(-1.0, 1.0) or (log.scaled_actions is Hint.USUAL and values.mean_size.max() <= FARTHEST_MEAN):
        log.warnings.append(
            "RLlib logs actions on a scale of ±1, and the policy will answer on it. For the environment's own units, "
            f"read the log with {BOUNDS}; if it is in those already, with --action-scale raw."
        )


def _warn_of_clipping(log: Log, columns: np.ndarray) -> None:
    """Rescaling clips, so the store will count nothing as outside the bounds. Only RLlib's policies overshoot."""
    largest = max((np.abs(block.actions[:, columns]).max() for block in log.blocks()), default=0.0)
    if largest > 1 + SLACK and log.scaled_actions is not Hint.USUAL:
        log.warnings.append(
            f"The actions reach a size of {largest:.4g}, and all beyond ±1 were clipped. If they were not logged on "
            "that scale, leave out --action-scale."
        )


def _fills_unit_range(log: Log, columns: np.ndarray) -> bool:
    least, most = np.inf, -np.inf
    for block in log.blocks():
        values = block.actions[:, columns]
        least, most = np.minimum(least, values.min(0)), np.maximum(most, values.max(0))
        if not np.abs(values).max() <= 1 + SLACK:
            return False
    return bool(np.all(most - least >= 2 * NEARLY_FILLED))


def _rescale(log: Log, columns: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    source = log.blocks

    def blocks() -> Iterator[Block]:
        for block in source():
            actions = block.actions.astype(np.float64)
            logged = actions[:, columns]
            scaled = np.clip(low + (logged + 1) * (high - low) / 2, low, high)
            actions[:, columns] = np.where(np.isfinite(logged), scaled, logged)  # the store names the rest
            yield dataclasses.replace(block, actions=actions)

    log.blocks = blocks

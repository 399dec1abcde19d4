"""What a log cannot teach, found before training."""

import logging
from collections import OrderedDict
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coil_tf.data.dataset import Dataset
from coil_tf.validation import activity, hidden, rewards, timing
from coil_tf.validation.change import Change, find_change, report_change
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import reward_name, sample_transitions

__all__ = ["Finding", "Kind", "check_log", "current_episodes", "log_findings"]

logger = logging.getLogger(__name__)

MOST_CACHED = 16


class _Checked(NamedTuple):
    change: Change | None
    others: tuple[Finding, ...]


_cache: OrderedDict[tuple[object, ...], _Checked] = OrderedDict()


def check_log(dataset: Dataset, whole: bool = False) -> tuple[Finding, ...]:
    """Return what is wrong with a log, the harmful first. The same log always gives the same findings.

    A change of plant does no harm to a policy that keeps to `current_episodes`. `whole` says that it does not.
    """
    checked = _checked(dataset)
    change = [report_change(dataset, checked.change, whole)] if checked.change else []
    return tuple(sorted([*change, *checked.others], key=lambda finding: not finding.harmful))


def current_episodes(dataset: Dataset) -> np.ndarray:
    """Return the episodes since the last change of plant, or all if there was none or too few have followed it."""
    change = _checked(dataset).change
    return np.sort(change.since) if change and change.leaves_enough else np.arange(len(dataset))


def log_findings(dataset: Dataset, whole: bool = False) -> None:
    for finding in check_log(dataset, whole):
        logger.warning("%s", finding.sentence)


def _checked(dataset: Dataset) -> _Checked:
    # The checksum leaves out the times, and how the rewards are named.
    key = (dataset.checksum, hash(tuple(dataset.start_times or ())), reward_name(dataset))
    if key not in _cache:
        _cache[key] = _check(dataset)
        if len(_cache) > MOST_CACHED:
            _cache.popitem(last=False)
    return _cache[key]


@threadpool_limits.wrap(1, "blas")  # the products are small, and on a busy machine more threads only spin
def _check(dataset: Dataset) -> _Checked:
    idle = activity.idle_episodes(dataset)
    running = np.flatnonzero(~idle)
    change = find_change(dataset, running)
    episodes = np.sort(change.since) if change and change.leaves_enough else running
    steps = sample_transitions(dataset, episodes)
    echoes = timing.find_echoes(dataset, steps)
    steps = steps.without([echo.column for echo in echoes])
    # Each of these three faults would show as the later ones too.
    shift = timing.find_shift(steps)
    misplaced = timing.report_echoes(dataset, echoes)
    if shift and not (misplaced and shift is timing.Shift.EARLY_OR_DELAYED):
        misplaced = timing.report_shift(dataset, shift)
    found = [
        activity.check_idle(dataset, idle),
        misplaced or hidden.check_hidden(dataset, episodes),
        activity.check_variation(dataset, episodes, idle, steps),
        rewards.check_rewards(dataset, episodes),
    ]
    return _Checked(change, tuple(finding for finding in found if finding))

"""What a log cannot teach, found before training."""

import logging
from collections import OrderedDict

import numpy as np
from threadpoolctl import threadpool_limits

from coil_tf.data.dataset import Dataset
from coil_tf.validation import activity, rewards, timing
from coil_tf.validation.findings import Finding, Kind
from coil_tf.validation.transitions import sample_transitions

__all__ = ["Finding", "Kind", "check_log", "log_findings"]

logger = logging.getLogger(__name__)

MOST_CACHED = 16
_cache: OrderedDict[tuple[str, ...], tuple[Finding, ...]] = OrderedDict()


def check_log(dataset: Dataset) -> tuple[Finding, ...]:
    """Return what is wrong with a log, the harmful first. The same log always gives the same findings."""
    key = (dataset.checksum, repr(dataset.spec.schema.named("reward", "cost")), repr(dataset.costs))
    if key not in _cache:
        _cache[key] = _check(dataset)
        if len(_cache) > MOST_CACHED:
            _cache.popitem(last=False)
    return _cache[key]


def log_findings(dataset: Dataset) -> None:
    for finding in check_log(dataset):
        logger.warning("%s", finding.sentence)


@threadpool_limits.wrap(1, "blas")  # the products are small, and on a busy machine more threads only spin
def _check(dataset: Dataset) -> tuple[Finding, ...]:
    idle = activity.idle_episodes(dataset)
    episodes = np.flatnonzero(~idle)
    steps = sample_transitions(dataset, episodes)
    echoes = timing.find_echoes(dataset, steps)
    steps = steps.without([echo.column for echo in echoes])
    shift = timing.rows_out(steps)
    found = [
        activity.check_idle(dataset, idle),
        timing.report_shift(dataset, shift) or timing.report_echoes(dataset, echoes),
        activity.check_variation(dataset, episodes, idle, steps),
        rewards.check_rewards(dataset, episodes),
    ]
    return tuple(sorted((finding for finding in found if finding), key=lambda finding: not finding.harmful))

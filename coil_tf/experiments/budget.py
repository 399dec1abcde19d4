"""How long SAC collects where the user does not say, and whether that was long enough."""

import numpy as np

from coil_tf.data.spec import Spec

LEAST_STEPS, MOST_STEPS = 10_000, 300_000
EPISODES_A_PAIR = 25
LEAST_RISE = 0.1  # of all that was gained


def sac_steps(spec: Spec, episode_steps: int) -> int:
    """There is more to learn with each pair of an observed value and an action, and with longer episodes.

    Stopping where returns level off would not do: a walker stands still for a long while before it walks.
    """
    steps = EPISODES_A_PAIR * spec.observation_size * spec.action_size * episode_steps
    return min(max(steps, LEAST_STEPS), MOST_STEPS)


def unfinished_learning(returns: np.ndarray, lengths: np.ndarray) -> str | None:
    """A sign that more steps are needed, from the returns in each quarter of the steps."""
    quarter = 4 * (np.cumsum(lengths) - lengths) // lengths.sum()
    first, third, last = (returns[quarter == index] for index in (0, 2, 3))
    if min(len(first), len(third), len(last)) < 2:
        return None
    if not _rose(first, last, 0.0):
        return "SAC's returns had not risen"
    if _rose(third, last, LEAST_RISE * (last.mean() - first.mean())):
        return "SAC's returns were still rising"
    return None


def _rose(before: np.ndarray, after: np.ndarray, least: float) -> bool:
    error = np.sqrt(before.var(ddof=1) / len(before) + after.var(ddof=1) / len(after))
    return bool(after.mean() - before.mean() > max(2 * error, least))

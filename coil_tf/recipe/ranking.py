"""How the recipe ranks a log's episodes, from the diagnostics."""

from dataclasses import dataclass

import numpy as np

from coil_tf.curriculum.elite import best_first, elite
from coil_tf.data.dataset import Dataset
from coil_tf.diagnostics.context import context_baseline
from coil_tf.diagnostics.disturbances import find_disturbances
from coil_tf.diagnostics.episodes import contrast, reached_goal
from coil_tf.diagnostics.regression import rank_correlation
from coil_tf.hyperparameters import Hyperparameters


@dataclass(frozen=True)
class Ranking:
    returns: np.ndarray  # what the curriculum filters by, for each episode of the log
    elite: np.ndarray
    disturbances: np.ndarray  # a flag for each standardised input
    by_context: bool = False  # the returns are adjusted by a context baseline
    by_goal: bool = False  # summed rewards favour slow episodes, so reaching the goal is all that counts
    distinct: bool = False  # the best episodes act unlike the poor ones
    typical: np.ndarray | None = None  # with a context baseline, each episode's usual return under its conditions

    def sentence(self) -> str:
        if self.by_goal:
            return "Episodes end on reaching a goal, and summed rewards favour slow ones, so all that reach it count."
        context = "; starts and disturbances move the outcome, so each is ranked by what it did beyond those"
        likeness = "unlike" if self.distinct else "much like"
        return f"The best episodes act {likeness} the poor ones{context if self.by_context else ''}."


def rank_episodes(dataset: Dataset, episodes: np.ndarray, hyper: Hyperparameters, by_context: bool | None) -> Ranking:
    """`by_context` is None to decide from the log."""
    returns, disturbances = dataset.fair_returns, find_disturbances(dataset, episodes, hyper.controlled_gain)
    assert returns is not None
    reached = goal_reached(dataset, episodes, hyper)
    if not by_context and reached is not None:
        own = episodes[reached[episodes]]
        if rank_correlation(dataset.lengths[own], returns[own]) > hyper.slowness_correlation:
            return Ranking(reached.astype(float), own, disturbances, by_goal=True)
    typical = None
    if by_context is not False and len(episodes) >= hyper.least_episodes:
        baseline = context_baseline(dataset, episodes, returns, disturbances)
        is_clear = baseline.correlation > hyper.context_correlation and baseline.standard_errors > hyper.chance_errors
        by_context = by_context or is_clear
        returns, typical = (baseline.adjusted, baseline.typical) if by_context else (returns, None)
    else:
        by_context = False
    best = elite(returns, dataset.lengths, episodes, hyper, hyper.broad_elite if by_context else 0)
    poor = np.setdiff1d(best_first(returns, episodes)[len(episodes) // 2 :], best)
    difference = contrast(dataset, best, poor)
    distinct = difference is not None and difference > hyper.least_contrast
    if difference is not None and not distinct:  # the very best were partly lucky, so more is better than fewer
        best = elite(returns, dataset.lengths, episodes, hyper, hyper.broad_elite)
    return Ranking(returns, best, disturbances, by_context, distinct=distinct, typical=typical)


def goal_reached(dataset: Dataset, episodes: np.ndarray, hyper: Hyperparameters) -> np.ndarray | None:
    """Return a flag for each episode of the log, if most of `episodes` end at a goal."""
    if not dataset.has_step_rewards or len(episodes) < hyper.least_episodes:
        return None
    reached = reached_goal(dataset, episodes, hyper.near_goal)
    return reached if reached[episodes].mean() > 0.5 else None

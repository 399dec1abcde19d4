"""A look at the log, from which the default recipe takes its settings."""

from dataclasses import dataclass

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import standardised
from coil_tf.curriculum.elite import LEAST_STEPS, best_first, elite
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows

PROBE_ROWS = 8000
COVERING_SHARE, COVERING_EPISODES = 0.25, 250
LUCKY_SHARE = 0.1
LEAST_SKILL = 0.25  # the share of the error that knowing the best episodes must save
WELL_EXPLAINED = 0.1  # below it, a small log can be cloned whole
NEAR_THE_GOAL, BY_LENGTH = 0.8, 0.5  # of the rewards' range; the rank correlation of returns with lengths
STARTS_AT_ONCE = 1024


@dataclass
class Appraisal:
    merit: np.ndarray  # each episode's return, or what it is worth given its start
    finalists: np.ndarray
    by_start: bool = False
    one_policy: bool = False
    by_goal: bool = False

    def sentence(self) -> str:
        if self.by_goal:
            return "Episodes end on reaching a goal, and summed rewards favour slow ones, so all that reach it count."
        likeness = "much like" if self.one_policy else "unlike"
        sentence = f"The best episodes act {likeness} the poor ones"
        if self.by_start:
            sentence += "; returns depend on the start, so each is judged against those that began like it"
        return f"{sentence}."


def appraise(dataset: Dataset, episodes: np.ndarray, by_start: bool | None) -> Appraisal:
    """`by_start` is None to decide from the data."""
    returns = dataset.fair_returns
    assert returns is not None
    if not by_start and (reached := _reached_the_goal(dataset, episodes)) is not None:
        return Appraisal(reached.astype(float), episodes[reached[episodes]], by_goal=True)
    reference = episodes[survey.reference_episodes(len(episodes))]
    starts = standardised(dataset, dataset.offsets[reference])[0]
    if by_start is None:
        by_start = survey.start_decides(starts, returns[reference])
    by_start = by_start and len(reference) >= 10
    merit, least = returns, 0
    if by_start:
        merit = _merit_by_start(dataset, returns, reference, starts)
        least = min(round(COVERING_SHARE * len(episodes)), COVERING_EPISODES)
    finalists = elite(merit, dataset.lengths, episodes, least)
    worse_half = np.setdiff1d(best_first(merit, episodes)[len(episodes) // 2 :], finalists)
    own, others = _unexplained(dataset, finalists, worse_half)
    one_policy = own > (1 - LEAST_SKILL) * others
    if one_policy:  # the very best were lucky, so more of them is better than fewer
        share = max(LUCKY_SHARE, min(1, LEAST_STEPS / dataset.steps) if others < WELL_EXPLAINED else 0)
        finalists = elite(merit, dataset.lengths, episodes, max(least, round(share * len(episodes))))
    return Appraisal(merit, np.sort(finalists), by_start, one_policy)


def _reached_the_goal(dataset: Dataset, episodes: np.ndarray) -> np.ndarray | None:
    """For each episode, in a log where most end near the top of the rewards and a return only measures length."""
    assert dataset.returns is not None
    least, most = dataset.columns["min"][-1], dataset.columns["max"][-1]
    if not dataset.has_step_rewards or least == most or len(episodes) < 10:
        return None
    first, last = (dataset.rows.read(rows)[:, -1] for rows in (dataset.offsets, dataset.offsets + dataset.lengths - 1))
    bar = least + NEAR_THE_GOAL * (most - least)
    reached = (last >= bar) & (first < bar)
    own = episodes[reached[episodes]]
    if 2 * len(own) <= len(episodes) or survey.rank_correlation(dataset.lengths[own], dataset.returns[own]) < BY_LENGTH:
        return None
    return np.asarray(last >= bar)


def _merit_by_start(dataset: Dataset, returns: np.ndarray, reference: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Each episode's rank among those that began like it, laid out over the range of the log's returns."""
    standings = []
    for first in range(0, len(dataset), STARTS_AT_ONCE):
        some = np.arange(first, min(first + STARTS_AT_ONCE, len(dataset)))
        own = some[:, None] == reference
        neighbours = survey.neighbour_returns(
            standardised(dataset, dataset.offsets[some])[0], starts, returns[reference], own
        )
        standings.append(survey.standing_among(returns[some], neighbours))
    return np.asarray(returns.min() + np.concatenate(standings) * np.ptp(returns))


def _unexplained(dataset: Dataset, finalists: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """By a fit on other finalists, and on the `others`. If the two are alike, one policy made them all."""
    if len(finalists) < 2 or not len(others):
        return 1.0, 1.0
    random = np.random.default_rng(0)
    count = int(min(PROBE_ROWS, 2**22 // dataset.rows.width, dataset.lengths[finalists[::2]].sum()))
    parts = (finalists[::2], others, finalists[1::2])
    *sources, unseen = (standardised(dataset, sample_rows(dataset, part, count, random)) for part in parts)
    own, from_others = survey.unexplained(sources, unseen)
    return own, from_others

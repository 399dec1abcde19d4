"""What whole episodes' outcomes say: each one's merit, and which are worth cloning last."""

from dataclasses import dataclass

import numpy as np

from coil_tf.appraisal import luck, survey
from coil_tf.appraisal.conditions import uncontrolled
from coil_tf.appraisal.contrast import Contrast, contrast
from coil_tf.curriculum.elite import best_first, elite, plateau_share
from coil_tf.data.dataset import Dataset

BROAD_SHARE, MOST_BROAD_EPISODES = 0.25, 250
LEAST_CONTRAST, LEAST_ERRORS = 0.4, 3.0
NEAR_THE_GOAL, BY_LENGTH = 0.8, 0.5  # of the rewards' range; the rank correlation of returns with lengths


@dataclass
class Appraisal:
    merit: np.ndarray  # each episode's return, or what it is worth given its circumstances
    finalists: np.ndarray
    uncontrolled: np.ndarray  # a flag for each standardised input
    contrast: Contrast | None = None
    lucky: bool = False  # circumstances decide much of a return
    by_goal: bool = False
    plateau: float = 0.0  # the log's share of a behaviour of its own that reaches the top again and again

    @property
    def distinct(self) -> bool:
        """The best episodes are another behaviour than the poor ones."""
        return self.contrast is not None and self.contrast.size > LEAST_CONTRAST

    @property
    def beyond_chance(self) -> bool:
        return self.contrast is not None and self.contrast.errors >= LEAST_ERRORS

    @property
    def alike(self) -> bool:
        """What differs between them is small, and may be noise."""
        return self.contrast is not None and not self.beyond_chance and not self.distinct

    def sentence(self) -> str:
        if self.by_goal:
            return "Episodes end on reaching a goal, and summed rewards favour slow ones, so all that reach it count."
        if self.contrast is None:
            return "There are too few episodes to tell skill from luck."
        likeness = "unlike" if self.distinct else "just like" if self.alike else "much like"
        sentence = f"The best episodes act {likeness} the poor ones"
        if self.lucky:
            sentence += "; circumstances move the outcome, so each is judged against those that had like ones"
        return f"{sentence}."


def appraise(dataset: Dataset, episodes: np.ndarray, lucky: bool | None) -> Appraisal:
    """`lucky` is None to decide from the data."""
    merit, free = dataset.fair_returns, uncontrolled(dataset, episodes)
    assert merit is not None
    if not lucky and (reached := _reached_the_goal(dataset, episodes)) is not None:
        return Appraisal(reached.astype(float), episodes[reached[episodes]], free, by_goal=True)
    if lucky is not False and len(episodes) >= luck.LEAST_EPISODES:
        circumstances = luck.Luck(dataset, episodes, merit, free)
        lucky = lucky or circumstances.matters
        merit = circumstances.merit() if lucky else merit
    else:
        lucky = False
    broad = min(round(BROAD_SHARE * len(episodes)), MOST_BROAD_EPISODES)
    finalists = elite(merit, dataset.lengths, episodes, broad if lucky else 0)  # all conditions must be covered
    worse_half = np.setdiff1d(best_first(merit, episodes)[len(episodes) // 2 :], finalists)
    found = Appraisal(merit, np.sort(finalists), free, contrast(dataset, finalists, worse_half), lucky)
    if found.distinct and not lucky:
        found.plateau = plateau_share(merit, dataset.lengths, episodes)
    if found.alike:
        found.finalists = episodes
    elif found.contrast and not found.distinct:  # the very best were partly lucky, so more is better than fewer
        found.finalists = np.sort(elite(merit, dataset.lengths, episodes, broad))
    return found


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

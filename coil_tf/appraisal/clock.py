"""Whether the time helps a quick regression to predict the actions of held-out episodes."""

import numpy as np

from coil_tf.appraisal import survey
from coil_tf.appraisal.features import standardised
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows

PROBE_ROWS = 8000
LEAST_GAIN = 0.3  # of the error. On a plant run without regard to the time, its waves saved up to 0.23
LEAST_EPISODES = {"day": 4, "week": 14}  # with fewer, the time only names the episode
SENTENCES = {
    "none": "The time is no input: it does not help to predict the actions of held-out episodes.",
    "day": "The time of day is an input: it helps to predict the actions of held-out episodes.",
    "week": "The time of day and of week are inputs: they help to predict the actions of held-out episodes.",
}


def helpful_clock(dataset: Dataset, episodes: np.ndarray) -> str:
    candidates = [clock for clock, least in LEAST_EPISODES.items() if len(episodes) >= least]
    if not candidates:
        return "none"
    random = np.random.default_rng(0)
    halves = np.array_split(random.permutation(episodes), 2)
    rows = [sample_rows(dataset, np.sort(half), PROBE_ROWS, random) for half in halves]

    def error(clock: str) -> float:
        first, second = (standardised(dataset, some, clock) for some in rows)
        return survey.unexplained([first], second)[0] + survey.unexplained([second], first)[0]

    best, lowest = "none", error("none")
    for clock in candidates:
        if (own := error(clock)) < (1 - LEAST_GAIN) * lowest:
            best, lowest = clock, own
    return best

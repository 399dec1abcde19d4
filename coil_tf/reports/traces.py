"""A few episodes, with the policy's answer beside each logged action."""

import math
from collections.abc import Sequence

import numpy as np

from coil_tf.base.files import Json
from coil_tf.curriculum.elite import best_first
from coil_tf.data.dataset import Dataset
from coil_tf.engine.seen import Seen
from coil_tf.logs.fields import column_names
from coil_tf.policies.actor import Actor
from coil_tf.recipe.ranking import Ranking
from coil_tf.reports.questions import affordable_rows, answered, rounded, spelled

FEWEST_POINTS, MOST_POINTS, MOST_PRODUCTS = 24, 120, 2 * 10**8
DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def traces(
    actor: Actor, dataset: Dataset, episodes: np.ndarray, ranking: Ranking | None, inputs: Sequence[str]
) -> list[Json]:
    """Return the best, the middle and the worst of `episodes`, as training ranked them."""
    lengths, adjusted = dataset.lengths[episodes], ranking.returns if ranking else None
    episodes = episodes[lengths >= np.median(lengths) / 2]  # a stub shows little
    ranked = adjusted is not None and np.ptp(adjusted[episodes]) > 0
    standings = dataset.fair_returns if adjusted is None else adjusted
    order = episodes if standings is None else best_first(standings, episodes)
    places = {len(order) // 2: "middling", 0: "good", len(order) - 1: "poor"}
    found = []
    for place, standing in sorted(places.items()):
        episode = int(order[place])
        typical = float(ranking.typical[episode]) if ranking and ranking.typical is not None else None
        found.append(
            _trace(actor, dataset, episode, inputs) | {"standing": standing if ranked else None, "typical": typical}
        )
    return found


def _trace(actor: Actor, dataset: Dataset, episode: int, inputs: Sequence[str]) -> Json:
    spec, length = dataset.spec, int(dataset.lengths[episode])
    steps = np.arange(0, length, math.ceil(length / affordable_rows(actor, MOST_PRODUCTS, FEWEST_POINTS, MOST_POINTS)))
    rows = dataset.offsets[episode] + steps
    values, acted = dataset.rows.read(rows), ~np.isin(rows, dataset.unacted_rows)
    logged, names = spec.decoded(values[:, spec.input_size : -1]), column_names(spec.fields)
    ticks = sorted({0, len(steps) // 2, len(steps) - 1})
    times = [f"step {step + 1:,}" for step in steps[ticks]]
    if spec.extras.clock is not None:
        hours = values[ticks, spec.observation_size + len(spec.extras.categories)]
        times = [_time(hour) for hour in hours] if hours.min() >= 0 else times
    answers = answered(actor, Seen.at(actor, dataset, rows))
    return {
        "episode": episode,
        "start": dataset.start_times[episode] if dataset.start_times else None,
        "in_charge": {name: own[episode] for name, own in dataset.in_charge.items() if own[episode]},
        "return": None if dataset.returns is None else float(dataset.returns[episode]),
        "at_usual_length": None if dataset.fair_returns is None else float(dataset.fair_returns[episode]),
        "times": times,
        "actions": {name: _compared(actor, name, logged[name], own, acted) for name, own in answers.items()},
        "inputs": {name: [rounded(value) for value in values[:, names.index(name)]] for name in inputs},
    }


def _time(week_hours: float) -> str:
    hours, minutes = divmod(round(week_hours * 60), 60)
    return f"{DAYS[hours // 24 % 7]} {hours % 24:02d}:{minutes:02d}"


def _compared(actor: Actor, action: str, logged: np.ndarray, own: np.ndarray, acted: np.ndarray) -> Json:
    """A choice is given as an index into `labels`. Where the log has no action it has None."""
    labels, both = [], np.concatenate([logged, own])
    if choices := actor.spec.labels_of(action):
        both = both if isinstance(choices[0], str) else np.rint(both).astype(np.int64)
        labels = np.unique(np.concatenate([both, choices]) if len(choices) <= 4 else both).tolist()
        both = np.searchsorted(labels, both)
    return {
        "labels": [spelled(actor, action, label) for label in labels],
        "logged": [rounded(value) for value in np.where(acted, both[: len(own)], np.nan)],
        "policy": [rounded(value) for value in both[len(own) :]],
    }

"""Which inputs drive each action: what the policy does when one input is taken from another row."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coil_tf.base.files import Json
from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.engine.seen import Seen
from coil_tf.logs.fields import column_names
from coil_tf.policies.actor import Actor
from coil_tf.reports.questions import affordable_rows, answered, rounded, spelled

MOST_GROUPS, MOST_GROUPS_BESIDE_PICTURES = 32, 4  # more columns than that are swapped together with their neighbours
FEWEST_ROWS, MOST_ROWS = 16, 400
MOST_PRODUCTS = 10**9  # over all swaps
MOST_DRIVERS = 5
LEAST_EFFECT = 0.05  # of the strongest input's
ONE_WAY = 0.5  # the net share of an effect that must go one way


class Swap(NamedTuple):
    name: str
    seen: Seen
    rise: np.ndarray | None = None  # for one number: the sign of its change
    words: np.ndarray | None = None  # for words and the time: what it became


def drivers(actor: Actor, dataset: Dataset, episodes: np.ndarray) -> dict[str, list[Json]]:
    """By action, the strongest first. An `effect` is an amount's mean change, or the share of changed choices."""
    random, size = np.random.default_rng(0), dataset.spec.observation_size
    groups = min(size, MOST_GROUPS_BESIDE_PICTURES if dataset.pictures else MOST_GROUPS)
    count = affordable_rows(actor, MOST_PRODUCTS / (groups + 2), FEWEST_ROWS, MOST_ROWS)
    seen = Seen.at(actor, dataset, sample_rows(dataset, episodes, count, random))
    before = answered(actor, seen)
    found: dict[str, list[Json]] = {action: [] for action in before}
    others = random.permutation(len(seen.rows))
    for swap in (*_of_numbers(dataset, seen, others, groups), *_of_the_rest(actor, dataset, seen, others)):
        for action, after in answered(actor, swap.seen).items():
            found[action].append(_effect(actor, action, before[action], after, swap))
    return {action: _strongest(own) for action, own in found.items()}


def _strongest(effects: list[Json]) -> list[Json]:
    ranked = sorted((entry for entry in effects if entry["effect"]), key=lambda entry: -entry["effect"])
    return [entry for entry in ranked[:MOST_DRIVERS] if entry["effect"] >= LEAST_EFFECT * ranked[0]["effect"]]


def _swapped(seen: Seen, others: np.ndarray, columns: np.ndarray | int) -> Seen:
    rows = seen.rows.copy()
    rows[:, columns] = seen.rows[others][:, columns]
    return seen._replace(rows=rows)


def _with_history_moved(swapped: Seen, seen: Seen, size: int) -> Seen:
    """Earlier readings move along, or the swap would look like a jump."""
    if seen.past is None:
        return swapped
    past = seen.past.reshape(len(seen.rows), -1, size + 1).copy()
    past[..., :size] += (swapped.rows - seen.rows)[:, None, :size] * past[..., size:]
    return swapped._replace(past=past.reshape(seen.past.shape))


def _of_numbers(dataset: Dataset, seen: Seen, others: np.ndarray, groups: int) -> Iterator[Swap]:
    names = column_names(dataset.spec.fields)
    for columns in np.array_split(np.arange(len(names)), groups) if groups else ():
        swapped, first = _with_history_moved(_swapped(seen, others, columns), seen, len(names)), columns[0]
        if len(columns) == 1:
            yield Swap(names[first], swapped, rise=np.sign(swapped.rows[:, first] - seen.rows[:, first]))
        else:
            yield Swap(f"{names[first]} to {names[columns[-1]]}", swapped)


def _of_the_rest(actor: Actor, dataset: Dataset, seen: Seen, others: np.ndarray) -> Iterator[Swap]:
    spec, size = dataset.spec, dataset.spec.observation_size
    for column, category in enumerate(spec.extras.categories[:MOST_GROUPS], size):
        words = np.array([*category.labels, "unknown"])[seen.rows[others, column].astype(int)]
        yield Swap(category.name, _swapped(seen, others, column), words=words)
    if spec.extras.clock is not None and actor.design.inputs.clock != "none":
        column = size + len(spec.extras.categories)
        hours = seen.rows[others, column].astype(int) % 24 // 4 * 4
        words = np.array([f"{hour:02d}:00 to {hour + 4:02d}:00" for hour in hours])
        yield Swap(spec.extras.clock, _swapped(seen, others, column), words=words)
    if seen.past is not None:
        donors = Seen(seen.rows[others], seen.past[others], ())
        yield Swap("Recent changes of the inputs", _with_history_moved(seen, donors, size))
    for index, camera in enumerate(spec.cameras):
        pictures = [own[others] if place == index else own for place, own in enumerate(seen.pictures)]
        yield Swap(camera.name, seen._replace(pictures=pictures))


def _effect(actor: Actor, action: str, before: np.ndarray, after: np.ndarray, swap: Swap) -> Json:
    """`way` is 1 or -1 as a higher input raises or lowers the action (or favours `label`), and 0 if it does both."""
    labels = np.unique(np.concatenate([before, after])).tolist() if actor.spec.labels_of(action) else []
    if labels:
        changes, sizes = (after[:, None] == labels) * 1.0 - (before[:, None] == labels), (before != after) * 1.0
    else:
        changes = (after.astype(np.float64) - before)[:, None]
        sizes = np.abs(changes[:, 0])
    found: Json = {"input": swap.name, "effect": rounded(sizes.mean())}
    if swap.rise is not None:
        net = swap.rise @ changes
        favoured = int(net.argmax())
        found["way"] = int(np.sign(net[favoured])) if abs(net[favoured]) > ONE_WAY * sizes.sum() else 0
    elif swap.words is not None:
        words = np.unique(swap.words)
        means = np.array([changes[swap.words == word].mean(0) for word in words])
        favoured = len(labels) - 1 if len(labels) == 2 else int(means.max(0).argmax())
        found["most_at"] = str(words[means[:, favoured].argmax()])
    else:
        return found
    return found | ({"label": spelled(actor, action, labels[favoured])} if labels else {})

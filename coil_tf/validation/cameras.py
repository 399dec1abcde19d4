"""Drift in a log's cameras, seen in thumbnails."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coil_tf.data.dataset import Dataset
from coil_tf.data.episodes import sample_rows
from coil_tf.data.oddities import is_blank
from coil_tf.engine import windows
from coil_tf.validation.findings import Drift
from coil_tf.validation.neighbours import nearest, novel

MOST_PICTURES, SIDE = 200, 6


class Views(NamedTuple):
    """A sample of a log's pictures."""

    thumbnails: np.ndarray  # [cameras, pictures, values]
    blank: np.ndarray  # [cameras]: the share of the pictures that show nothing
    still: np.ndarray  # [cameras]: the share that equal the one before
    episodes: np.ndarray  # [pictures]


def sample_views(dataset: Dataset, episodes: np.ndarray) -> Views | None:
    if not dataset.pictures:
        return None
    rows = sample_rows(dataset, episodes, MOST_PICTURES, np.random.default_rng(0))
    follows = windows.steps_before(dataset, rows) > 0
    thumbnails, blank, still = [], [], []
    for own, before in zip(dataset.pictures.read(rows), dataset.pictures.read(rows - follows), strict=True):
        thumbnails.append(_shrink(own))
        blank.append(is_blank(own).mean())
        still.append(((own == before).all((1, 2, 3)) & follows).mean())
    return Views(np.array(thumbnails), np.array(blank), np.array(still), windows.episodes_of(dataset, rows))


def _shrink(pictures: np.ndarray) -> np.ndarray:
    """Return the means of a grid of cells in three channels, so that cameras of any size can be compared."""
    for axis in (1, 2):
        cells = np.array_split(np.arange(max(SIDE, pictures.shape[axis])) % pictures.shape[axis], SIDE)
        pictures = np.stack([pictures.take(cell, axis).mean(axis, np.float32) for cell in cells], axis)
    return np.asarray(pictures[..., np.arange(3) % pictures.shape[3]].reshape(len(pictures), -1))


def camera_drift(names: list[str], old: Views | None, new: Views) -> Iterator[Drift]:
    """Without the `old` views, only a blank camera shows."""
    for place, name in enumerate(names):
        if new.blank[place] > 0.05 + (2 * old.blank[place] if old else 0):
            yield Drift(f"The camera {name} is black or blank in {new.blank[place]:.0%} of its pictures.", (name,))
        elif old and new.still[place] > 0.25 + 2 * old.still[place]:
            yield Drift(f"The camera {name} is frozen in {new.still[place]:.0%} of its pictures.", (name,))
        elif old and (sentence := _other_view(names, place, old, new.thumbnails[place])):
            yield Drift(sentence, (name,))


def _other_view(names: list[str], place: int, old: Views, thumbnails: np.ndarray) -> str | None:
    distances = np.array([np.median(nearest(thumbnails, own)[1]) for own in old.thumbnails])
    if distances.min() < distances[place] / 2:
        return f"The camera {names[place]} shows what {names[distances.argmin()]} did; they may have been swapped."
    if (share := novel(thumbnails, old.thumbnails[place], old.episodes, least=2.0 * SIDE).mean()) > 0.25:
        return (
            f"The camera {names[place]} shows a view unlike the run's log in {share:.0%} of its pictures; check its "
            "position, its colours and the light."
        )
    return None

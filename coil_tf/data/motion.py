"""Pictures as a few numbers, for testing quickly whether a policy must see how things in them move."""

import numpy as np

from coil_tf.data.dataset import Dataset

MOST_PICTURES, MOST_STEPS, BACKGROUND_PICTURES = 3000, 150, 50
LEAST_CONTRAST = 16  # grey levels, from the background
MOST_PIXELS = 48  # along a side


def places_datasets(dataset: Dataset, episodes: np.ndarray) -> tuple[Dataset, Dataset]:
    """Return some of the episodes twice: with the places of what stands out in their pictures, and with its moves too.

    Both have the numbers and their last changes, so the robot's own motion is no news where the numbers tell of it.
    """
    assert dataset.pictures
    spec, lengths = dataset.spec, np.minimum(dataset.lengths[episodes], MOST_STEPS)
    samples = dataset.pictures.read(np.linspace(0, dataset.steps - 1, BACKGROUND_PICTURES).astype(np.int64))
    backgrounds = [np.median(_thinned(own), axis=0).astype(np.float32) for own in samples]
    still, moving = [], []
    for episode in episodes[:: 1 + int(lengths.sum()) // MOST_PICTURES]:
        rows = dataset.rows_of(np.array([episode]))[:MOST_STEPS]
        values, pictures = dataset.rows.read(rows), dataset.pictures.read(rows)
        numbers, actions = values[:, : spec.input_size], values[:, spec.input_size : -1]
        places = np.hstack([_places(_thinned(own) - usual) for own, usual in zip(pictures, backgrounds, strict=True)])
        seen = np.hstack([numbers, _changes(numbers), places])
        still.append({"observations": seen, "actions": actions})
        moving.append({"observations": np.hstack([seen, _changes(places)]), "actions": actions})
    return Dataset.from_episodes(still, action_type="continuous"), Dataset.from_episodes(
        moving, action_type="continuous"
    )


def _changes(values: np.ndarray) -> np.ndarray:
    return np.diff(values, axis=0, prepend=values[:1])


def _thinned(pictures: np.ndarray) -> np.ndarray:
    stride = -(-max(pictures.shape[1:3]) // MOST_PIXELS)
    return pictures[:, ::stride, ::stride]


def _places(contrasts: np.ndarray) -> np.ndarray:
    """Return the centre of what is brighter than the background in each channel, and of what is darker."""
    weights = np.maximum(np.concatenate([contrasts, -contrasts], 3) - LEAST_CONTRAST, 0)
    profiles = weights.sum(2), weights.sum(1)  # each [pictures, pixels, channels]
    return np.hstack([np.linspace(-1, 1, own.shape[1]) @ own / (own.sum(1) + 1) for own in profiles])

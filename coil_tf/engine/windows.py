"""A row's neighbours in its episode, by index: they are never stored, and never reach into another episode."""

from collections.abc import Callable, Sequence

import numpy as np

from coil_tf.data.episodes import StoredEpisodes
from coil_tf.data.spec import Spec
from coil_tf.logs.log import End

Read = Callable[[np.ndarray], np.ndarray]  # row numbers -> their values


def episodes_of(dataset: StoredEpisodes, rows: np.ndarray) -> np.ndarray:
    return np.searchsorted(dataset.offsets, rows, "right") - 1


def _ends_of(dataset: StoredEpisodes, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    episodes = episodes_of(dataset, rows)
    return dataset.offsets[episodes], dataset.offsets[episodes] + dataset.lengths[episodes] - 1


def steps_before(dataset: StoredEpisodes, rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows - _ends_of(dataset, rows)[0])


def steps_after(dataset: StoredEpisodes, rows: np.ndarray) -> np.ndarray:
    return np.asarray(_ends_of(dataset, rows)[1] - rows)


def past_of(dataset: StoredEpisodes, rows: np.ndarray, history: int, read: Read) -> np.ndarray | None:
    """As `Inputs` takes it."""
    if history == 1:
        return None
    size, earlier = dataset.spec.observation_size, rows[:, None] - np.arange(1, history)
    known = earlier >= _ends_of(dataset, rows)[0][:, None]
    past = np.zeros((*earlier.shape, size + 1), np.float32)
    past[known, :size], past[known, size] = read(earlier[known])[:, :size], 1
    return past.reshape(len(rows), -1)


def pictures_of(
    dataset: StoredEpisodes,
    rows: np.ndarray,
    frames: int,
    read: Callable[[np.ndarray], Sequence[np.ndarray]] | None = None,
) -> list[np.ndarray]:
    """Return each camera's pictures, stacked with the earlier ones as `Vision` takes them."""
    if not dataset.pictures:
        return []
    read, first = read or dataset.pictures.read, _ends_of(dataset, rows)[0]
    by_frame = [read(np.maximum(rows - back, first)) for back in range(frames)]
    return list(by_frame[0]) if frames == 1 else [np.concatenate(own, 3) for own in zip(*by_frame, strict=True)]


def onward(dataset: StoredEpisodes, rows: np.ndarray, steps: int) -> np.ndarray:
    """[rows, steps + 1]: each row's number and those after it. Past its episode's end, the last one is held."""
    return np.asarray(np.minimum(rows[:, None] + np.arange(steps + 1), _ends_of(dataset, rows)[1][:, None]))


def _onward_past_pauses(dataset: StoredEpisodes, rows: np.ndarray, count: int) -> np.ndarray:
    """[rows, count]: the first rows from each on that are not idle. The episode's last such row is held."""
    idle = dataset.idle_rows
    last = _ends_of(dataset, rows)[1]
    first_place, last_place = rows - np.searchsorted(idle, rows), last - np.searchsorted(idle, last, "right")
    places = np.minimum(first_place[:, None] + np.arange(count), last_place[:, None])  # among the rows that move
    return np.asarray(places + np.searchsorted(idle - np.arange(len(idle)), places, "right"))


def plans_of(dataset: StoredEpisodes, rows: np.ndarray, chunk: int, read: Read) -> np.ndarray:
    """The actions of `chunk` steps from each row on, as if the log's pauses were cut out."""
    later = _onward_past_pauses(dataset, rows, chunk) if len(dataset.idle_rows) else onward(dataset, rows, chunk - 1)
    return read(later.ravel())[:, dataset.spec.input_size : -1].reshape(len(rows), chunk * dataset.spec.action_size)


def encoded(stored: np.ndarray, dataset: StoredEpisodes, spec: Spec) -> np.ndarray:
    """Stored rows, with their actions as a policy with `spec` learns them."""
    values = stored.copy()
    values[:, spec.input_size : -1] = spec.encoded(stored[:, spec.input_size : -1], dataset.spec)
    return values


def encoded_reader(dataset: StoredEpisodes, spec: Spec) -> Read:
    return lambda rows: encoded(dataset.rows.read(rows), dataset, spec)


def ends_episode(dataset: StoredEpisodes, rows: np.ndarray) -> np.ndarray:
    """Which rows are a true end, and no time-out."""
    episodes = episodes_of(dataset, rows)
    return np.asarray((steps_after(dataset, rows) == 0) & (dataset.ends[episodes] == End.TERMINATED))
